"""A modelled player with a buffer of 20 s, which is sent the richest rung under 80% of the estimate."""

import pytest

from steadycast.server.viewers.cadence import Cadence

RUNGS_BPS, DURATION_S, BUFFER_S = (2e5, 4e5, 8e5, 16e5, 32e5, 64e5), 2.0, 20.0


def play(link_bps, segments=120, pause_at=None):
    """Each segment's bitrate, and the time stalled."""
    cadence, now_s, buffer_s, stalled_s, sent = Cadence(), 0.0, 0.0, 0.0, []
    for segment in range(segments):
        guess_bps = cadence.asked(now_s, segment, DURATION_S) or 1e6
        sent.append(max((rung for rung in RUNGS_BPS if rung <= 0.8 * guess_bps), default=RUNGS_BPS[0]))
        cadence.answered(now_s, segment, int(sent[-1] * DURATION_S / 8))
        took_s = sent[-1] * DURATION_S / link_bps(segment)
        stalled_s += max(took_s - buffer_s, 0) if segment else 0
        buffer_s = max(buffer_s - took_s, 0) + DURATION_S
        now_s += took_s + max(buffer_s - BUFFER_S, 0) + 60 * (segment == pause_at)
        buffer_s = min(buffer_s, BUFFER_S)
    return sent, stalled_s


@pytest.mark.parametrize(("link_bps", "fits_bps"), [(6e5, 4e5), (25e5, 16e5), (1e8, 64e5)])
def test_it_finds_the_rung_that_a_steady_link_carries(link_bps, fits_bps):
    sent, stalled_s = play(lambda segment: link_bps)
    assert (sent[5], stalled_s) == (fits_bps, 0)
    assert fits_bps <= sum(sent[5:]) / len(sent[5:]) <= link_bps


def test_it_follows_a_link_down_and_up_again_behind_a_full_buffer():
    sent, stalled_s = play(lambda segment: 12e5 if 30 <= segment < 80 else 2e7)
    assert (sent[29], sent[31], sent[-1], stalled_s) == (64e5, 8e5, 64e5, 0)


def test_a_long_pause_is_not_a_slow_link():
    assert set(play(lambda segment: 2e7, pause_at=40)[0][5:]) == {64e5}
