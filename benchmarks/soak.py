"""Viewers of segments of 0.5 to 10 MB come and go while the origin misbehaves.

After each stage all is quiet for longer than every time limit, and then the origin is healthy for a round in
which nothing may fail. Exits 1 on such a failure, on a wrong byte or on growth.

`python -m benchmarks.soak [VIEWERS]`. All on loopback, and it stops after ten minutes at the latest.
"""

import asyncio
import os
import random
import sys
import tempfile
import time
from collections import Counter

import aiohttp
from aiohttp import web

from benchmarks import bench_servers as servers
from benchmarks.noise_title import make_files, switched
from steadycast.testbed.origin import serve_app

SEGMENTS, TITLES, AT_ONCE, STAGES = 12, 40, 24, 10
SIZES_BYTES = (500_000, 3_000_000, 10_000_000)
PAUSE_S, PAUSE_SHARE = 2.5, 0.03  # longer than each time limit in SETTINGS
FAULT_SHARE = 0.08
LONGEST_S = 600
MEMORY_GROWTH = 0.05  # allowed, from the fourth and fifth stage to the last two
SETTINGS = (
    "cache.size_mb=200",  # far less than what is watched, so that it is always evicting
    "control.idle_s=2",
    "groups.by=url",
    "limits.origin_timeout_s=2",
    "limits.send_timeout_s=2",
    "measure.enabled=false",  # the noise is not video
)


def faulty_origin(files, faults):
    chance = random.Random(1)

    async def handle(request):
        if (body := files.get(request.path.rpartition("/")[2])) is None:
            return web.Response(status=404)
        if request.path.startswith("/healthy/") or chance.random() > FAULT_SHARE:
            return web.Response(body=body)
        fault = chance.choice(["404", "503", "reset", "truncated", "chunks cut", "stall", "slow", "corrupt"])
        faults[fault] += 1
        if fault.isdigit():
            return web.Response(status=int(fault))
        if fault == "corrupt" and request.path.endswith(".m4s"):
            return web.Response(body=body[: chance.randrange(1, len(body))])  # whole, as far as HTTP can tell
        response = web.StreamResponse(
            headers={} if fault == "chunks cut" else {"Content-Length": str(len(body))}
        )
        if fault != "reset":
            await response.prepare(request)
            await response.write(body[: (cut := chance.randrange(len(body)))])
            await asyncio.sleep({"stall": 3, "slow": 0.7}.get(fault, 0))
        if fault == "slow":
            await response.write(body[cut:])
        elif request.transport:
            request.transport.abort()
        return response

    async def quietly(request):
        try:
            return await handle(request)
        except ConnectionError:
            return web.Response()

    app = web.Application()
    app.router.add_get("/{path:.*}", quietly)
    return app


async def viewer(url, seed, expected, outcomes):
    chance = random.Random(seed)
    async with aiohttp.ClientSession(url, timeout=aiohttp.ClientTimeout(30)) as session:
        try:
            title = f"/{chance.randrange(TITLES)}/manifest.mpd?group=g{seed // 20}&viewer=v{seed}"
            title += f"&max_height={180 * chance.randint(1, 3)}"
            reply = await session.get(title, raise_for_status=True)
            mpd = await reply.text()
        except aiohttp.ClientError:
            outcomes["MPD failed"] += 1
            return
        if not reply.headers.get("Steadycast-Treatment", "").startswith("switch"):
            outcomes["not switched"] += 1
            return
        path, number = servers.segment_path(mpd), chance.randrange(1, SEGMENTS - 8)
        for _ in range(chance.randrange(1, 8)):
            if chance.random() < PAUSE_SHARE:
                await asyncio.sleep(PAUSE_S)
            try:
                async with session.get(
                    f"{path.format(number)}?CMCD=bl%3D{chance.randrange(20000)}"
                ) as response:
                    if chance.random() < 0.05:
                        outcomes["hung up"] += 1
                        response.close()
                        return
                    body = await response.read()
            except aiohttp.ClientError:
                outcomes["cut off"] += 1
                continue
            if response.status != 200:
                outcomes[f"status {response.status}"] += 1
                continue
            right = body == expected.get((response.headers.get("Steadycast-Representation"), number))
            outcomes["right" if right else "WRONG"] += 1
            outcomes[f"rung {response.headers.get('Steadycast-Representation')}"] += 1
            number += 1


