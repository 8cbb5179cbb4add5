"""HLS in seven players, across a switch at every segment.

A selection has each player and each kind of stream. STEADYCAST_TEST_MATRIX=1 plays every pair.
"""

import asyncio
import os
import re
from dataclasses import replace
from itertools import product
from urllib.parse import urljoin

import pytest

from steadycast.formats.mp4.track import read_track
from steadycast.replay.live_trial import all_or_none
from steadycast.testbed.origin import serve_origin
from steadycast.testbed.proxy_process import run_proxy
from tests.players.channel import on_air
from tests.players.hls_channel import HlsChannel
from tests.players.hls_streams import LAYOUTS, make_hls
from tests.players.hls_viewing import BROWSERS, FPS, FRAMES, view, viewing_in
from tests.players.native import PLAYERS
from tests.players.stage import proxied, staged
from tests.players.web import STRICT, watch_pictures

pytestmark = pytest.mark.asyncio(loop_scope="module")

SPEED = 8
EVERY_PLAYER = (*PLAYERS, *BROWSERS)
HINTED = {
    "fmp4-multiplexed": "multiplexed",
    "ts-delays-multiplexed": "multiplexed",
    "ts-aes-renumbered": "encrypted",
}
ON_DEMAND = [name for name in LAYOUTS if name not in HINTED]
LIVE = [("fmp4", "live"), ("fmp4-renumbered", "event"), ("ts-delays", "live"), ("ts-aes", "event")]
LOW = ("fmp4-parts", "low", "hlsjs")
# These do not always play whole straight from the origin either, or have no decoder.
BEYOND_THE_PLAYER = {
    *product(["fmp4-discontinuity"], ["ffmpeg", "new-ffmpeg", "hlsjs", "videojs"]),
    ("ts-aes-iv", "videojs"),
    ("ts-aes", "gstreamer"),
    *product(["fmp4-hevc"], BROWSERS),
}


def cases(selection, every):
    chosen = every if os.environ.get("STEADYCAST_TEST_MATRIX") else selection
    return [case for case in chosen if case not in BEYOND_THE_PLAYER]


def originals(studio, name):
    return studio.frames(LAYOUTS[name][0])


@pytest.mark.parametrize(
    ("name", "player"),
    cases(
        [
            *product(ON_DEMAND, ["new-ffmpeg"]),
            *product(["fmp4", "ts-delays"], ["ffmpeg", "gstreamer3", "hlsjs"]),
            ("fmp4-discontinuity", "shaka"),
            ("ts-multiplexed", "videojs"),
            ("fmp4-ranges", "gstreamer"),
        ],
        product(ON_DEMAND, EVERY_PLAYER),
    ),
)
async def test_every_frame_is_some_rungs_and_none_is_lost_or_repeated(browser, studio, name, player):
    async with staged(make_hls(studio, name)) as stage:
        seen = await view(browser, player, f"{stage.url}/master.m3u8", originals(studio, name), SPEED)
    assert seen.faults(FRAMES * (1 + LAYOUTS[name][1].twice)) == []
    assert len(set(seen.rungs)) > 2
    assert (stage.fallbacks, len(stage.viewers)) == ({}, 1)


@pytest.mark.parametrize(("name", "cause"), HINTED.items())
async def test_a_ladder_that_is_unsafe_to_swap_is_hinted_and_plays_as_from_the_origin(studio, name, cause):
    async with staged(make_hls(studio, name)) as stage:
        assert await stage.treatment("/master.m3u8") == f"hint;cause={cause}"
        frames = await PLAYERS["new-ffmpeg"](f"{stage.url}/master.m3u8")
        assert frames == await PLAYERS["new-ffmpeg"](f"{stage.origin_url}/master.m3u8")
    assert (len(frames), stage.named) == (FRAMES, {})


async def test_pictures_keep_their_place_against_the_sound(studio):
    async with staged(make_hls(studio, "fmp4-flat-top")) as stage:
        urls = (f"{url}/master.m3u8" for url in (stage.origin_url, stage.url))
        direct, switched = [await PLAYERS["new-ffmpeg"](url, before=["-copyts"]) for url in urls]
    assert [one.time_s for one in switched] == pytest.approx([one.time_s for one in direct], abs=0.002)


