"""What viewers get, over a simulated link."""

from statistics import pstdev

import pytest

from steadycast.control import Controller, ControlSettings, Mode, Prefixes, Report, UtilitySettings
from tests.control.scene import mean, watch

EASY, USUAL, HARD = 2.5e5, 8e5, 1.6e6


class Tampered(Controller):
    """Creates viewers with the options that `options(number)` gives, and lets viewer 0 lie."""

    def __init__(self, options=lambda number: {}, lie=None, **settings):
        super().__init__(ControlSettings(**settings))
        self._options, self._lie = options, lie

    def viewer(self, now_s, viewer_id, group_name):
        return super().viewer(now_s, viewer_id, **{"group_name": group_name} | self._options(int(viewer_id)))

    def report(self, now_s, viewer, report):
        super().report(now_s, viewer, self._lie if self._lie and viewer.id == "0" else report)


@pytest.mark.parametrize("policy", ["avr", "avr-paper"])
def test_hard_video_gets_more_bits_and_qualities_end_closer_than_with_an_equal_split(policy):
    easy, hard = watch([EASY, HARD], [(1, 1.6)], Tampered(policy=policy))
    assert mean(hard, "bitrate_bps") > 1.5 * mean(easy, "bitrate_bps")
    equal_split_gap = 95.9 - 39.3  # both at 0.8 Mbit/s
    assert mean(easy, "quality") - mean(hard, "quality") < 0.85 * equal_split_gap


def test_rungs_follow_a_link_that_drops_and_recovers():
    for session in watch([USUAL] * 2, [(60, 8), (60, 1.5), (90, 8)], duration_s=210):
        assert mean(session, "bitrate_bps", 20, 60) > 2.5e6
        assert mean(session, "bitrate_bps", 85, 120) < 0.9e6
        assert mean(session, "bitrate_bps", 160) > 2.3e6
        assert session.stall_s == 0


def test_a_stalled_viewer_gets_a_rung_that_fits_however_far_below_its_mean():
    [session] = watch(
        [USUAL], [(20, 6), (40, 0.45)], Tampered(beta=10), duration_s=60, buffer_s=6, first_rung=6
    )
    assert session.stalls <= 2 and mean(session, "rung", 5, 18) >= 3 and mean(session, "rung", 30) <= 1.5


def test_a_viewer_long_steady_on_a_low_rung_climbs_when_the_link_grows():
    [session] = watch([HARD], [(900, 0.62), (200, 20)], duration_s=1000)
    assert mean(session, "rung", 800, 900) < 2.5
    assert mean(session, "rung", 960) > 5.5


def test_an_ample_link_gives_the_top_rung_and_no_holds():
    for session in watch([EASY, HARD], [(1, 200)], duration_s=40):
        assert mean(session, "rung", 5) >= 5 and mean(session, "held_s", 0) == 0


@pytest.mark.parametrize("buffer_s", [4, 10, 60])
@pytest.mark.parametrize("cmcd", [True, False])
def test_any_buffer_size_uses_most_of_the_link_without_stalls(buffer_s, cmcd):
    sessions = watch([USUAL] * 3, [(1, 4)], buffer_s=buffer_s, cmcd=cmcd, duration_s=200)
    assert sum(mean(session, "bitrate_bps", 100) for session in sessions) > (2.2e6 if buffer_s < 5 else 2.9e6)
    assert sum(session.stall_s for session in sessions) < 0.5


@pytest.mark.parametrize("mbps", [4, 5, 6, 7])
def test_rounding_to_a_coarse_ladder_does_not_keep_buffers_low(mbps):
    sessions = watch([EASY, EASY, EASY, HARD, HARD], [(1, mbps)], duration_s=220)
    assert min(mean(session, "buffer_s", 160) for session in sessions) > 11


def test_holds_are_short_leave_buffer_and_can_be_turned_off():
    knees, link = [EASY, EASY, EASY, HARD, HARD], [(1, 5)]
    held = [record for session in watch(knees, link) for record in session.segments if record.held_s]
    assert len(held) > 20
    assert max(record.held_s for record in held) <= 4 + 1e-9
    assert min(record.buffer_s for record in held) > 10
    assert min(8 * record.size_bytes / (record.arrived_s - record.requested_s) for record in held) > 2.1e5
    for controller in (Tampered(max_hold_s=0), Tampered(lambda _: {"mode": Mode.HINTED})):
        assert not any(
            record.held_s for session in watch(knees, link, controller) for record in session.segments
        )


def test_the_reserved_share_is_left_free():
    sessions = watch([USUAL] * 4, [(1, 8)], Tampered(reserved_share=0.5))
    assert 2.4e6 < sum(mean(session, "bitrate_bps", 60) for session in sessions) < 4.2e6


