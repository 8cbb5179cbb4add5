import itertools

import numpy as np
import pytest

from steadycast.quality.curves.curve import Curve, Rung, Source
from steadycast.replay import Download, Request
from steadycast.replay.baselines import BASELINES
from steadycast.replay.baselines.bba import BufferBased
from steadycast.replay.baselines.bola import Bola
from steadycast.replay.baselines.mpc import best_first_rung

RUNGS = tuple(Rung(str(kbps), kbps * 1e3) for kbps in (300, 750, 1200, 1850, 2850, 4300))
SIZES = tuple(rung.bitrate_bps / 2 for rung in RUNGS)
CURVE = Curve(4, SIZES, (30, 55, 70, 80, 88, 95), Source.TABLE)


def request(buffer_s, last_rung=None, segment=50, curve=CURVE):
    return Request(segment, buffer_s, 30, RUNGS, (curve,) * 5, last_rung)


def warmed(name, *mbps):
    policy = BASELINES[name]()
    for rate in mbps:
        policy.choose(request(20, 2))
        policy.delivered(Download(2, rate * 1e6 / 8, 1))
    return policy


@pytest.mark.parametrize("name", BASELINES)
def test_each_starts_low_and_reaches_the_top_on_a_fast_link(name):
    assert warmed(name).choose(request(0, segment=0)) == 0
    assert warmed(name, 50, 50).choose(request(26, 4)) == 5


def test_throughput_stays_under_the_harmonic_mean():
    assert warmed("throughput", 1, 9).choose(request(20)) == 2


def test_bba_climbs_the_cushion_above_the_reservoir():
    rungs = [BufferBased(5, 10).choose(request(level)) for level in (0, 5, 6.9, 7, 14.9, 15, 26)]
    assert rungs == [0, 0, 0, 1, 4, 5, 5]


def test_bola_rises_with_the_buffer_but_only_one_rung_past_the_throughput():
    rungs = [warmed("bola", 50).choose(request(level, 0)) for level in range(27)]
    assert rungs == sorted(rungs) and set(rungs) == set(range(6))
    assert warmed("bola", 0.8).choose(request(26, 0)) == 2


def test_bola_abandons_only_when_much_is_left_and_the_buffer_is_low():
    asked = request(25, 5)
    assert Bola().abandon(asked, Download(5, 0.1 * SIZES[5], 20), buffer_s=5) == 0
    assert Bola().abandon(asked, Download(5, 0.99 * SIZES[5], 20), buffer_s=5) is None
    assert Bola().abandon(asked, Download(5, 0.1 * SIZES[5], 0.5), buffer_s=24.5) is None


def test_dynamic_follows_throughput_on_a_low_buffer_and_bola_on_a_high_one():
    assert warmed("dynamic", 3.5).choose(request(8, 4)) == 4 > warmed("bola", 3.5).choose(request(8, 4))
    assert warmed("dynamic", 1.5).choose(request(26, 5)) == 5


def test_robustmpc_is_warier_after_an_error():
    assert warmed("robustmpc", 6, 1.2).choose(request(5, 2)) < warmed("robustmpc", 2, 2).choose(request(5, 2))


def test_robustmpc_vmaf_does_not_pay_for_a_rung_that_looks_worse():
    easy = Curve(4, SIZES, (90, 99, 98, 98, 98, 98), Source.TABLE)
    assert warmed("robustmpc-vmaf", 50).choose(request(20, 2, curve=easy)) == 1


def test_the_mpc_search_equals_playing_out_every_sequence():
    rng = np.random.default_rng(0)
    for _ in range(150):
        steps, count = rng.integers(1, 6), rng.integers(1, 5)
        qualities = np.sort(rng.uniform(0, 100, (steps, count)))
        download_s = np.sort(rng.uniform(0, 10, (steps, count)))
        buffer_s, last, weight = rng.uniform(0, 15), rng.uniform(0, 100), rng.choice([3, 30, 100])
        best = np.full(count, -np.inf)
        for sequence in itertools.product(range(count), repeat=steps):
            level, before, score = buffer_s, last, 0
            for t, k in enumerate(sequence):
                score += (
                    qualities[t, k]
                    - abs(qualities[t, k] - before)
                    - weight * max(download_s[t, k] - level, 0)
                )
                level, before = max(level - download_s[t, k], 0) + 4, qualities[t, k]
            best[sequence[0]] = max(best[sequence[0]], score)
        chosen = best_first_rung(qualities, download_s, [4] * steps, buffer_s, last, weight)
        assert best[chosen] == pytest.approx(best.max())
