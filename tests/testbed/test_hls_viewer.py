import re

import aiohttp
import pytest

from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.table import Ladder, Row
from steadycast.testbed import scenery
from steadycast.testbed.filler import Filler, make_tiny_clip
from steadycast.testbed.looping import Programme, received
from steadycast.testbed.origin import serve_origin
from steadycast.testbed.packaging import MIXED_LADDER, PLAYLIST_NAME, Recipe, package
from steadycast.testbed.proxy_process import run_proxy
from steadycast.testbed.viewer import Viewer

SIZES = (10_000, 20_000, 30_000)


@pytest.fixture(scope="module")
def programme():
    rows = tuple(
        Row(Rung(str(at), 8 * size, 64, 36), (size,), (41.0 + 20 * at,)) for at, size in enumerate(SIZES)
    )
    ladder = Ladder(rows, (1.0,))
    return Programme(Filler(ladder, make_tiny_clip()), ladder, 2)


async def test_it_plays_hls_and_fetches_only_the_playlists_of_rungs_that_it_takes(programme):
    async with serve_origin(made={"show": programme}) as origin:
        playback = await Viewer(f"{origin.url}/show/{PLAYLIST_NAME}").watch(20)
    assert (playback.errors, playback.ended, playback.position_s) == ([], True, 2)
    assert [(one.segment, one.rung) for one in received(playback)] == [(0, 0), (1, 2)]
    assert [path for path in origin.requests if "media" in path] == [
        "/show/media_0.m3u8",
        "/show/media_2.m3u8",
    ]


async def test_a_programmes_playlists_cross_the_link_compressed(programme):
    async with (
        serve_origin(made={"show": programme}) as origin,
        aiohttp.request("GET", f"{origin.url}/show/media_0.m3u8") as response,
    ):
        assert "Content-Encoding" in response.headers
        assert await response.read() == programme.read("media_0.m3u8")


async def test_through_the_proxy_it_is_switched_by_the_programmes_table(programme):
    async with (
        serve_origin(made={"show": programme}) as origin,
        run_proxy(origin.url, {"measure.enabled": False, "measure.store_mb": 0}) as proxy,
    ):
        playback = await Viewer(f"{proxy.url}/show/{PLAYLIST_NAME}").watch(20)
        (viewer,) = (await proxy.api("/api/viewers"))["viewers"]
    shown = received(playback)
    assert [one.download.representation for one in shown] == [f"media_{one.rung}.m3u8" for one in shown]
    assert viewer["quality"] == pytest.approx(41 + 20 * shown[-1].rung)


async def test_a_live_playlist_is_refused_by_name(programme, tmp_path):
    (tmp_path / PLAYLIST_NAME).write_bytes(programme.read(PLAYLIST_NAME))
    (tmp_path / "media_0.m3u8").write_bytes(
        programme.read("media_0.m3u8").replace(b"#EXT-X-ENDLIST", b"").replace(b"VOD", b"EVENT")
    )
    async with serve_origin(tmp_path) as origin:
        (error,) = (await Viewer(f"{origin.url}/{PLAYLIST_NAME}").watch(20)).errors
    assert "needs video playlists that have ended" in error


def test_the_packagers_playlists_list_the_mpds_own_segments(tmp_path):
    recipe = Recipe(MIXED_LADDER[:2], duration_s=2, segment_s=1, addressing="time", audio=True, hls=True)
    package(scenery.SIMPLE, tmp_path, recipe)
    listed = "".join(path.read_text() for path in tmp_path.glob("*.m3u8"))
    others = {path.name for path in tmp_path.iterdir()} - {"manifest.mpd", PLAYLIST_NAME}
    assert set(re.findall(r"[\w-]+\.(?:m4s|mp4|m3u8)", listed)) == others
