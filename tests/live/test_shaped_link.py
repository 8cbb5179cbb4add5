"""The proxy behind `tc tbf`, between network namespaces."""

import asyncio
from collections import defaultdict
from statistics import fmean, median

import pytest

from steadycast.testbed.looping import received
from steadycast.testbed.viewer import Viewer
from tests.live.links import tc_link
from tests.live.stage import BITRATES_BPS, even_title, proxy_behind, url_for

DROP_S, RECOVERY_S, END_S = 6, 16, 28


def exact_link(rate_bps):
    """With the usual burst, a busy virtual machine's late timers take up to a sixth off the rate."""
    return tc_link("shared", [rate_bps], burst_s=0.03)


async def estimates(viewers, rate_bps, duration_s):
    """For each viewer, what the proxy said of it twice a second, after the first three seconds."""
    programmes, seen = {"even": even_title()}, defaultdict(list)
    async with exact_link(lambda time_s: rate_bps) as link, proxy_behind(link, programmes) as proxy:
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


async def drop_and_recovery():
    def rate_bps(time_s):
        return 450e3 if DROP_S <= time_s < RECOVERY_S else 3.5e6

    programmes = {"even": even_title()}
    async with exact_link(rate_bps) as link, proxy_behind(link, programmes) as proxy:
        viewer = Viewer(await url_for(link, proxy, 0, "even"), buffer_s=6)
        link.restart()
        return await viewer.watch(END_S)


@pytest.fixture(scope="module")
def seen():
    """The three scenes take real time and little CPU, so they play side by side."""

    async def play():
        async with tc_link("shared", [lambda time_s: 1e6]):
            pass  # skips, where namespaces are not allowed
        scenes = await asyncio.gather(estimates(1, 2e6, 8), estimates(4, 4e6, 24), drop_and_recovery())
        return dict(zip(("one", "four", "drop"), scenes, strict=True))

    return asyncio.run(play())


def test_one_viewers_throughput_is_estimated_within_10_percent(seen):
    (views,) = seen["one"]
    assert median(view["throughput_bps"] for view in views) == pytest.approx(2e6, rel=0.10)


def test_four_viewers_peak_rate_is_estimated_within_15_percent(seen):
    peaks_bps = [median(view["peak_bps"] for view in views) for views in seen["four"]]
    assert fmean(peaks_bps) == pytest.approx(4e6, rel=0.15)
    # One viewer's estimate also follows the share that TCP happens to give it, which is not quite a quarter.
    assert peaks_bps == pytest.approx([4e6] * 4, rel=0.4)
    assert fmean(view["throughput_bps"] for views in seen["four"] for view in views) < 3e6


def test_rungs_follow_a_drop_and_a_recovery(seen):
    def bitrate_before(time_s):
        last = [one for one in received(seen["drop"]) if time_s - 3 <= one.download.finished_s < time_s]
        return median(BITRATES_BPS[one.rung] for one in last)

    assert seen["drop"].errors == []
    assert bitrate_before(DROP_S) >= 1200e3
    # It must come down to what the link carries. After that it may spend spare buffer on the next rung up.
    during = [one for one in received(seen["drop"]) if DROP_S + 1 <= one.download.requested_s < RECOVERY_S]
    assert min(BITRATES_BPS[one.rung] for one in during) <= 450e3
    assert bitrate_before(RECOVERY_S) <= 600e3
    assert bitrate_before(END_S) >= 1200e3
