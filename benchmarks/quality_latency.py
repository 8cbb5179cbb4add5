"""How much background measuring, at its default budget, adds to the 99th percentile of response time.

    python -m benchmarks.quality_latency [QUERY]

Two proxies, one measuring and one not, take turns of a few seconds; the other and its ffmpegs are stopped
meanwhile, so both meet the same noise. There is always more 1080p video to measure than the budget allows.
Target: a rise of under 20%. It needs Linux and nginx, and takes two minutes. Viewers get the top rung, unless
a query such as `?max_height=540` caps them.
"""

import asyncio
import contextlib
import os
import re
import signal
import sys
import tempfile
import time
from pathlib import Path

import aiohttp
import numpy as np

from benchmarks import bench_servers
from benchmarks.quality_accuracy import LADDER
from steadycast.testbed import scenery
from steadycast.testbed.packaging import Recipe, package

TITLES, VIEWERS, SEGMENTS, SEGMENT_S = 10, 100, 600, 2.0
TURNS, TURN_S, SETTLE_S = 12, 4.0, 0.4
MOST_RISE = 0.2
QUERY = "".join(sys.argv[1:2])
NO_PACING = "control.max_hold_s=0"  # deliberate holds would fill the tail, and hide any rise


def make_titles(folder):
    """One real segment at each rung, linked under every name."""
    made = folder / "made"
    mpd = package(scenery.MODERATE, made, Recipe(LADDER, SEGMENT_S, SEGMENT_S)).read_text()
    mpd = re.sub(
        r'mediaPresentationDuration="[^"]*"', f'mediaPresentationDuration="PT{SEGMENTS * SEGMENT_S}S"', mpd
    )
    for title in range(TITLES):
        bench_servers.write_title(folder, str(title), {"manifest.mpd": mpd.encode()})
        for rung in range(len(LADDER)):
            os.link(made / f"init-{rung}.mp4", folder / f"files/{title}/init-{rung}.mp4")
            for number in range(1, SEGMENTS + 1):
                os.link(made / f"seg-{rung}-1.m4s", folder / f"files/{title}/seg-{rung}-{number}.m4s")


class Arm:
    """A proxy and its viewers, who are spread through the titles and ask for a segment every `SEGMENT_S`."""

    def __init__(self, server):
        self.server, self.times_s, self.asked = server, [], 0
        for task in Path(f"/proc/{server.pid}/task").iterdir():  # as deployed: on any core
            os.sched_setaffinity(int(task.name), os.sched_getaffinity(0))
        urls = [f"{server.url}/{viewer % TITLES}/manifest.mpd{QUERY}" for viewer in range(VIEWERS)]
        self.paths = [bench_servers.segment_path(bench_servers.fetch(url)) for url in urls]

    async def ask(self, session, counted):
        played, viewer = divmod(self.asked, VIEWERS)
        self.asked += 1
        number = 1 + viewer // TITLES * (SEGMENTS * TITLES // VIEWERS) + played
        started_s = time.perf_counter()
        async with session.get(self.server.url + self.paths[viewer].format(number)) as response:
            response.raise_for_status()
            async for _ in response.content.iter_any():
                pass
        if counted:
            self.times_s.append(time.perf_counter() - started_s)

    async def take_turn(self, session, counted):
        os.killpg(self.server.pid, signal.SIGCONT)
        started_s = time.monotonic()
        async with asyncio.TaskGroup() as requests:
            for offset_s in np.arange(0, TURN_S, SEGMENT_S / VIEWERS):
                await asyncio.sleep(started_s + offset_s - time.monotonic())
                requests.create_task(self.ask(session, counted and offset_s >= SETTLE_S))
        os.killpg(self.server.pid, signal.SIGSTOP)


async def compare(arms):
    for arm in arms:
        os.killpg(arm.server.pid, signal.SIGSTOP)
    try:
        async with aiohttp.ClientSession(headers={"CMCD-Request": "bl=20000"}) as session:
            for turn in range(TURNS + 1):
                for arm in arms:
                    await arm.take_turn(session, counted=turn > 0)
    finally:
        for arm in arms:
            os.killpg(arm.server.pid, signal.SIGCONT)


def main():
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        make_titles(folder)
        origin = stack.enter_context(bench_servers.origin(folder))
        store = "measure.store_mb=256", f"measure.store_dir={folder / 'store'}"
        off, on = (
            Arm(stack.enter_context(bench_servers.steadycast(origin, NO_PACING, *settings, process_group=0)))
            for settings in (["measure.enabled=false"], store)
        )
        asyncio.run(compare([off, on]))
        metrics = on.server.metrics()
    measured, cpu_s = (
        float(re.search(rf"^steadycast_{name}_total (\S+)", metrics, re.MULTILINE)[1])
        for name in ("measured_segments", "measure_cpu_seconds")
    )
    for name, arm in (("off", off), ("on", on)):
        median, tail = np.percentile(arm.times_s, [50, 99]) * 1000
        print(f"measuring {name:4}{len(arm.times_s)} responses: median {median:.2f} ms, p99 {tail:.2f} ms")
    print(f"{measured:.0f} segments were measured, on {cpu_s / (TURNS + 1) / TURN_S:.2f} cores")
    rise = np.percentile(on.times_s, 99) / np.percentile(off.times_s, 99) - 1
    met = rise < MOST_RISE and measured > 0
    print(f"p99 changes by {rise:+.1%} (target: under {MOST_RISE:+.0%}): {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
