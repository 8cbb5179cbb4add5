"""The built-in viewer and the browser's probe, straight against the origin."""

import asyncio
import time

import pytest
from aiohttp import web

from steadycast.formats.cmcd import parse_cmcd
from steadycast.quality.curves.table import read_table, table_path
from steadycast.testbed.browser import open_browser
from steadycast.testbed.looping import Programme, received
from steadycast.testbed.origin import serve_app, serve_origin
from steadycast.testbed.recording import Recording
from steadycast.testbed.scripts import NoScriptError, player_script
from steadycast.testbed.viewer import Algorithm, Viewer
from tests import needs

LATE_S = 4.5  # the third segment comes this long after the first, which is 2.5 s after it is due


class Top(Algorithm):
    def choose(self, segment, bitrates_bps, playback):
        return len(bitrates_bps) - 1


@pytest.fixture
def programme(title):
    return Programme(Recording(title), read_table(table_path(title)).ladders[0], 4)


@pytest.fixture
async def slow_origin(programme):
    """Yields the MPD's URL, and the CMCD that came with each segment."""
    reports, first = [], []

    async def handle(request):
        name = request.match_info["name"]
        if name.startswith("seg"):
            first.append(time.monotonic())
            fields = [value for key, value in request.headers.items() if key.startswith("CMCD-")]
            reports.append(parse_cmcd(",".join(fields)))
        if name.endswith("-3.m4s"):
            await asyncio.sleep(first[0] + LATE_S - time.monotonic())
        return web.Response(body=programme.read(name), headers={"Access-Control-Allow-Origin": "*"})

    app = web.Application()
    app.router.add_get("/{name}", handle)
    async with serve_app(app) as address:
        yield address.url + "/manifest.mpd", reports


async def test_the_viewer_stalls_for_a_late_segment_and_says_so(slow_origin):
    url, reports = slow_origin
    playback = await Viewer(url).watch()
    assert (playback.ended, playback.errors, playback.position_s) == (True, [], 3.5)
    assert [stall.duration_s for stall in playback.stalls] == pytest.approx([LATE_S - 2], abs=0.5)
    assert [report.starved for report in reports] == [False, False, False, True]
    assert reports[2].buffer_s == pytest.approx(2, abs=0.5)
    assert [one.rung for one in received(playback)][:2] == [0, 1]


async def test_the_viewer_keeps_within_its_buffer_and_stops_on_time(programme):
    async with serve_origin(made={"t": programme}) as origin:
        viewer = Viewer(origin.url + "/t/manifest.mpd", buffer_s=2, algorithm=Top())
        playback = await viewer.watch(duration_s=1.8)
    assert (playback.ended, playback.errors) == (False, [])
    assert 2 <= len(playback.downloads) <= 4
    assert max(download.buffer_s for download in playback.downloads) <= 1.5
    assert {one.rung for one in received(playback)} == {1}


async def test_the_viewer_reports_a_missing_mpd():
    async with serve_origin() as origin:
        playback = await Viewer(origin.url + "/none.mpd").watch()
    assert playback.errors == [f"{origin.url}/none.mpd: status 404"]


@pytest.mark.parametrize("name", ["dashjs", "shaka"])
async def test_the_probe_sees_a_real_players_segments_and_stall(slow_origin, name):
    needs.program("chromium"), needs.program("npm")
    async with open_browser() as browser, browser.play(name, slow_origin[0]) as player:
        playback = await player.until_ended()
    assert (playback.ended, playback.errors) == (True, [])
    assert [one.segment for one in received(playback)] == [0, 1, 2, 3]
    # However long it took to start, the time until the end is start-up, stalls and the media.
    assert playback.startup_s + playback.stall_s + 3.5 == pytest.approx(playback.elapsed_s, abs=1)
    assert playback.startup_s + playback.stall_s > LATE_S - 2.5


async def test_without_npm_the_error_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(NoScriptError, match=r"dashjs@5.*no npm on PATH"):
        await player_script("dashjs")
