"""Where the proxy's curves come from: the store, and real ffmpeg."""

import asyncio
import contextlib
import time
from dataclasses import replace
from statistics import fmean

from aiohttp import web
from yarl import URL

from steadycast.quality.curves.curve import Source
from steadycast.quality.curves.store import Store
from steadycast.quality.curves.table import Table, dump_table, parse_table
from steadycast.testbed.link import user_space_link
from steadycast.testbed.origin import serve_origin
from steadycast.testbed.packaging import Encoding, Recipe, package
from steadycast.testbed.scenery import DUSK, Scenery, Shot
from tests.quality.ladders import ffmpeg
from tests.released.outside import KEPT
from tests.server.cdn import Cdn, in_cookie, top_urls
from tests.server.rig import SEGMENTS, SIZES_BYTES, make_files, rigged, until

LADDER = tuple(Encoding(192, 108, kbps * 1000) for kbps in (45, 80, 140, 240))
HALF = 12  # one-second segments
SETTLING = 3  # segments, in which the proxy learns the link
BUFFER_S = 9  # what a newcomer is meant to have, so that the link is neither lent nor saved
LINK_BPS = 260e3


async def mean_bytes(rig, link, viewer, first):
    """Fetches one half of the title over the link, as a player in mid-stream whose buffer holds steady."""
    base = await link.connect(viewer, rig.server.listen)
    segment_url, sizes, started_s = await rig.join(), [], time.monotonic()
    for segment in range(first, first + HALF):
        await asyncio.sleep(started_s + len(sizes) - time.monotonic())
        report = {"CMCD-Request": f"bl={1000 * BUFFER_S}"}
        reply = await rig.get(base + URL(segment_url(segment + 1)).raw_path_qs, report)
        assert reply.status == 200
        sizes.append(len(reply.body))
    return fmean(sizes[SETTLING:])


async def hard_over_easy(rig):
    """Two viewers share a tight link. One is in the easy half and the other in the hard half."""
    async with user_space_link("shared", [lambda time_s: LINK_BPS]) as link:
        easy, hard = await asyncio.gather(mean_bytes(rig, link, 0, 0), mean_bytes(rig, link, 1, HALF))
    return hard / easy


async def test_videos_that_a_query_names_each_get_their_own_stored_table(tmp_path):
    async with rigged(measure={"enabled": False, "store_dir": tmp_path}) as rig:
        table = parse_table(make_files(SIZES_BYTES, SEGMENTS, table=True)["manifest.quality.json"])
        mpd = rig.origin.files["manifest.mpd"]

        async def by_id(request):
            return web.Response(body=mpd.replace(b'media="', f'media="{request.query["id"]}/'.encode()))

        rig.origin.scripts["get"] = by_id
        with contextlib.closing(Store(tmp_path, 1e7)) as store:
            for score in (31, 32):
                (ladder,) = table.ladders
                rows = tuple(replace(row, quality=(score,) * len(row.quality)) for row in ladder.rows)
                stored = dump_table(Table((replace(ladder, rows=rows),)))
                store.save_table(f"{rig.origin.url}/get?id={score}", stored)
        for query in ("id=31&max_height=2160", "id=32", "id=33"):
            await rig.join(f"/get?{query}")
        titles = rig.proxy.library.titles.values()
        assert [title.curves.curve(0).quality[0] for title in titles] == [31, 32, 32]


async def test_curves_become_measured_and_bits_move_from_the_easy_half_to_the_hard_one(tmp_path):
    footage = Scenery((Shot(HALF, 0.0), Shot(HALF, 1.0)), DUSK)
    package(footage, tmp_path, Recipe(LADDER, 2 * HALF, segment_s=1, fps=16), ffmpeg=ffmpeg())
    # At idle priority, ffmpeg would get no time on a machine that is busy with other tests.
    measure = {"store_mb": 0, "low_priority": False, "ffmpeg": ffmpeg().path}
    async with (
        asyncio.timeout(300),
        serve_origin(tmp_path) as origin,
        rigged(origin=origin, groups={"by": "one"}) as blind,
        rigged(origin=origin, measure=measure, groups={"by": "url"}) as measuring,
    ):
        # Someone on another link lingers at the start, however long this machine takes to measure the rest.
        segment_url = await measuring.join("/manifest.mpd?group=elsewhere")
        (title,) = measuring.proxy.library.titles.values()
        assert title.curves.curve(5).source is Source.PRIOR
        while title.curves.segments_by_source()[Source.MEASURED] < 2 * HALF - 1:
            assert (await measuring.get(segment_url(1))).status == 200
            await asyncio.sleep(0.3)
        assert title.curves.curve(5).quality[1] > title.curves.curve(HALF + 5).quality[1] + 15

        before, after = await asyncio.gather(hard_over_easy(blind), hard_over_easy(measuring))
        metrics = (await measuring.get(f"http://{measuring.server.admin}/metrics")).text
    print(f"hard over easy bytes: {before:.2f} on the prior, {after:.2f} measured")
    assert after > 1.5 and after > 1.3 * before
    counts = [line for line in metrics.splitlines() if line.startswith("steadycast_segments_total")]
    assert sum(float(line.split()[-1]) for line in counts if 'source="measured"' in line) >= HALF


async def test_a_protected_title_is_measured_once_a_viewer_brings_only_the_mpds_cookie(tmp_path):
    measure = {"store_dir": tmp_path, "low_priority": False, "ffmpeg": ffmpeg().path}
    async with rigged(measure=measure) as rig:
        rig.origin.files = {path.name: path.read_bytes() for path in (KEPT / "media/templated").iterdir()}
        cdn = Cdn(rig.origin, in_cookie, r"\.mpd", lambda response: response.set_cookie("pass", cdn.token()))
        await rig.join(headers={"X-Key": "ann"})
        (title,) = rig.proxy.library.titles.values()
        assert title.private
        segment_url = top_urls((await rig.get("/manifest.mpd")).text)
        assert (await rig.get(segment_url(1), {"Cookie": f"pass={cdn.token()}"})).status == 200
        await until(lambda: title.curves.segments_by_source()[Source.MEASURED], 60)
        assert [(await rig.get(f"/seg-2-{number}.m4s")).status for number in (2, 3, 4)] == [403] * 3
