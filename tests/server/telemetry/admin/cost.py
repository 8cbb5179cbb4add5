"""What the admin port costs with 10,000 viewers: python -m tests.server.telemetry.admin.cost

Times are the event loop's own processor time, so other load on the machine barely changes them.
"""

import asyncio
import gc
import statistics
import time
import timeit

from steadycast.quality.curves.curve import Source
from steadycast.server.telemetry.metrics import Metrics
from tests.server.rig import rigged
from tests.server.telemetry.admin.crowd import PATIENT, admin, seat

VIEWERS = 10_000
PATHS = ("/metrics", "/api/groups?sort=qoe&limit=1000", "/api/viewers?sort=qoe&limit=1000")


async def passes_ms(request):
    """How long each pass of the loop took while the request was answered."""
    asking, passes = asyncio.ensure_future(request), []
    while not asking.done():
        began_s = time.thread_time()
        await asyncio.sleep(0)
        passes.append(1000 * (time.thread_time() - began_s))
    assert asking.result().status == 200
    return passes


async def main():
    for groups in (1, VIEWERS):
        async with rigged(control=PATIENT) as rig:
            rig.proxy.steering.tick = lambda: None  # solving is not the admin port's cost
            viewers = [
                seat(rig.proxy, str(at), str(at % groups), [10 + at % 9 * 10]) for at in range(VIEWERS)
            ]
            gc.collect()
            for path in PATHS:
                runs = []
                for _ in range(3):
                    await asyncio.sleep(4)  # until the last census is no longer reused
                    runs.append(await passes_ms(rig.get(admin(rig, path))))
                busy_ms = statistics.median(sum(one for one in run if one > 0.2) for run in runs)
                print(f"{groups:6} groups  {path:34} {busy_ms:4.0f} ms, longest {max(map(max, runs)):.1f}")
    metrics, viewer = Metrics(rig.proxy.settings), viewers[0]
    sent = timeit.repeat(
        lambda: metrics.segment_sent(viewer, 80.0, 1e6, 2.0, Source.TABLE, False),
        timer=time.thread_time,
        number=10_000,
    )
    print(f"counting a segment: {100 * min(sent):.2f} µs")


if __name__ == "__main__":
    asyncio.run(main())
