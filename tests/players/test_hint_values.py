"""The numbers in a hint: the CMSD cap, and the pace for a player that ignores it."""

from types import SimpleNamespace

import pytest

from steadycast.server.handlers.hinted_segment import cap_kbps
from steadycast.server.viewers.pacing import Pacer


def ladder(audio_bps):
    rungs = [SimpleNamespace(bandwidth_bps=rate) for rate in (200_000, 280_000, 330_000, 3_000_000)]
    return SimpleNamespace(rungs=rungs, audio_bps=audio_bps)


def paces(asked, size_bytes, duration_s, buffer_s):
    """What each request gets while the lowest rung is chosen."""
    pacer, given = Pacer(), []
    for now_s, rung in enumerate(asked, 1):
        pacer.saw(now_s, rung, 0)
        given.append(pacer.pace_bps(now_s, 200_000, size_bytes, duration_s, buffer_s))
    return given


@pytest.mark.parametrize("audio_bps", [(0, 0), (64_000, 64_000), (32_000, 96_000)])
@pytest.mark.parametrize("chosen", range(4))
def test_the_cap_admits_the_chosen_rung_and_no_higher_one(audio_bps, chosen):
    given = ladder(audio_bps)
    cap_bps = 1000 * cap_kbps(given, chosen)
    assert sum(rung.bandwidth_bps + audio_bps[0] <= cap_bps for rung in given.rungs) == chosen + 1


def test_the_cap_always_admits_the_lowest_rung_with_the_richest_audio():
    assert cap_kbps(ladder((32_000, 640_000)), 0) >= 840


@pytest.mark.parametrize(
    ("rate_bps", "duration_s", "buffer_s", "takes_s"),
    [
        pytest.param(280_000, 8, 30, 8 * 280 / 260, id="at-the-chosen-rate"),
        pytest.param(3_000_000, 2, 30, 3, id="short-of-abandoning"),
        pytest.param(3_000_000, 10, 30, 9, id="short-of-a-timeout"),
        pytest.param(3_000_000, 4, 6, 3, id="half-the-buffer"),
        pytest.param(3_000_000, 2, 3.5, 1.5, id="easing-off"),
        pytest.param(3_000_000, 2, 2, None, id="at-the-reserve"),
    ],
)
def test_a_player_that_stays_too_high_is_paced_within_safe_bounds(rate_bps, duration_s, buffer_s, takes_s):
    size_bytes = rate_bps * duration_s // 8
    *patient, pace_bps = paces([3] * 4, size_bytes, duration_s, buffer_s)
    assert patient == [0, 0, 0]
    assert pace_bps == (pytest.approx(8 * size_bytes / takes_s) if takes_s else 0)


def test_a_player_that_will_not_come_down_is_not_kept_on_a_drained_buffer():
    assert [bool(pace) for pace in paces([3] * 40 + [0, 3, 3, 3, 3], 750_000, 2, 4)] == (
        [False] * 3 + [True] * 20 + [False] * 22
    )


@pytest.mark.parametrize(
    ("asked", "buffer_s"),
    [([3] * 15 + [2] * 15 + [1] * 15, 4), ([3] * 45, 30), ([3] * 4 + [0] * 41, 4)],
    ids=["coming-down", "deep-buffer", "at-the-chosen-rung"],
)
def test_pacing_goes_on_while_it_works_or_does_no_harm(asked, buffer_s):
    assert all(paces(asked, 750_000, 2, buffer_s)[3:])
