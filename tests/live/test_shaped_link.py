"""The proxy behind `tc tbf`, between network namespaces."""

import asyncio
from collections import defaultdict
from statistics import fmean, median

import pytest

from steadycast.testbed.looping import received
from steadycast.testbed.viewer import Viewer
from tests.live.links import tc_link
from tests.live.stage import BITRATES_BPS, even_title, proxy_behind, url_for


async def estimates(viewers, rate_bps, duration_s):
    """For each viewer, what the proxy said of it twice a second, after the first three seconds."""
    programmes, seen = {"even": even_title()}, defaultdict(list)
    async with tc_link("shared", [lambda time_s: rate_bps]) as link, proxy_behind(link, programmes) as proxy:
        urls = [await url_for(link, proxy, viewer, "even") for viewer in range(viewers)]
        watching = asyncio.gather(*(Viewer(url).watch(duration_s) for url in urls))
        await asyncio.sleep(3)
        while not watching.done():
            for viewer in (await proxy.api("/api/viewers"))["viewers"]:
                seen[viewer["label"]].append(viewer)
            await asyncio.sleep(0.5)
        assert [playback.errors for playback in await watching] == [[]] * viewers
    assert len(seen) == viewers
    return list(seen.values())


async def test_one_viewers_throughput_is_estimated_within_10_percent():
    (views,) = await estimates(1, 2e6, duration_s=6)
    assert median(view["throughput_bps"] for view in views) == pytest.approx(2e6, rel=0.10)


async def test_four_viewers_peak_rate_is_estimated_within_15_percent():
    viewers = await estimates(4, 4e6, duration_s=12)
    peaks_bps = [median(view["peak_bps"] for view in views) for views in viewers]
    assert peaks_bps == pytest.approx([4e6] * 4, rel=0.15)
    assert fmean(view["throughput_bps"] for views in viewers for view in views) < 2e6


async def test_rungs_follow_a_drop_and_a_recovery():
    drop_s, recovery_s, end_s = 6, 16, 28

    def rate_bps(time_s):
        return 450e3 if drop_s <= time_s < recovery_s else 3.5e6

    programmes = {"even": even_title()}
    async with tc_link("shared", [rate_bps]) as link, proxy_behind(link, programmes) as proxy:
        viewer = Viewer(await url_for(link, proxy, 0, "even"), buffer_s=6)
        link.restart()
        playback = await viewer.watch(end_s)

    def bitrate_before(time_s):
        last = [one for one in received(playback) if time_s - 3 <= one.download.finished_s < time_s]
        return median(BITRATES_BPS[one.rung] for one in last)

    assert playback.errors == []
    assert bitrate_before(drop_s) >= 1200e3
    assert bitrate_before(recovery_s) <= 450e3
    assert bitrate_before(end_s) >= 1200e3