def test_fairness_weight_and_r_min_favour_the_viewer_they_should():
    def quality(controller):
        return mean(watch([3e6, USUAL, USUAL], [(1, 3)], controller)[0], "quality")

    plain = quality(Tampered())
    assert quality(Tampered(fairness=3)) > plain + 3
    assert quality(Tampered(lambda n: {"utility": UtilitySettings(weight=1 if n else 3)})) > plain + 3
    assert quality(Tampered(r_min=40)) > 40 > plain


def test_a_larger_beta_is_steadier():
    def deviation(beta):
        [session] = watch([USUAL], [(16, 2.6), (16, 1.2)], Tampered(beta=beta), duration_s=300)
        return pstdev(record.quality for record in session.segments[30:])

    assert deviation(5) < 0.85 * deviation(0.05)


@pytest.mark.parametrize("lie", [Report(0.0, 1e3, starved=True), Report(3000.0, 1e11)])
def test_false_reports_gain_little(lie):
    honest, lying = (watch([USUAL] * 4, [(1, 4)], Tampered(lie=told)) for told in (None, lie))
    assert mean(lying[0], "bitrate_bps") < 2.4 * mean(honest[0], "bitrate_bps")  # under two rungs
    for before, after in zip(honest[1:], lying[1:], strict=True):
        assert mean(after, "quality") > mean(before, "quality") - 6
        assert not any(record.stall_s for record in after.segments[2:])


def test_one_viewer_on_a_hopeless_link_does_not_drag_the_others_down():
    hopeless, *others = watch([USUAL] * 4, [(1, 8)], first_mbps=0.15, link="cell")
    assert hopeless.stall_s > 20
    assert sum(mean(session, "bitrate_bps") for session in others) > 3.6e6
    assert not any(session.stall_s for session in others)


def test_a_client_with_many_streams_gains_a_bounded_share_and_one_address_for_all_costs_nothing():
    def rates_bps(client):
        controller = Tampered(lambda number: {"client": client(number)})
        return [mean(session, "bitrate_bps") for session in watch([USUAL] * 13, [(1, 9)], controller, 90)]

    *many, lone = rates_bps(lambda number: "many" if number < 12 else "lone")
    assert lone > 1.6 * sum(many) / 12
    assert rates_bps(lambda _: "127.0.0.1") == pytest.approx(rates_bps(str), rel=0.1)


def test_a_group_whose_viewers_have_links_of_their_own_is_found_out():
    def grouped(link, mbps):
        controller = Tampered(lambda _: {"group_name": "one"})
        sessions = watch([EASY, USUAL, USUAL, HARD], [(7, mbps), (5, 0.7 * mbps)], controller, link=link)
        return next(controller.groups()).basis == "given", mean(sessions[3], "bitrate_bps", 60)

    shared, hard_bps = grouped("separate", 2)
    assert not shared and hard_bps > 1.4e6
    assert grouped("shared", 6)[0]


def test_link_time_that_a_small_device_cannot_use_goes_to_the_others():
    class Capped(Controller):
        def choose(self, now_s, viewer, curves, segment, allowed):
            small = viewer.id != "0" and segment > 0
            return super().choose(now_s, viewer, curves, segment, (0, 1) if small else allowed)

    large, *small = watch([HARD] * 4, [(1, 4)], Capped())
    assert all(record.rung <= 1 for session in small for record in session.segments)
    assert mean(large, "bitrate_bps", 60) > 2.4e6 and not any(record.stall_s for record in large.segments[2:])


def test_nobody_is_held_for_a_viewer_on_another_link():
    controller = Controller(find_groups=Prefixes())
    sessions = watch([EASY, EASY, EASY, HARD, HARD], [(1, 1)], controller, link="separate", groups="auto")
    assert not any(record.held_s for session in sessions for record in session.segments)


def test_a_small_lasting_gain_is_taken_despite_the_cost_of_a_change():
    [session] = watch([USUAL], [(30, 2), (200, 5.5)], duration_s=200)
    assert mean(session, "rung", 120) == 6  # it is under three points better than rung 5


def test_nobody_is_held_while_a_found_groups_queue_has_drained():
    def held_s(queue_s):
        class Heard(Controller):
            def progress(self, now_s, transfer, acked_bytes, busy_s, rtt_s):
                group = transfer.viewer.group
                super().progress(now_s, transfer, acked_bytes, busy_s, rtt_s)
                group.queue_s, group.usual_queue_s = queue_s, 0.06

        controller = Heard(find_groups=Prefixes())
        sessions = watch([EASY, EASY, EASY, HARD, HARD], [(1, 5)], controller, groups="auto")
        return sum(record.held_s for session in sessions for record in session.segments)

    assert held_s(0.06) > 10 and held_s(0.01) == 0
