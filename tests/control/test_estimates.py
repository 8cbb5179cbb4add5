"""Rates, buffers and stalls, as transcripts of events."""

import math
import random

import pytest

from steadycast.control import Controller, Report
from tests.control.scene import Listener, Steady, fetch


@pytest.fixture
def listener():
    return Listener()


@pytest.fixture
def controller(listener):
    return Controller(observer=listener)


@pytest.fixture
def full(controller):
    """A viewer whose player asks whenever it is down to 8 s. At 19 s it has had segments 0 to 13."""
    viewer, curves = controller.viewer(0, "a"), Steady()
    for segment in range(14):
        fetch(controller, viewer, curves, segment, max(0.5 * segment, 2 * segment - 7.5), 0.5)
    return viewer, curves


def test_the_peak_rate_is_what_a_viewer_would_get_alone(controller):
    viewers = [controller.viewer(0, name) for name in "abcd"]
    for transfer in [controller.begin(0, viewer, 250_000) for viewer in viewers]:
        controller.delivered(2, transfer, busy_s=2)
    view = controller.view(2, viewers[0])
    assert (view.throughput_bps, view.peak_bps) == pytest.approx((1e6, 4e6), rel=1e-3)


@pytest.mark.parametrize("busy_known", [True, False])
def test_a_slow_origin_is_not_a_slow_link(controller, busy_known):
    viewer = controller.viewer(0, "a")
    transfer = controller.begin(0, viewer, 400_000)
    for k in range(1, 4):
        controller.progress(k / 2, transfer, k * 100_000, k / 20 if busy_known else None)
    controller.delivered(2, transfer, busy_s=0.2)
    assert controller.view(2, viewer).peak_bps == pytest.approx(16e6, rel=0.01)


def test_transfers_that_mostly_wait_for_an_encoder_do_not_inflate_the_peak_rate(controller):
    viewers = [controller.viewer(0, name) for name in "abcdefgh"]
    for start_s in range(0, 40, 2):
        for transfer in [controller.begin(start_s, viewer, 25_000) for viewer in viewers]:
            controller.delivered(start_s + 2, transfer, busy_s=0.02)
    assert controller.view(40, viewers[0]).peak_bps == pytest.approx(10e6, rel=0.1)


def test_a_collapse_is_seen_before_the_transfer_ends(controller, full):
    viewer, _ = full
    before = controller.view(19, viewer).throughput_bps
    transfer = controller.begin(19, viewer, 1e6)
    for k in range(1, 7):
        controller.progress(19 + k / 2, transfer, 1000 * k, k / 2)
    assert controller.view(22, viewer).throughput_bps < before / 10


def test_the_round_trip_is_not_link_time_and_zero_busy_time_is_finite(controller):
    first, second = controller.viewer(0, "a"), controller.viewer(0, "b")
    controller.delivered(0.3, controller.begin(0, first, 100_000), 0.3, rtt_s=0.1)
    controller.delivered(1, controller.begin(1, second, 100_000), 0.0)
    assert controller.view(1, first).peak_bps == pytest.approx(4e6, rel=1e-3)
    assert 1e8 < controller.view(1, second).peak_bps < math.inf


def test_without_a_measurement_the_players_throughput_is_believed_within_bounds(controller):
    def claim(name, now_s, bps):
        viewer = controller.viewer(now_s, name)
        controller.report(now_s, viewer, Report(throughput_bps=bps))
        controller.delivered(now_s, controller.begin(now_s, viewer, 1e5), None)
        return controller.view(now_s, viewer).peak_bps

    assert claim("a", 0, 7e6) == pytest.approx(7e6, rel=1e-3)
    controller.delivered(2, controller.begin(1, controller.viewer(1, "b"), 125_000), 1.0)
    assert claim("c", 3, 1e10) == pytest.approx(2e6, rel=1e-3)


def test_the_buffer_and_its_ceiling_are_inferred(controller, listener, full):
    view = controller.view(19, full[0])
    assert (view.buffer_s, view.buffer_ceiling_s, view.buffer_reported) == (9.5, 8, False)
    assert listener.heard["started"] == [0.5] and view.stall_s == 0


