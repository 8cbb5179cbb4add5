import math
import weakref

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from steadycast.avr import PiecewiseLinear, TimeShare, Utility, optavr
from steadycast.control import Controller, ControlSettings, Mode, Reason, Report
from steadycast.quality.curves.curve import Source
from tests.control.scene import RUNGS, Listener, Steady, curve, fetch


def test_the_papers_price_is_optavrs_multiplier():
    controller = Controller(ControlSettings(policy="avr-paper", reserved_share=0.2))
    titles = [Steady(curve(4e5)), Steady(curve(1.5e6))]
    viewers = [controller.viewer(0, name) for name in "ab"]
    for step in range(8):
        fetch(controller, viewers[step % 2], titles[step % 2], step // 2, step, 1, rung=2 + step % 3)
    controller.tick(8)
    seen = [controller.choose(8, viewer, title, 4) for viewer, title in zip(viewers, titles, strict=True)]
    ladders = PiecewiseLinear([rung.bitrate_bps for rung in RUNGS], [title.shape.quality for title in titles])
    link = TimeShare([decision.peak_bps for decision in seen], ladders, reserved=0.2)
    expected = optavr([d.mean for d in seen], [d.variance for d in seen], link, Utility(delta=1))
    assert seen[0].price == pytest.approx(expected.price, rel=0.02) and expected.price > 0
    assert seen[0].mean == pytest.approx(controller.view(8, viewers[0]).quality_mean)


def test_only_allowed_rungs_are_chosen():
    controller, curves = Controller(), Steady()
    viewer = controller.viewer(0, "a")
    assert controller.choose(0, viewer, curves, 0).reason is Reason.START
    assert controller.choose(0, viewer, curves, 0, (5, 6)).rung == 5
    fetch(controller, viewer, curves, 0, 0, 0.001)
    decision = controller.choose(0.01, viewer, curves, 1, (0, 2))
    assert (decision.rung, decision.reason) == (2, Reason.BEST)


def test_m_and_v_move_to_the_scale_of_better_curves():
    controller, curves = Controller(), Steady(curve(3e5, Source.PRIOR))
    viewer = controller.viewer(0, "a")
    for segment in range(40):
        fetch(controller, viewer, curves, segment, 2 * segment, 1, rung=3)
    curves.become(curve(2e6, Source.MEASURED))
    decision = controller.choose(80, viewer, curves, 40)
    assert decision.mean == pytest.approx(curves.shape.quality[3])
    assert decision.variance < 1 and decision.source is Source.MEASURED


def test_audio_and_observed_viewers_count_as_load():
    def price(other):
        controller, curves = Controller(), Steady()
        viewer, observed = controller.viewer(0, "a"), controller.viewer(0, "b", mode=Mode.OBSERVED)
        for segment in range(10):
            now_s = 2 * segment
            fetch(controller, viewer, curves, segment, now_s, 1, rung=3)
            if other == "audio":
                controller.delivered(now_s + 2, controller.begin(now_s + 1, viewer, 250_000), 1)
            elif other == "observed":
                controller.delivered(
                    now_s + 2, controller.begin(now_s + 1, observed, 250_000, curves, segment, 3), 1
                )
            controller.tick(now_s + 2)
        assert [view.segments for view in controller.viewers(20)] == [10] * (1 + (other == "observed"))
        return next(controller.groups()).price

    assert min(price("audio"), price("observed")) > 1.2 * price(None)


def test_idle_viewers_and_empty_groups_are_forgotten_with_their_curves():
    listener, curves = Listener(), Steady()
    controller = Controller(ControlSettings(idle_s=10), listener)
    fetch(controller, controller.viewer(0, "a", "g"), curves, 0, 0, 1)
    controller.viewer(0, "only read the MPD", "h")
    controller.tick(2)
    assert [group.name for group in controller.groups()] == ["g"]
    shape = weakref.ref(curves.shape)
    del curves
    controller.tick(12)
    assert (len(controller), list(controller.groups()), listener.heard["left"]) == (0, [], ["a"])
    assert shape() is None and controller.next_due_s() == math.inf


@pytest.mark.parametrize("groups", [1, 60])
def test_a_tick_does_bounded_work_and_the_rest_follows(groups):
    listener, curves = Listener(), Steady()
    controller = Controller(observer=listener)
    for k in range(60):
        fetch(controller, controller.viewer(0, str(k), str(k % groups)), curves, 0, 0, 1)
    solved = [controller.tick(2, work=100) for _ in range(12)]
    assert solved[0] < groups and sum(solved) == groups
    assert sum(viewers for _, viewers in listener.heard["solved"]) == 60


def test_settings_are_checked_and_described():
    assert all(field.description for field in ControlSettings.model_fields.values())
    for bad in ({"alpha": 0.2}, {"delta": 0}, {"beta": math.nan}, {"max_hold_s": 9}, {"gamma": 1}):
        with pytest.raises(ValidationError):
            ControlSettings(**bad)


EVENT = st.tuples(
    st.sampled_from(
        ["choose", "begin", "audio", "progress", "delivered", "abandoned", "report", "tick", "leave"]
    ),
    st.sampled_from([0, 0, 0.001, 0.3, 2, 1000]),
    st.integers(0, 2),
    st.integers(0, 6),
    st.sampled_from([0, 1e-9, 0.5, 30, 1e7]),
)


@settings(max_examples=40)
@given(
    st.sampled_from(["avr", "avr-paper", "avr-solo"]), st.sampled_from([0, 1]), st.lists(EVENT, min_size=25)
)
def test_any_order_of_events_gives_sound_decisions_and_views(policy, fairness, events):
    controller = Controller(ControlSettings(policy=policy, fairness=fairness, r_min=30 * fairness))
    now_s, transfers, titles = 0.0, [], [Steady(), Steady(curve(2e6))]
    for kind, wait_s, who, k, amount in events:
        now_s += wait_s
        viewer, curves = controller.viewer(now_s, str(who), client="c"), titles[k == 6]
        if kind == "choose":
            decision = controller.choose(now_s, viewer, curves, k)
            assert 0 <= decision.rung < 7 and 0 <= decision.hold_s <= decision.buffer_s
            assert 0 <= decision.price < math.inf
        elif kind in ("begin", "audio"):
            transfers.append(
                controller.begin(now_s, viewer, 1e5, *((curves, k, k) if kind == "begin" else ()))
            )
        elif kind == "report":
            controller.report(now_s, viewer, Report(amount, amount, k == 1, k == 2))
        elif kind == "tick":
            controller.tick(now_s, work=5 + 20 * k)
        elif kind == "leave":
            controller.leave(now_s, viewer)
        elif transfers:
            transfer, busy_s = transfers[-1 - k % len(transfers)], amount if k else None
            getattr(controller, kind)(now_s, transfer, *([] if kind == "delivered" else [1e4 * k]), busy_s)
    for view in (*controller.viewers(now_s), *controller.groups()):
        assert all(math.isfinite(value) for value in view if isinstance(value, float))


@pytest.mark.parametrize(
    ("allowed", "initial_bps", "rung"), [(None, 2e6, 3), ((0,), 2e6, 0), (None, 6e6, 5), (None, 1e5, 0)]
)
def test_a_first_segment_is_no_more_than_the_player_would_start_with(allowed, initial_bps, rung):
    controller = Controller(ControlSettings(initial_bps=initial_bps))
    assert controller.choose(0, controller.viewer(0, "a"), Steady(), 0, allowed).rung == rung


@pytest.mark.parametrize(
    ("ceilings", "planned"),
    [([0, 0, 0], None), ([6, 2], 6), ([6, 2, 2], 2), ([6, 2, 6, 2], 6), ([2, 2, 2, 4], 4)],
)
def test_plans_follow_a_lasting_ceiling_and_not_a_players_hard_moment(ceilings, planned):
    controller, curves = Controller(), Steady()
    viewer = controller.viewer(0, "a")
    for segment, ceiling in enumerate(ceilings):
        rung = controller.choose(2 * segment, viewer, curves, segment, tuple(range(ceiling + 1))).rung
        assert rung <= ceiling
        controller.delivered(
            2 * segment + 1.9, controller.begin(2 * segment, viewer, 1e5, curves, segment, rung), 1
        )
    assert (viewer.allowed and viewer.allowed[-1]) == planned


def test_a_price_from_the_first_moment_of_slow_start_does_not_outlast_the_first_segment():
    controller, curves = Controller(), Steady()
    viewer = controller.viewer(0, "a")
    controller.choose(0, viewer, curves, 0)
    transfer = controller.begin(0, viewer, 250_000, curves, 0, 3)
    controller.progress(0.25, transfer, 3000, 0.25)
    controller.tick(0.3)
    assert next(controller.groups()).price > 0
    controller.delivered(0.4, transfer, 0.4)
    decision = controller.choose(0.4, viewer, curves, 1)
    assert decision.price == 0 and decision.rung >= 3
