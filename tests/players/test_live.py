"""Live and low-latency streams."""

import asyncio
import time

import aiohttp
import pytest

from steadycast.formats.dash.mpd import parse_mpd
from tests.players.channel import Channel, WithBreaks, on_air
from tests.players.native import PLAYERS
from tests.players.stage import proxied
from tests.players.streams import TIMESCALES, TRACK_IDS
from tests.players.studio import SEGMENTS
from tests.players.web import NAMES

pytestmark = pytest.mark.asyncio(loop_scope="module")

ASTRAY = (
    "<Location>ORIGIN/moved.mpd</Location><PatchLocation>ORIGIN/patch.mpp</PatchLocation>"
    '<ContentSteering defaultServiceLocation="a">ORIGIN/steering.json</ContentSteering>'
)


def channel(studio, addressing, chunked=False, **rest):
    cuts = studio.cut("h264", TIMESCALES, TRACK_IDS, chunk_s=0.25 if chunked else 1)
    return Channel(cuts, addressing, chunked, **rest)


async def video_of(stage, target, **headers):
    """The video set that the viewer is shown, and where it is told to refresh."""
    body = (await stage.get(target, **headers)).body
    location = body.decode().partition("<Location>")[2].partition("<")[0]
    return parse_mpd(body, stage.url + target).sets[0], location.removeprefix(stage.url)


def ids(one):
    return [rung.id for rung in one.representations]


@pytest.mark.parametrize(("player", "addressing"), [("ffmpeg", "time"), ("new-ffmpeg", "number")])
async def test_ffmpeg_is_one_viewer_and_decodes_the_named_rungs(studio, player, addressing):
    async with on_air(channel(studio, addressing)) as live, proxied(live.url) as stage:
        frames = await PLAYERS[player](f"{stage.url}/live.mpd", after=["-frames:v", "72"])
    expected = []
    for path, name in stage.named.items():
        segment = int(path.rpartition("/")[2].removesuffix(".m4s"))
        segment = segment // (TIMESCALES[-1] if addressing == "time" else 1) % SEGMENTS
        expected += studio.frames("h264")[int(name[1])][12 * segment : 12 * segment + 12]
    assert [frame.md5 for frame in frames] == [frame.md5 for frame in expected[:72]]
    assert len(set(stage.named.values())) > 2
    assert (len(stage.proxy.sessions), len(stage.viewers), stage.fallbacks) == (1, 1, {})
    if addressing == "time":
        assert stage.asked.count("/live.mpd") > 1, "ffmpeg ignores Location, and asks for the first URL again"


@pytest.mark.parametrize(("addressing", "chunked"), [("time", False), ("number", True)], ids=["live", "low"])
@pytest.mark.parametrize("player", NAMES)
async def test_a_browser_is_one_viewer_and_never_goes_round_the_proxy(
    browser, studio, player, addressing, chunked
):
    config = {"streaming": {"lowLatencyMode": chunked}} if player == "shaka" else {}
    async with (
        on_air(channel(studio, addressing, chunked, head=ASTRAY)) as live,
        proxied(live.url) as stage,
        browser.load(player) as playing,
    ):
        direct = []
        playing.page.on(
            "request", lambda request: request.url.startswith(live.url) and direct.append(request.url)
        )
        await playing.start(f"{stage.url}/live.mpd", config, max_height=0 if chunked else 90)
        playback = await playing.until(
            lambda seen: len(seen.heights) > 4 and live.asked.count("/moved.mpd") > 2
        )
    assert playback.errors == []
    assert chunked or max(playback.heights) == 90
    assert {url.partition("?")[0] for url in direct} <= {f"{live.url}/time"}
    assert stage.asked.count("/live.mpd") == 1
    assert (len(stage.proxy.sessions), len(stage.viewers), stage.fallbacks) == (1, 1, {})


async def test_videojs_plays_on_into_a_period_that_is_added(browser, studio):
    cuts = studio.cut("h264")
    async with (
        browser.load("videojs") as playing,
        on_air(WithBreaks(cuts, starts=[32])) as live,
        proxied(live.url) as stage,
    ):
        await playing.start(f"{stage.url}/live.mpd")
        second_of_period = f"/{33 * cuts[-1].timescale}.m4s"
        playback = await playing.until(
            lambda _: any(path.endswith(second_of_period) for path in stage.named), timeout_s=30
        )
    assert (playback.errors, stage.fallbacks, len(stage.viewers)) == ([], {}, 1)