def test_a_late_segment_is_a_stall(controller, listener, full):
    fetch(controller, *full, 14, 20.5, 11)
    assert (listener.heard["stall"], sum(listener.heard["stalled"])) == ([False], 3)
    assert controller.view(31.5, full[0]).stall_percent == pytest.approx(100 * 3 / 31)


def test_a_stall_lasts_through_an_abandoned_download_and_its_retry(controller, full):
    viewer, curves = full
    controller.abandoned(30, controller.begin(20.5, viewer, 1e6, curves, 14, 6), 1000, 9.5)
    fetch(controller, viewer, curves, 14, 30.1, 1.9)
    view = controller.view(32, viewer)
    assert (view.stalls, view.stall_s) == (1, pytest.approx(3.5, abs=0.15))


def test_a_report_shows_that_a_stall_ended_later_than_the_last_acknowledgement(controller, listener, full):
    fetch(controller, *full, 14, 20.5, 11)
    controller.report(32.5, full[0], Report(buffer_s=2.0))  # a second on, and nothing has been played
    assert sum(listener.heard["stalled"]) == controller.view(32.5, full[0]).stall_s == 4
    controller.report(33, full[0], Report(buffer_s=30.0))
    assert sum(listener.heard["stalled"]) == 4


def test_a_retry_with_a_stale_report_and_a_late_hang_up_do_not_end_a_stall(controller, full):
    viewer, curves = full
    controller.report(20.5, viewer, Report(buffer_s=8.0))
    first = controller.begin(20.5, viewer, 1e6, curves, 14, 6)
    controller.report(30, viewer, Report(buffer_s=8.0))
    retry = controller.begin(30, viewer, 1e5, curves, 14, 0)
    controller.abandoned(31, first, 1000, 10.5)
    controller.delivered(34, retry, 4)
    assert controller.view(34, viewer).stall_s == pytest.approx(5.5)


def test_a_pause_is_no_stall_and_keeps_the_buffer(controller, full):
    assert controller.view(50, full[0]).paused
    decision = fetch(controller, *full, 14, 50, 1)
    view = controller.view(51, full[0])
    assert (decision.buffer_s, view.stall_s, view.paused) == (8, 0, False)


def test_the_sure_buffer_takes_no_wait_for_a_pause_until_the_player_reports(controller, full):
    """dash.js waits as if paused when it reaches the top rung, where it may want less buffer."""
    viewer = full[0]
    decisions = [fetch(controller, *full, 14 + k, 24.5 + 2 * k, 0.5) for k in range(3)]
    assert [(one.buffer_s, one.sure_buffer_s) for one in decisions] == [(8, 4)] * 3
    controller.report(30.5, viewer, Report(7))
    assert fetch(controller, *full, 17, 30.5, 0.5).sure_buffer_s == 7


def test_a_player_that_fetches_in_bursts_does_not_pile_up_imagined_buffer(controller):
    viewer, curves, segment = controller.viewer(0, "a"), Steady(), 0
    for start_s, count in ((0, 15), (20, 10), (40, 10), (60, 10)):
        for k in range(count):
            fetch(controller, viewer, curves, segment, start_s + k / 10, 0.1)
            segment += 1
    assert controller.view(61, viewer).buffer_s == pytest.approx(90 - 60.9)


def test_one_hiccup_does_not_pass_for_the_ceiling(controller):
    viewer, curves = controller.viewer(0, "a"), Steady()
    for segment in range(8):
        fetch(controller, viewer, curves, segment, segment / 2 + (segment > 1), 0.5)
    assert controller.view(5, viewer).buffer_ceiling_s is None


@pytest.mark.parametrize("segment", [2, 500, 10**15])
def test_a_seek_empties_the_buffer_and_is_no_stall(controller, full, segment):
    assert fetch(controller, *full, segment, 20, 3).buffer_s == 0
    view = controller.view(23, full[0])
    assert (view.buffer_s, view.stall_s, view.startup_s) == (2, 0, 0.5)


