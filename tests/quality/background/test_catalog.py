import asyncio
import contextlib
import os
import subprocess
import sys
import time

import pytest

from steadycast.quality.curves.curve import Source
from steadycast.quality.curves.observation import Effort
from steadycast.quality.curves.store import Store
from steadycast.quality.curves.table import Table, dump_table
from tests.quality.ladders import SIZES, FakeMedia, ffmpeg, flat_ladder, real_media, script, seen


async def watch_until(condition, *titles):
    async with asyncio.timeout(120):
        while not condition():
            for curves in titles:
                curves.served(time.monotonic(), 0, 0, 0)
            await asyncio.sleep(0.02)


def thorough(curves):
    return lambda: all(curves.effort(segment) == Effort.SAMPLE for segment in (1, 2, 3))


async def test_curves_are_measured_shared_kept_over_a_restart_and_dropped_when_the_content_changes(
    catalog_with, caplog
):
    media, same = real_media(), real_media()
    async with catalog_with() as catalog, catalog_with() as other:
        curves, shared = await catalog.open(media), await other.open(same)
        await watch_until(thorough(curves), curves)
        await watch_until(
            lambda: catalog.stats.fetched_bytes == sum(len(media.bodies[at][1]) for at in media.fetched)
        )
        await watch_until(thorough(shared), shared)
        assert curves.curve(1).quality[1] > curves.curve(3).quality[1] + 20
        assert curves.segments_by_source() == {"prior": 0, "model": 1, "measured": 3, "table": 0}
        assert (
            min(catalog.stats.cpu_s, catalog.stats.store_bytes) > 0 and catalog.stats.segments_measured >= 3
        )
        assert same.fetched == []
    async with catalog_with(enabled=False) as catalog:
        again = await catalog.open(media)
        assert again.curve(3).source is Source.MEASURED
        assert again.curve(3).quality == pytest.approx(curves.curve(3).quality, abs=0.01)
        again.served(0.0, 3, 0, 999_999)
        assert catalog.stats.content_changes == 1 and "the content has changed" in caplog.text
        assert (await catalog.open(media)).curve(3).source is Source.PRIOR


async def test_the_table_beside_the_mpd_goes_first_then_the_stores_then_the_prior(
    catalog_with, tmp_path, caplog
):
    with contextlib.closing(Store(tmp_path / "store", 1e6)) as store:
        store.save_table(FakeMedia().mpd_url, dump_table(Table((flat_ladder(quality=(1, 2, 3, 4)),))))
    beside, elsewhere = dump_table(Table((flat_ladder(),))), FakeMedia(mpd_url="http://h/b.mpd?secret")
    async with catalog_with(enabled=False) as catalog:
        assert (await catalog.open(FakeMedia(), beside)).curve(0).quality == (41, 61, 76, 91)
        assert (await catalog.open(FakeMedia())).curve(0).quality == (1, 2, 3, 4)
        assert (await catalog.open(elsewhere, beside[:99])).curve(0).source is Source.PRIOR
        assert (await catalog.open(elsewhere, dump_table(Table((flat_ladder(7),))))).curve(
            0
        ).source is Source.PRIOR
    assert catalog.stats.tables_refused == 2
    assert "http://h/b.quality.json: it is not JSON" in caplog.text and "it has 7 segments" in caplog.text
    assert "secret" not in caplog.text


@pytest.mark.parametrize(("kind", "words"), [("encrypted", "is encrypted"), ("private", "credentials")])
async def test_encrypted_and_private_video_is_never_fetched_and_gets_one_log_line(
    catalog_with, caplog, kind, words
):
    closed, witness = real_media(key="closed", **{kind: True}), real_media()
    async with catalog_with() as catalog:
        titles = [await catalog.open(closed), await catalog.open(witness)]
        await watch_until(lambda: witness.fetched, *titles)
    assert closed.fetched == [] and titles[0].curve(1).source is Source.PRIOR
    assert [words in message for message in caplog.messages] == [True]


async def test_a_private_title_does_not_read_the_store(catalog_with, tmp_path):
    with contextlib.closing(Store(tmp_path / "store", 1e6)) as store:
        store.save(FakeMedia(), 1, seen())
    async with catalog_with(enabled=False) as catalog:
        assert (await catalog.open(FakeMedia())).curve(1).source is Source.MEASURED
        assert (await catalog.open(FakeMedia(private=True))).curve(1).source is Source.PRIOR


async def test_undecodable_video_is_given_up_with_one_log_line(catalog_with, caplog):
    media = FakeMedia(bodies={(at, rung): (b"", bytes(SIZES[0])) for at in range(100) for rung in range(4)})
    async with catalog_with() as catalog:
        curves = await catalog.open(media)
        await watch_until(lambda: caplog.messages, curves)
        curves.served(time.monotonic(), 50, 0, 0)
        await asyncio.sleep(0.2)
    assert catalog.stats.failures["decode"] == 3 and curves.curve(1).source is Source.PRIOR
    assert len(caplog.messages) == 1 and "sizes and the prior" in caplog.text


async def test_without_ffmpeg_or_a_store_there_is_the_prior_and_one_log_line_for_each(
    catalog_with, tmp_path, caplog
):
    (tmp_path / "file").touch()
    async with catalog_with(ffmpeg=str(tmp_path / "none"), store_dir=tmp_path / "file" / "store") as catalog:
        titles = [await catalog.open(FakeMedia(key=key)) for key in "ab"]
        await watch_until(lambda: "no usable ffmpeg" in caplog.text, *titles)
    assert titles[0].curve(1).source is Source.PRIOR
    assert len(caplog.messages) == 2 and "kept in memory only" in caplog.text


async def test_a_missing_rung_is_modelled_and_a_missing_segment_is_passed_over(catalog_with):
    media = real_media()
    del media.bodies[1, 2], media.bodies[2, 0]
    async with catalog_with() as catalog:
        curves = await catalog.open(media)
        await watch_until(lambda: curves.effort(2) and catalog.stats.failures["fetch"], curves)
    assert (curves.curve(1).source, curves.curve(2).source) == (Source.MODEL, Source.MEASURED)
    assert 0 < curves.curve(2).quality[0] < curves.curve(2).quality[1]


async def test_cancelling_leaves_no_process_and_no_file(catalog_with, tmp_path):
    marker = tmp_path / "started"
    hanging = (
        f'[ "$1" = -hide_banner ] && exec "{ffmpeg().path}" "$@"; echo "$$ $PWD" > "{marker}"; exec sleep 600'
    )
    async with catalog_with(ffmpeg=script(tmp_path / "ffmpeg", hanging)) as catalog:
        await watch_until(lambda: marker.exists() and marker.read_text(), await catalog.open(real_media()))
    pid, folder = marker.read_text().strip().split(" ", 1)
    with pytest.raises(ProcessLookupError):
        os.kill(int(pid), 0)
    assert not os.path.exists(folder)


def test_importing_the_catalog_loads_neither_scipy_nor_matplotlib():
    code = (
        "import sys, steadycast.quality.background.catalog; print({'scipy', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