async def healthy_round(url, files, stage, outcomes):
    """Relays files that are not cached, over whatever connections to the origin were kept."""

    async def fetch(session, name):
        try:
            async with session.get(f"/healthy/{stage}/{name}") as response:
                right = await response.read() == files[name]
        except aiohttp.ClientError:
            right = False
        outcomes["right when healthy" if right else "FAILED WHEN HEALTHY"] += 1

    names = [f"seg-{rung}-{number}.m4s" for rung in range(3) for number in range(1, 7)]
    async with aiohttp.ClientSession(url, timeout=aiohttp.ClientTimeout(30)) as session:
        await asyncio.gather(*(fetch(session, name) for name in names))


async def soak(count):
    files = make_files(SIZES_BYTES, SEGMENTS)
    expected = {(str(rung), n): switched(files, rung, n) for rung in range(3) for n in range(1, SEGMENTS + 1)}
    faults, outcomes, readings = Counter(), Counter(), []

    async def seat(seeds):
        for seed in seeds:
            await viewer(proxy.url, seed, expected, outcomes)

    async def run_stage(stage):
        seeds = iter(range(stage * count // STAGES, so_far := (stage + 1) * count // STAGES))
        await asyncio.gather(*(seat(seeds) for _ in range(AT_ONCE)))
        text = await asyncio.to_thread(proxy.metrics)
        series = sum(not line.startswith("#") for line in text.splitlines())
        readings.append((proxy.memory_bytes() / 1e6, proxy.descriptors(), series))
        print(f"| {so_far:,} | {readings[-1][0]:.1f} | {readings[-1][1]} | {series} |", flush=True)
        await asyncio.sleep(PAUSE_S)
        await healthy_round(proxy.url, files, stage, outcomes)

    with tempfile.TemporaryFile("w+") as log:
        async with serve_app(faulty_origin(files, faults)) as origin, asyncio.timeout(LONGEST_S):
            with servers.steadycast(origin, *SETTINGS, stderr=log) as proxy:
                idle_descriptors, began_s = proxy.descriptors(), time.monotonic()
                print("| Viewers so far | Memory, MB | Descriptors | Series |\n|---|---|---|---|")
                for stage in range(STAGES):
                    await run_stage(stage)
                took_s = time.monotonic() - began_s
                for _ in range(45):  # idle connections to the origin are closed within half a minute
                    if (left := proxy.descriptors() - idle_descriptors) <= 0:
                        break
                    await asyncio.sleep(1)
        log.seek(0)
        tracebacks = log.read().count("Traceback")
    print(f"\n{took_s:.0f} s. Faults: {dict(faults)}\nOutcomes: {dict(outcomes)}")
    early, late = (
        [max(column) for column in zip(*part, strict=True)] for part in (readings[3:5], readings[-2:])
    )
    checks = {
        "no wrong byte": outcomes["right"] > count and not outcomes["WRONG"],
        "no failure from a healthy origin": not outcomes["FAILED WHEN HEALTHY"],
        "no traceback": not tracebacks,
        "flat memory": late[0] <= early[0] * (1 + MEMORY_GROWTH),
        "every descriptor closed": left <= 0,
        "flat series": late[2] <= early[2] * 1.1,
    }
    for name, holds in checks.items():
        print(f"{name}: {'yes' if holds else 'NO'}")
    return all(checks.values())


if __name__ == "__main__":
    os.sched_setaffinity(0, {servers.CLIENT_CORE})
    sys.exit(not asyncio.run(soak(int(sys.argv[1]) if sys.argv[1:] else 1_000)))