@pytest.mark.parametrize("reports", [False, True])
@pytest.mark.parametrize("seed", range(25))
def test_parallel_requests_in_any_order_are_no_seek(controller, seed, reports):
    viewer, curves, shuffler = controller.viewer(0, "a"), Steady(), random.Random(seed)
    for start_s, burst in ((0, range(8)), (0.1, range(8, 16))):
        transfers = []
        for segment in shuffler.sample(burst, len(burst)):
            if reports:
                controller.report(start_s, viewer, Report(buffer_s=2.0 * burst[0]))
            controller.choose(start_s, viewer, curves, segment)
            transfers.append(controller.begin(start_s, viewer, 1e4, curves, segment, 0))
        for transfer in shuffler.sample(transfers, len(transfers)):
            controller.delivered(start_s + 0.1, transfer, 0.1)
    view = controller.view(0.2, viewer)
    assert (view.segments, view.buffer_s, view.stalls) == (16, pytest.approx(31.9), 0)


def test_a_seek_back_to_what_a_seek_passed_over_empties_the_buffer_again(controller, full):
    assert fetch(controller, *full, 24, 20, 0.5).buffer_s == 0
    assert fetch(controller, *full, 18, 23, 0.5).buffer_s == 0
    assert controller.view(23.5, full[0]).buffer_s == 2


def test_a_repeated_segment_counts_once(controller, full):
    fetch(controller, *full, 13, 19, 0.5)
    view = controller.view(19.5, full[0])
    assert (view.buffer_s, view.segments) == (9, 14)


@pytest.mark.parametrize("first", [0, 7000])
def test_a_new_period_plays_on(controller, full, first):
    fetch(controller, full[0], Steady(), first, 20.5, 0.5)
    view = controller.view(21, full[0])
    assert (view.buffer_s, view.segments) == (9.5, 15)


def test_a_report_overrides_inference_unless_it_is_nonsense(controller, listener, full):
    viewer, _ = full
    for nonsense in (math.nan, -1, math.inf):
        controller.report(19, viewer, Report(nonsense, nonsense))
    assert controller.view(19, viewer).buffer_s == 9.5
    controller.report(19, viewer, Report(buffer_s=1, starved=True))
    fetch(controller, *full, 14, 19, 3)
    assert (listener.heard["stall"], sum(listener.heard["stalled"])) == ([True, True], 2)
    controller.report(22, viewer, Report(buffer_s=2, starved=True))
    assert controller.view(22, viewer).stalls == 2


def test_doubt_comes_back_with_the_buffer_after_a_false_seek(controller, full):
    paused = fetch(controller, *full, 14, 60, 0.5)
    doubt_s = paused.buffer_s - paused.sure_buffer_s
    assert doubt_s > 5
    assert controller.choose(60.6, *full, 19).buffer_s == 0
    restored = controller.choose(60.7, *full, 15)
    assert restored.buffer_s > paused.buffer_s
    assert restored.buffer_s - restored.sure_buffer_s == pytest.approx(doubt_s)


@pytest.mark.parametrize(("allowed", "ceiling_s"), [((0,), pytest.approx(1.4)), ((0, 1, 2), None)])
def test_the_wait_for_another_init_segment_does_not_show_a_full_buffer(controller, allowed, ceiling_s):
    viewer, curves = controller.viewer(0, "a"), Steady()
    controller.choose(0, viewer, curves, 0, (0,))
    controller.delivered(1, controller.begin(0, viewer, 5e4, curves, 0, 0), 1)
    controller.choose(1.6, viewer, curves, 1, allowed)
    assert controller.view(1.6, viewer).buffer_ceiling_s == ceiling_s


@pytest.mark.parametrize(("busy_s", "mbps"), [(0.5, 12.4), (2.0, 1.47)])
def test_a_first_segment_in_slow_start_shows_a_faster_link_than_it_seems(controller, busy_s, mbps):
    viewer = controller.viewer(0, "a")
    controller.delivered(busy_s, controller.begin(0, viewer, 350_000, Steady(), 0, 3), busy_s, 0.1)
    assert controller.view(busy_s, viewer).throughput_bps == pytest.approx(1e6 * mbps, rel=0.01)
