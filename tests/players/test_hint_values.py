"""The numbers in a hint: the CMSD cap, and the pace for a player that ignores it."""

from types import SimpleNamespace

import pytest

from steadycast.server.hinting import _pace_bps, cap_kbps
from steadycast.server.ladder import Spot
from steadycast.server.sessions import Binding


def ladder(audio_bps):
    rungs = [SimpleNamespace(bandwidth_bps=rate) for rate in (200_000, 280_000, 330_000, 3_000_000)]
    return SimpleNamespace(rungs=rungs, audio_bps=audio_bps)


@pytest.mark.parametrize("audio_bps", [(0, 0), (64_000, 64_000), (32_000, 96_000)])
@pytest.mark.parametrize("chosen", range(4))
def test_the_cap_admits_the_chosen_rung_and_no_higher_one(audio_bps, chosen):
    given = ladder(audio_bps)
    cap_bps = 1000 * cap_kbps(given, chosen)
    assert sum(rung.bandwidth_bps + audio_bps[0] <= cap_bps for rung in given.rungs) == chosen + 1


def test_the_cap_always_admits_the_lowest_rung_with_the_richest_audio():
    assert cap_kbps(ladder((32_000, 640_000)), 0) >= 840


@pytest.mark.parametrize(
    ("rung", "duration_s", "buffer_s", "takes_s"),
    [(1, 8, 30, 8 * 280 / 260), (3, 2, 30, 3), (3, 10, 30, 9), (3, 4, 6, 3), (3, 2, 3, None)],
    ids=["at-the-chosen-rate", "short-of-abandoning", "short-of-a-timeout", "half-the-buffer", "low-buffer"],
)
def test_a_player_that_stays_too_high_is_paced_within_safe_bounds(rung, duration_s, buffer_s, takes_s):
    binding = Binding(ladder((0, 0)), "viewer", allowed=(0, 1, 2, 3))
    size_bytes = binding.ladder.rungs[rung].bandwidth_bps * duration_s // 8
    decision = SimpleNamespace(rung=0, buffer_s=buffer_s)
    *patient, pace_bps = (_pace_bps(binding, Spot(rung), decision, size_bytes, duration_s) for _ in range(4))
    assert patient == [0, 0, 0]
    assert pace_bps == (pytest.approx(8 * size_bytes / takes_s) if takes_s else 0)
