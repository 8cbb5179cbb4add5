"""dash.js and Shaka Player in Chromium, across a switch at every segment."""

import asyncio
import contextlib
import re

import pytest

from steadycast.address import Address
from steadycast.testbed.link import shaped
from steadycast.testbed.site import ANY_PORT
from tests.players.stage import TOUR, staged
from tests.players.streams import make_stream
from tests.players.web import NAMES, SHORT_BUFFER, STRICT, picture_at

pytestmark = pytest.mark.asyncio(loop_scope="module")

SPEED = 8
PREROLL_FRAMES = 6
# A page costs ten times as much as a run of ffmpeg, so the rarer kinds are shared out between the players.
PLAYED = [
    *((player, name) for player in NAMES for name in ("clocks", "sidx-flat-top", "periods")),
    ("dashjs", "vp9"),
    ("shaka", "av1"),
]


async def play_whole(browser, player, url, speed):
    """The playback, and how many frames may have been decoded twice because the player sought its start."""
    async with browser.load(player) as playing:
        await playing.page.evaluate("window.seeks = 0; video.addEventListener('seeking', () => seeks++)")
        await playing.start(url, STRICT[player], speed)
        playback = await playing.until_ended()
        assert (playback.errors, playback.ended) == ([], True)
        return playback, PREROLL_FRAMES * await playing.page.evaluate("seeks")


@pytest.mark.parametrize(("player", "name"), PLAYED)
async def test_no_frame_is_lost(browser, studio, player, name):
    stream = make_stream(studio, name)
    async with staged(stream.mpd.parent) as stage:
        playback, repeats = await play_whole(browser, player, f"{stage.url}/manifest.mpd", SPEED)
    named = [download.representation for download in playback.video]
    assert (len(named), set(named)) == (13, set(stream.frames))
    assert 0 <= playback.total_frames - len(stream.pictures(named)) <= repeats
    assert playback.buffered == [pytest.approx((0, 13), abs=0.1)]
    assert len(set(playback.heights)) > 2
    assert (stage.fallbacks, len(stage.viewers)) == ({}, 1)


async def test_videojs_plays_on_past_the_first_period(browser, studio):
    stream = make_stream(studio, "periods")
    async with staged(stream.mpd.parent) as stage:
        playback, _ = await play_whole(browser, "videojs", f"{stage.url}/manifest.mpd", SPEED)
    assert playback.position_s == pytest.approx(13, abs=0.1)
    assert (len(stage.named), set(stage.named.values()), stage.fallbacks) == (13, set(stream.frames), {})


@pytest.mark.parametrize("player", NAMES)
async def test_gpacs_stream_loses_no_frame(browser, studio, player):
    stream = make_stream(studio, "gpac")
    async with staged(stream.mpd.parent, lambda segment: segment) as stage:
        playback, repeats = await play_whole(browser, player, f"{stage.url}/Manifest.mpd?max_height=720", 2)
    assert 0 <= playback.total_frames - 240 <= repeats
    assert set(playback.heights) == {360, 720}


@pytest.mark.parametrize("player", NAMES)
async def test_a_seek_shows_the_very_picture_of_the_named_rung(browser, studio, player):
    stream = make_stream(studio, "idrs")
    expected = stream.pictures([list(stream.frames)[rung] for rung in TOUR])
    async with (
        staged(stream.mpd.parent) as stage,
        browser.play(player, f"{stage.url}/manifest.mpd", SHORT_BUFFER[player]) as playing,
        asyncio.timeout(90),
    ):
        await playing.until(lambda playback: playback.position_s > 0)
        # Past the buffer, behind a segment's second and third IDR, and back. None is near a segment's end,
        # where dash.js sometimes hangs with any server.
        for frame in (12 * 11 + 6, 12 * 5 + 5, 12 * 8, 12 * 3 + 2, 12 * 7 + 8):
            assert await picture_at(playing, (frame + 0.5) / 12) == expected[frame].md5, frame
        await playing.page.evaluate("video.playbackRate = 8; void video.play()")
        playback = await playing.until_ended()
    assert (playback.errors, playback.ended) == ([], True)


async def test_dashjs_drops_the_download_that_a_seek_makes_useless(browser, studio):
    """If it kept it, as it does while it sends CMCD, it would fetch two at a time and might never end."""
    async with (
        staged(make_stream(studio, "number").mpd.parent, lambda segment: -1) as stage,
        shaped(Address.parse(stage.url.removeprefix("http://")), ANY_PORT, lambda time_s: 1e5) as slow,
        browser.load("dashjs") as playing,
    ):
        await playing.start(f"{slow.url}/manifest.mpd")
        await playing.until(
            lambda playback: any(re.search("stream[0-3]-00002", path) for path in stage.asked)
        )
        async with playing.page.expect_event(
            "requestfailed", lambda request: re.search("stream[0-3]-0", request.url)
        ):
            await playing.seek(9)


@contextlib.asynccontextmanager
async def subtitled(browser, studio, player, selection, **settings):
    """Plays a stream with subtitles, thumbnails and trick mode, until a subtitle has been read."""
    async with (
        staged(make_stream(studio, "extras").mpd.parent, **settings) as stage,
        browser.play(player, f"{stage.url}/manifest.mpd") as playing,
    ):
        await playing.until(lambda playback: playback.position_s > 0)
        await playing.page.evaluate(selection)
        first = "[...video.textTracks].find((track) => track.cues?.length)?.cues[0].text"
        cue = await playing.page.wait_for_function(first, polling=100, timeout=90_000)
        assert await cue.json_value() == "Grüße"
        yield stage, playing
        assert (await playing.playback()).errors == []


async def is_jpeg(stage, url):
    return (await stage.get(url.removeprefix(stage.url))).body.startswith(b"\xff\xd8")


async def test_shaka_keeps_subtitles_thumbnails_and_trick_mode(browser, studio):
    selection = "player.selectTextTrack(player.getTextTracks()[0])"
    async with subtitled(browser, studio, "shaka", selection) as (stage, playing):
        url = await playing.page.evaluate("player.getThumbnails(null, 5).then((tile) => tile.uris[0])")
        assert await is_jpeg(stage, url)
        await playing.page.evaluate("video.currentTime = 0; player.trickPlay(4)")
        await playing.until_ended()
    assert any("/trick-" in path for path in stage.asked)
    assert not any("/trick-" in path for path in stage.named)


async def test_dashjs_keeps_subtitles_and_thumbnails_and_can_be_asked_for_its_buffer(browser, studio):
    asking = {"ask_for_cmcd": True}
    async with subtitled(browser, studio, "dashjs", "player.setTextTrack(0)", steer=asking) as (
        stage,
        playing,
    ):
        tile = await playing.page.evaluate("new Promise((resolve) => player.provideThumbnail(5, resolve))")
        assert await is_jpeg(stage, tile["url"])
    assert [viewer.buffer_reported for viewer in stage.viewers] == [True]
