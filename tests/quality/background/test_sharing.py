"""A segment is measured once, whatever the number of processes and of manifests that list it."""

import asyncio
import contextlib
from dataclasses import replace

import pytest

from steadycast.quality.background.budget import Cost
from steadycast.quality.background.peers import News, Peers
from steadycast.quality.curves.curve import Source
from steadycast.quality.curves.store import Store
from tests.quality.background.test_catalog import thorough, watch_until
from tests.quality.ladders import RUNGS, FakeMedia, real_media, seen


def under_hls(media):
    rungs = tuple(replace(rung, id=f"v{rung.id}", bitrate_bps=1.2 * rung.bitrate_bps) for rung in media.rungs)
    return replace(media, rungs=rungs, key="http://origin.invalid/a.m3u8#0", twin_of=media.files, fetched=[])


def times_measured(*medias):
    """For each of the segments ahead of the viewer: a glance, a probe and a sample make three."""
    return [sum(media.fetched.count((segment, 2)) for media in medias) for segment in (1, 2, 3)]


async def test_a_title_under_dash_and_hls_is_measured_once(catalog_with):
    dash = real_media()
    hls, other = under_hls(dash), FakeMedia(dash.rungs, dash.segment_count, key="other")
    async with catalog_with(cpu_cores=2, store_mb=0) as catalog:
        one, two, apart = [await catalog.open(media) for media in (dash, hls, other)]
        await watch_until(lambda: thorough(one)() and thorough(two)(), one, two)
    assert max(times_measured(dash, hls)) <= 3
    assert one.curve(3).quality == two.curve(3).quality and apart.curve(3).source is Source.PRIOR


async def test_processes_share_what_they_measure_without_a_store(catalog_with, tmp_path):
    medias = real_media(), real_media()
    async with (
        catalog_with(cpu_cores=2, store_mb=0) as first,
        catalog_with(cpu_cores=2, store_mb=0) as second,
    ):
        first.join(tmp_path, second.hear)
        second.join(tmp_path, first.hear)
        one, two = await first.open(medias[0]), await second.open(medias[1])
        await watch_until(lambda: thorough(one)() and thorough(two)(), one, two)
    assert max(times_measured(*medias)) <= 3 and one.curve(3).quality == two.curve(3).quality


async def test_what_another_process_spends_comes_out_of_the_same_budget(catalog_with):
    media = real_media()
    async with catalog_with() as catalog:
        catalog.hear(News("another title", 0, None, Cost(cpu_s=1000), False).encode())
        curves = await catalog.open(media)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(watch_until(lambda: media.fetched, curves), 0.6)


async def test_processes_take_turns_at_the_places_for_jobs(tmp_path):
    order = []

    async def work(name):
        peers = Peers()
        peers.join(tmp_path, print)
        for _ in range(3):
            async with peers.turn(1):
                order.append(name)
                await asyncio.sleep(0.05)
                order.append(name)

    await asyncio.gather(work("a"), work("b"))
    assert "".join(order) == "aabb" * 3


def test_twins_share_the_store_and_are_forgotten_together(tmp_path):
    dash = FakeMedia()
    with contextlib.closing(Store(tmp_path, 1e6)) as store:
        store.save(dash, 4, seen())
        assert store.load(under_hls(dash), 10) == [(4, seen())] and store.get(under_hls(dash), 4) == seen()
        assert store.load(under_hls(replace(dash, rungs=RUNGS[1:])), 10) == []
        assert store.load(replace(under_hls(dash), segment_count=99), 10) == []
        store.forget(under_hls(dash))
        assert store.get(dash, 4) is None
