"""A segment that is slow in coming must not end a browser's play."""

import asyncio
from urllib.parse import urlsplit

import aiohttp
import pytest

from steadycast.formats.dash.mpd import parse_mpd
from steadycast.testbed.link import shaped
from steadycast.testbed.site import ANY_PORT
from tests.players.hls_streams import make_hls
from tests.players.stage import staged
from tests.players.streams import make_stream

pytestmark = pytest.mark.asyncio(loop_scope="module")

HELD_S = 2  # video.js would give up on a one-second segment after 1.5 s
# Chromium's own figure wanders, and so gives video.js a reason to change rung now and then.
STEADY_LINK = "Object.defineProperty(navigator, 'connection', { value: { downlink: 10 } })"


async def play_with_requests_held(browser, folder, name):
    async with staged(folder, lambda segment: -1) as stage, browser.load("videojs") as playing:
        held = []

        async def gate(route):
            if len(stage.named) == 3:
                held.append(route.request.url)
                await asyncio.sleep(HELD_S)
            await route.continue_()

        await playing.page.route(f"{stage.url}/**", gate)
        await playing.page.evaluate(STEADY_LINK)
        await playing.start(f"{stage.url}/{name}", speed=8)
        playback = await playing.until_ended(20)
    assert held
    assert (playback.errors, playback.heights, stage.fallbacks) == ([], [108], {})


async def test_videojs_waits_for_a_segment_that_is_held_up_and_stays_on_the_tallest_rung(browser, studio):
    hls, dash = make_hls(studio, "ts-multiplexed"), make_stream(studio, "number").mpd
    await asyncio.gather(
        play_with_requests_held(browser, hls, "master.m3u8"),
        play_with_requests_held(browser, dash.parent, dash.name),
    )


async def rungs_after_a_drop(folder, rate, user_agent="Mozilla/5.0"):
    """Of the answers for the top rung's second segment, asked for until one is whole; and the fallbacks."""
    async with (
        staged(folder, lambda segment: -1) as stage,
        aiohttp.ClientSession(headers={"User-Agent": user_agent}) as session,
    ):
        mpd = await stage.get("/manifest.mpd", **{"User-Agent": user_agent})
        video = next(one for one in parse_mpd(mpd.body, stage.url).sets if one.kind == "video")
        first, second = (urlsplit(video.representations[-1].segments.locator(at).url).path for at in (0, 1))
        await stage.get(first)
        async with shaped(stage.listen, ANY_PORT, rate) as link:
            ids, rungs = [rung.id for rung in video.representations], []
            for _ in range(3):
                async with session.get(link.url + second) as got:
                    rungs.append(ids.index(got.headers["Steadycast-Representation"]))
                    try:
                        await got.read()
                    except aiohttp.ClientError:
                        continue
                if stage.fallbacks:  # the fast first segment is forgotten
                    assert stage.viewers[0].peak_bps < 1.5 * rate(0)
                return rungs, stage.fallbacks
    return rungs, None


async def test_a_segment_is_broken_off_once_and_only_where_the_lowest_rung_would_come_sooner(studio):
    folder = make_stream(studio, "long").mpd.parent  # segments of 200 KB at the top, and 25 KB at the bottom
    slow, a_little_slow, down, not_a_browser = await asyncio.gather(
        rungs_after_a_drop(folder, lambda time_s: 2e5),
        rungs_after_a_drop(folder, lambda time_s: 6e5),
        rungs_after_a_drop(folder, lambda time_s: 0 if 0.2 < time_s < 2.5 else 1e7 if time_s > 1 else 2e5),
        rungs_after_a_drop(folder, lambda time_s: 2e5 if time_s < 2.5 else 1e7, "ExoPlayerLib/2"),
    )
    assert slow == ([3, 0], {"slow_link": 1})
    assert a_little_slow == down == not_a_browser == ([3], {})
