"""Segments of real size, which fill every buffer on their way, and pauses beyond every time limit."""

import asyncio
import functools
import re

import pytest

from benchmarks.noise_title import make_files, switched
from tests.server.rig import rigged

SIZES_BYTES = (500_000, 3_000_000, 10_000_000)
TIMEOUT_S = 1.0
PAUSE_S = 1.3 * TIMEOUT_S


@functools.cache
def files():
    return make_files(SIZES_BYTES, 2, table=False)


def watch_switched(rig):
    """Each viewer is capped to one rung, so that all three sizes are sent."""

    async def watch(rung):
        url = await rig.join(f"/manifest.mpd?max_height={180 * (rung + 1)}")
        for number in (1, 2):
            reply = await rig.get(url(number))
            assert (reply.status, reply.rung) == (200, rung)
            yield reply.body == switched(files(), rung, number)

    return [watch(rung) for rung in range(3)]


def watch_unchanged(rig, base, hinted):
    async def watch(rung):
        for number in (1, 2):
            reply = await rig.get(f"{base}seg-{rung}-{number}.m4s")
            assert (reply.status, "CMSD-Dynamic" in reply.headers) == (200, hinted)
            yield reply.body == files()[f"seg-{rung}-{number}.m4s"]

    return [watch(rung) for rung in range(3)]


@pytest.mark.parametrize("cache_mb", [0, 512])
async def test_switched_hinted_and_relayed_viewers_get_every_byte_before_and_after_a_long_pause(cache_mb):
    async with rigged(
        limits={"origin_timeout_s": TIMEOUT_S, "send_timeout_s": TIMEOUT_S},
        cache={"size_mb": cache_mb, "default_ttl_s": TIMEOUT_S},
        control={"idle_s": TIMEOUT_S},
    ) as rig:
        rig.origin.files = files()
        choose = rig.proxy.controller.choose
        rig.proxy.controller.choose = lambda *given: choose(*given)._replace(rung=given[-1][-1], hold_s=0.0)
        hinted = re.search(r"[^>]*/h[0-9a-f]{32}/[^<]*", (await rig.get("/manifest.mpd?steer=hint")).text)[0]
        viewers = [
            *watch_switched(rig),
            *watch_unchanged(rig, hinted, hinted=True),
            *watch_unchanged(rig, "/", hinted=False),
        ]
        assert all(await asyncio.gather(*map(anext, viewers)))
        await asyncio.sleep(PAUSE_S)
        assert all(await asyncio.gather(*map(anext, viewers)))
        assert not +rig.tally.fallbacks and not +rig.tally.cut_responses


@pytest.mark.parametrize("treatment", ["switch", "pass"])
async def test_a_player_that_stops_reading_for_a_while_does_not_make_the_origin_look_silent(treatment):
    async with rigged(limits={"origin_timeout_s": TIMEOUT_S}, cache={"size_mb": 0}) as rig:
        rig.origin.files = files()
        rig.force(lambda: 2)
        url, expected = "/seg-2-1.m4s", files()["seg-2-1.m4s"]
        if treatment == "switch":
            url, expected = (await rig.join())(1), switched(files(), 2, 1)
        async with rig.client.get(rig.url(url)) as response:
            start = await response.content.readexactly(100_000)
            await asyncio.sleep(PAUSE_S)
            whole = start + await response.read() == expected
        assert whole
