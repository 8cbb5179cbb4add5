"""A title with an easy and a hard half, no table, and real ffmpeg."""

import asyncio
from statistics import fmean

from steadycast.quality.curve import Source
from steadycast.testbed.link import user_space_link
from steadycast.testbed.origin import serve_origin
from steadycast.testbed.packaging import Encoding, Recipe, package
from steadycast.testbed.scenery import DUSK, Scenery, Shot
from steadycast.testbed.site import Address
from steadycast.testbed.viewer import Viewer
from tests.quality.ladders import ffmpeg
from tests.server.rig import rigged

LADDER = tuple(Encoding(192, 108, kbps * 1000) for kbps in (25, 60, 140, 320))
SEGMENTS = 20
EASY, HARD = slice(3, 10), slice(10, 17)  # without the start, and the end where the buffer is spent
LINK_BPS = 130e3


async def test_curves_become_measured_and_bits_move_from_the_easy_half_to_the_hard_one(tmp_path):
    footage = Scenery((Shot(SEGMENTS / 2, 0.1), Shot(SEGMENTS / 2, 0.8)), DUSK)
    package(footage, tmp_path, Recipe(LADDER, SEGMENTS, segment_s=1, fps=16), ffmpeg=ffmpeg())
    # At idle priority, ffmpeg would get no time on a machine that is busy with other tests.
    measure = {"store_mb": 0, "low_priority": False, "ffmpeg": ffmpeg().path}

    async def hard_over_easy(rig, viewer):
        url = await link.connect(viewer, Address(*rig.server.listen))
        watcher = Viewer(url + "/manifest.mpd", buffer_s=10)
        watching = asyncio.create_task(watcher.watch())
        while len(watcher.playback().video) < HARD.stop and not watching.done():
            await asyncio.sleep(0.1)
        watching.cancel()
        await asyncio.wait([watching])
        sizes = [download.size_bytes for download in watcher.playback().video]
        print([download.representation for download in watcher.playback().video])
        return fmean(sizes[HARD]) / fmean(sizes[EASY])

    async with (
        asyncio.timeout(300),
        serve_origin(tmp_path) as origin,
        rigged(origin=origin) as blind,
        rigged(origin=origin, measure=measure) as measuring,
        user_space_link("separate", [lambda time_s: LINK_BPS] * 2) as link,
    ):
        # A first viewer lingers at the start, however long this machine takes to measure what lies ahead.
        segment_url = await measuring.join()
        (title,) = measuring.proxy.library.titles.values()
        assert title.curves.curve(5).source is Source.PRIOR
        while title.curves.segments_by_source()[Source.MEASURED] < SEGMENTS - 1:
            assert (await measuring.get(segment_url(1))).status == 200
            await asyncio.sleep(0.3)
        assert title.curves.curve(5).quality[1] > title.curves.curve(15).quality[1] + 15

        before, after = await asyncio.gather(hard_over_easy(blind, 0), hard_over_easy(measuring, 1))
        metrics = (await measuring.get(f"http://{measuring.server.admin}/metrics")).text
    print(before, after)
    assert after > 2 and after > 1.5 * before
    decisions = [line for line in metrics.splitlines() if line.startswith("steadycast_segments_total")]
    assert sum(float(line.split()[-1]) for line in decisions if 'source="measured"' in line) >= HARD.stop - 1
