from dataclasses import replace
from types import SimpleNamespace

import pytest

from steadycast.demo.seats import compare, measure, totals
from steadycast.demo.summary import verdict
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.table import Ladder, Row, TableCurves
from steadycast.replay.measures import STALL_WEIGHT
from steadycast.testbed.viewing import Download, Playback, Stall

ROWS = tuple(Row(Rung(str(at), 1e5 * (at + 1)), (1000,) * 3, (vmaf,) * 3) for at, vmaf in enumerate((50, 80)))
CURVES = TableCurves(Ladder(ROWS, (2.0,) * 3))


def figures(rungs, position_s, stall_s=0):
    """Every URL names rung 1, and the proxy says which it sent."""
    downloads = [
        Download(f"/seg-1-{at + 1}.m4s", "video", str(rung), 2 * at, 1000, 0, 0, 0, 0)
        for at, rung in enumerate(rungs)
    ]
    playback = Playback(position_s=position_s, startup_s=0.1, downloads=downloads, stalls=[Stall(1, stall_s)])
    return measure(playback, CURVES)


def seat(label, found):
    return SimpleNamespace(label=label, figures=lambda: found)


def test_only_what_was_on_screen_counts_and_stalls_cost_what_they_do_in_replay():
    found = figures([0, 1, 0], position_s=3, stall_s=1)
    assert (found.quality, found.quality_mean, found.bitrate_bps) == (80, 60, 4000)
    assert found.quality_std == pytest.approx(200**0.5)
    assert found.qoe == pytest.approx(60 - 200**0.5 - STALL_WEIGHT * 25)
    assert figures([], position_s=0) is None


def test_the_sides_are_compared_on_the_same_viewers_and_a_loss_is_shown_as_one():
    good, poor = figures([1], 2), figures([0], 2)
    comparison = compare(
        {"without": [seat("a", good), seat("b", poor)], "with": [seat("a", poor), seat("b", None)]}
    )
    assert comparison == {"without": {"a": good}, "with": {"a": poor}}
    assert verdict(comparison) == "After 2 s, QoE is 80.0 without Steadycast and 50.0 with it: -30.0."
    assert verdict(compare({"without": [], "with": []})) == "No built-in viewer has a picture yet."
    both = totals({"a": replace(good, stall_s=1), "b": replace(poor, stall_s=2)})
    assert (both.qoe, both.worst_qoe, both.stall_s) == (65, 50, 3)