async def test_players_that_differ_are_told_apart_when_they_ask_for_the_same_url(studio):
    async with on_air(channel(studio, "time")) as live, proxied(live.url) as stage:
        agents = ("Lavf/59", "GStreamer", "Lavf/59", "Mozilla/5.0", "GStreamer")
        places = [(await video_of(stage, "/live.mpd", **{"User-Agent": agent}))[1] for agent in agents]
    assert [places.index(place) for place in places] == [0, 1, 0, 3, 1]


async def test_a_switched_viewer_keeps_its_representations_through_an_empty_timeline(studio):
    async with on_air(channel(studio, "time")) as live, proxied(live.url) as stage:
        first, location = await video_of(stage, "/live.mpd?max_height=90")
        for live.empty in (True, False):
            later, again = await video_of(stage, location)
            assert (ids(later), again) == (["v0", "v1", "v2"], location)
            assert later.representations[-1].init == first.representations[-1].init


async def test_a_viewer_who_came_before_the_first_segment_keeps_the_whole_ladder_and_is_hinted(studio):
    async with on_air(channel(studio, "time")) as live, proxied(live.url) as stage:
        live.empty = True
        first, location = await video_of(stage, "/live.mpd")
        live.empty = False
        later, _ = await video_of(stage, location)
        assert ids(first) == ids(later) == ["v0", "v1", "v2", "v3"]
        assert await stage.treatment(location) == "hint;cause=chosen"
        assert await stage.treatment("/live.mpd", **{"User-Agent": "another"}) == "switch;cause=aligned"


async def test_a_switched_viewer_keeps_its_rung_when_a_missing_top_rung_comes_back(studio):
    async with on_air(channel(studio, "time")) as live, proxied(live.url) as stage:
        live.missing.add("/v3/init.mp4")
        first, location = await video_of(stage, "/live.mpd")
        live.missing.clear()
        async with asyncio.timeout(60):
            while (
                ids((await video_of(stage, "/live.mpd", **{"User-Agent": str(time.time())}))[0])[-1] != "v3"
            ):
                await asyncio.sleep(0.3)
        assert ids(first) == ids((await video_of(stage, location))[0]) == ["v0", "v1", "v2"]


@pytest.mark.parametrize("query", ["", "?steer=hint"])
async def test_each_chunk_reaches_the_player_before_the_next_is_made(studio, query):
    live, turns = channel(studio, "number", chunked=True), asyncio.Semaphore(0)
    live.made = lambda segment, share: turns.acquire()
    async with on_air(live), proxied(live.url, lambda segment: 1) as stage, aiohttp.ClientSession() as http:
        shown = (await video_of(stage, f"/live.mpd{query}"))[0].representations[-1]
        turns.release()
        async with asyncio.timeout(60), http.get(shown.segments.locator(30).url) as response:
            kinds = []
            for _ in range(4):
                for _ in ("moof", "mdat"):
                    head = await response.content.readexactly(8)
                    await response.content.readexactly(int.from_bytes(head[:4]) - 8)
                    kinds.append(head[4:])
                turns.release()
            assert await response.read() == b""
    assert kinds == [b"moof", b"mdat"] * 4
    assert list(stage.named.values()) == ([] if query else ["v1"])


async def test_waiting_for_the_encoder_is_not_taken_for_a_slow_link(studio):
    live = Channel(studio.cut("filled-short", chunk_s=0.5), "number", chunked=True)
    async with on_air(live), proxied(live.url, lambda segment: 3) as stage, aiohttp.ClientSession() as http:
        shown = (await video_of(stage, "/live.mpd"))[0].representations[-1]
        first, began_s, size_bytes = int(time.time()) - live.began_s + 1, time.monotonic(), 0
        for segment in range(first, first + 3):
            async with http.get(shown.segments.locator(segment).url) as response:
                size_bytes += len(await response.read())
        naive_bps = 8 * size_bytes / (time.monotonic() - began_s)
    (viewer,) = stage.viewers
    assert viewer.rate_measured
    assert viewer.peak_bps > 3 * naive_bps
