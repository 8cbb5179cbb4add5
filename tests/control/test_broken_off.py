"""What the controller makes of a segment that the proxy broke off."""

import pytest

from steadycast.control import Controller
from tests.control.scene import RUNGS, Steady, fetch

FAST_BPS, SLOW_BPS = 2e7, 3e5


def after_a_drop(slowed_to_bps, busy_share=1.0):
    """The link falls at 2 s. Gives the rate believed at 3.2 s, and the bitrates chosen after the retry."""
    controller, curves = Controller(), Steady()
    viewer, sizes = controller.viewer(0, "a"), curves.shape.size_bytes
    for segment in range(4):
        fetch(controller, viewer, curves, segment, 0.5 * segment, 8 * sizes[-1] / FAST_BPS, rung=6)
        controller.tick(0.5 * segment + 0.5)
    transfer = controller.begin(2, viewer, sizes[-1], curves, 4, 6)
    transfer.slowed_to_bps = slowed_to_bps
    controller.abandoned(3.2, transfer, 1.2 * SLOW_BPS / 8, 1.2 * busy_share)
    believed_bps, now_s, chosen = controller.view(3.2, viewer).peak_bps, 3.3, []
    for segment in range(4, 8):
        controller.tick(now_s)
        rung = controller.choose(now_s, viewer, curves, segment, (0,) if segment == 4 else None).rung
        transfer = controller.begin(now_s, viewer, sizes[rung], curves, segment, rung)
        now_s += (took_s := 8 * sizes[rung] / SLOW_BPS)
        controller.delivered(now_s, transfer, took_s)
        chosen.append(RUNGS[rung].bitrate_bps)
    return believed_bps, chosen[1:]


def test_the_next_rungs_fit_the_link_that_was_too_slow():
    believed_bps, chosen = after_a_drop(SLOW_BPS)
    assert believed_bps == pytest.approx(SLOW_BPS, rel=0.01)
    assert max(chosen) < SLOW_BPS


def test_a_download_that_the_player_gave_up_leaves_the_estimate_its_memory():
    believed_bps, chosen = after_a_drop(0.0)
    assert believed_bps > 10 * SLOW_BPS
    assert chosen[0] >= 3 * SLOW_BPS


def test_waiting_for_the_origin_is_not_held_against_the_link():
    assert after_a_drop(SLOW_BPS, busy_share=0.1)[0] == pytest.approx(10 * SLOW_BPS, rel=0.01)