async def test_every_ceiling_has_the_same_edits(studio):
    """Else they lie apart in Chromium, and a player that changes its ceiling loses a segment."""
    async with staged(make_hls(studio, "fmp4")) as stage:
        edits, master = set(), f"{stage.url}/master.m3u8"
        for name in re.findall(r"^[^#\n].*", (await stage.get("/master.m3u8")).body.decode(), re.MULTILINE):
            url = urljoin(master, name)
            playlist = (await stage.get(url.removeprefix(stage.url))).body.decode()
            init = urljoin(url, re.search(r'MAP:URI="(.*?)"', playlist)[1]).removeprefix(stage.url)
            body = (await stage.get(init)).body
            edits.add((read_track(body).edit_s, read_track(body, empty_edits=False).edit_s))
    assert len(edits) == 1


async def watch_live(browser, studio, name, kind, player):
    channel = HlsChannel(make_hls(studio, name), kind, dated=not name.startswith("ts"))
    async with on_air(channel), proxied(channel.url) as stage:
        seen = await view(browser, player, f"{stage.url}/master.m3u8", originals(studio, name))
    # GStreamer stops a segment short of the end of a sliding window, straight from the origin too.
    end = FRAMES - FPS * (player.startswith("gstreamer") and kind == "live")
    if kind == "low":  # it is hinted, and hls.js often decodes a few frames fewer than it holds
        seen = replace(seen, skipped=True)
    assert seen.faults(end, live=True) == [], player
    assert seen.moments[-1] >= end - FPS, player
    assert channel.blocked if kind == "low" else len(set(seen.rungs)) > 2, player
    assert (stage.fallbacks, len(stage.viewers)) == ({}, 1), player


# They are played side by side, since each takes ten seconds and little else.
@pytest.mark.parametrize(
    "plays",
    cases(
        [((*LIVE[1], "shaka"), (*LIVE[2], "ffmpeg"), (*LIVE[3], "videojs"), LOW)],
        [(LOW,), *(tuple((*one, name) for name in some) for one in LIVE for some in (PLAYERS, BROWSERS))],
    ),
    ids=lambda plays: "-".join(plays[0]),
)
async def test_no_frame_of_a_live_stream_is_lost_or_repeated(browser, studio, plays):
    for name, _, _ in plays:
        make_hls(studio, name)
    await all_or_none(watch_live(browser, studio, *play) for play in plays)


@pytest.mark.parametrize(
    ("player", "limit"), cases([(name, 270) for name in BROWSERS], product(BROWSERS, (0, 270)))
)
async def test_a_player_asks_for_the_tallest_rung_within_its_own_limit(browser, studio, player, limit):
    top, frames = 2 if limit else 3, originals(studio, "fmp4-tall")
    async with staged(make_hls(studio, "fmp4-tall"), lambda segment: -1 - segment % 2) as stage:
        seen = await view(browser, player, f"{stage.url}/master.m3u8", frames, SPEED, limit)
    if player != "videojs":  # it learns of its limit when it has asked for the top rung
        assert (seen.faults(), max(seen.rungs)) == ([], top)
    assert {rung for rung, at in zip(seen.rungs, seen.moments, strict=True) if at >= 4 * FPS} == {
        top - 1,
        top,
    }


@pytest.mark.parametrize(
    ("name", "kind", "player"),
    cases(
        [("ts-delays", "", "hlsjs")],
        [
            *product(["fmp4-ranges", "ts-delays"], [""], BROWSERS),
            *((*LIVE[3], player) for player in BROWSERS),
        ],
    ),
)
async def test_a_player_plays_on_after_the_proxy_is_killed_and_restarted(browser, studio, name, kind, player):
    folder, settings = make_hls(studio, name), {"measure.enabled": False, "measure.store_mb": 0}
    async with (
        on_air(HlsChannel(folder, kind)) if kind else serve_origin(folder) as origin,
        run_proxy(origin.url, settings) as first,
        browser.load(player) as playing,
    ):
        # The page's requests wait here, since starting Python can outlast a player's patience.
        waiting, restarted, answers = asyncio.Event(), asyncio.Event(), []
        playing.page.on("response", lambda got: answers.append("steadycast-representation" in got.headers))

        async def gate(route):
            if sum(answers) >= 3:
                waiting.set()
                await restarted.wait()
            await route.continue_()

        await playing.page.route(f"{first.url}/**", gate)
        await watch_pictures(playing)
        await playing.start(f"{first.url}/master.m3u8", STRICT[player], 1 if kind else SPEED)
        await playing.until(lambda _: waiting.is_set(), 30)
        first.process.kill()
        await asyncio.to_thread(first.process.wait)
        async with run_proxy(origin.url, settings, listen=first.address) as second:
            answers_before = len(answers)
            restarted.set()
            seen = await viewing_in(playing, originals(studio, name))
            assert "Traceback" not in second.log()
    assert seen.faults(live=bool(kind)) == []
    assert sum(answers[answers_before:]) >= 2
