"""Two viewers on a tight link, one of simple video and one of complex, with true VMAF tables."""

import asyncio
from statistics import fmean

from steadycast.quality.curves.table import read_table, table_path
from steadycast.testbed.link import user_space_link
from steadycast.testbed.looping import Programme, received
from steadycast.testbed.packaging import Encoding, Recipe
from steadycast.testbed.recording import Recording, make_title
from steadycast.testbed.scenery import DUSK, Scenery, Shot
from steadycast.testbed.viewer import Viewer
from tests.live.stage import proxy_behind, url_for

LADDER = tuple(Encoding(320, 180, kbps * 1000) for kbps in (30, 50, 80, 130, 210, 340))
LINK_BPS = 340e3
SETTLING_SEGMENTS = 4


def programme(folder, complexity):
    footage = Scenery((Shot(3, complexity),), DUSK)
    mpd = make_title(footage, folder, Recipe(LADDER, duration_s=3, segment_s=1), scored_frames=2)
    return Programme(Recording(mpd), read_table(table_path(mpd)).ladders[0], 120)


async def test_complex_video_gets_more_bits_and_qualities_end_closer_than_with_an_equal_split(tmp_path):
    titles = {"simple": programme(tmp_path / "simple", 0.1), "complex": programme(tmp_path / "complex", 0.7)}

    async def watch(link, viewer, title, group):
        playback = await Viewer(await url_for(link, proxy, viewer, title, group), buffer_s=6).watch(14)
        assert playback.errors == []
        got, rows = received(playback)[SETTLING_SEGMENTS:], titles[title].ladder.rows
        bits = fmean(8 * one.download.size_bytes for one in got)
        return bits, fmean(rows[one.rung].quality[one.segment] for one in got)

    async with (
        user_space_link("shared", [lambda time_s: LINK_BPS]) as whole,
        user_space_link("separate", [lambda time_s: LINK_BPS / 2]) as halves,
        proxy_behind(whole, titles) as proxy,
    ):
        joint_simple, joint_complex, split_simple, split_complex = await asyncio.gather(
            watch(whole, 0, "simple", "both"),
            watch(whole, 1, "complex", "both"),
            watch(halves, 0, "simple", "first"),
            watch(halves, 1, "complex", "second"),
        )
    assert joint_complex[0] > 1.3 * joint_simple[0]
    assert abs(joint_simple[1] - joint_complex[1]) < split_simple[1] - split_complex[1] - 2
