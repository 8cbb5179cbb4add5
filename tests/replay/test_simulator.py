import doctest
from dataclasses import replace

import pytest

import steadycast.replay
from benchmarks.headline import as_pensieve
from steadycast.control import Controller
from steadycast.errors import SteadycastError
from steadycast.quality.curves.curve import Curve, Rung, Source
from steadycast.replay import POLICIES, Scenario, Title, Trace, replay
from steadycast.replay.simulator import simulate_proxied
from tests import needs

# Rung 0 is one Mbit in two seconds.
TITLE = Title("t", (Rung("a", 5e5), Rung("b", 2e6)), (Curve(2, (125e3, 500e3), (40, 80), Source.TABLE),))
SMALL = Scenario(viewers=4, runs=3, duration_s=160)


class Lowest:
    def choose(self, request):
        return 0

    def delivered(self, download):
        pass


def play(*traces, policy=Lowest, **options):
    """The sessions of one run, with a viewer for each list of (seconds, Mbit/s)."""
    links = [Trace.from_steps(str(steps[0][1]), [(s, 1e6 * mbps) for s, mbps in steps]) for steps in traces]
    plain = {"viewers": len(links), "scale": 1, "rtt_s": 0, "arrive_within_s": 0, "duration_s": 40, "runs": 1}
    scenario = Scenario(traces=links, titles=[TITLE], random_offsets=False, **(plain | options))
    return sorted(replay(scenario, {"p": policy}).sessions["p"][0], key=lambda session: session.trace)


def test_a_download_takes_its_bits_over_the_payload_rate_and_every_request_a_round_trip():
    [session] = play([(1, 2)], rtt_s=0.1, payload=0.5)
    assert [record.arrived_s for record in session.segments[:2]] == pytest.approx([1.3, 2.4])
    assert (session.startup_s, session.played_s, session.stall_s) == pytest.approx((1.3, 38.7, 0))


@pytest.mark.parametrize(
    ("link", "traces", "startups_s"),
    [
        ("separate", [[(1, 1)], [(1, 4)]], [1, 0.25]),
        ("cell", [[(1, 1)], [(1, 4)]], [1.25, 0.5]),
        ("shared", [[(1, 4)], [(1, 4)]], [0.5, 0.5]),
    ],
)
def test_links_share_their_time_among_those_downloading(link, traces, startups_s):
    assert [session.startup_s for session in play(*traces, link=link, segments=1)] == pytest.approx(
        startups_s
    )


def test_a_player_pays_for_each_rungs_init_segment_once():
    class Alternating(Lowest):
        def choose(self, request):
            return request.segment % 2

    [session] = play([(1, 4)], policy=Alternating, rtt_s=0.1, segments=4)
    taken_s = [record.arrived_s - record.requested_s for record in session.segments]
    assert taken_s == pytest.approx([0.45, 1.2, 0.35, 1.1])


def test_a_mixed_topology_shares_each_link_among_its_own_viewers_only():
    options = {"link": "mixed", "topology": (3, 1), "viewers": 4, "segments": 1}
    assert [session.startup_s for session in play([(1, 2)], **options)] == pytest.approx([0.5] * 4)
    plans = Scenario(link="mixed", rtt_spread=0.5).draw(0)
    assert [plan.link for plan in plans] == [0, 0, 0, 0, 1, 1, 2, 3]
    assert len({plan.trace.name for plan in plans}) == 4
    assert len({plan.rtt_s for plan in plans}) == 8 and all(0.04 <= plan.rtt_s <= 0.12 for plan in plans)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "mixed", "topology": (3, 1)}, "has 4 viewers, but viewers is 8"),
        ({"link": "mixed", "topology": (8, 0)}, "1 viewer or more"),
        ({"topology": (8,)}, "is for the link mixed"),
    ],
)
def test_a_topology_that_does_not_fit_is_refused(options, message):
    with pytest.raises(SteadycastError, match=message):
        Scenario(**options)


def test_a_short_trace_goes_on_with_the_nearest_of_its_own_set_and_the_user_is_told():
    rates_bps = {"a/1": 1e6, "a/9": 9e6, "a/2": 2e6, "b/1": 1.1e6}
    traces = [Trace.from_steps(name, [(5, rate_bps)] * 2) for name, rate_bps in rates_bps.items()]
    scenario = Scenario(traces=traces, link="separate", viewers=4, duration_s=30)
    [trace] = [plan.trace for plan in scenario.draw(0) if plan.trace.name == "a/1"]
    assert [trace.rate_at(time_s) for time_s in (5, 15, 25)] == [1e6, 2e6, 9e6]
    assert scenario.notes[0].startswith("4 of 4 traces are shorter") and len(scenario.notes) == 1
    assert "loops" in replace(scenario, duration_s=31).notes[1]
    assert "loops" in replace(scenario, traces=traces[:1]).notes[0]
    assert replace(scenario, duration_s=10).notes == ()


def test_a_full_player_waits_and_an_outage_stalls_it():
    [session] = play([(10, 10), (20, 0), (10, 10)], buffer_s=6)
    assert max(record.buffer_s for record in session.segments) == pytest.approx(5.9)
    # Segment 7 is asked for at 10.1 s, is due at 14.1 s, and arrives 0.1 s after the outage.
    assert (session.stalls, session.stall_s) == (1, pytest.approx(16))
    assert session.startup_s + session.played_s + session.stall_s == pytest.approx(40)


def test_a_stall_at_the_end_counts_but_the_end_of_the_title_does_not():
    assert play([(1.05, 1), (99, 0)])[0].stall_s == pytest.approx(37)
    [session] = play([(1, 1)], segments=3)
    assert (session.played_s, session.stall_s) == (6, 0)


def test_cross_traffic_takes_its_share_on_average():
    scenario = Scenario(
        traces=[Trace.from_steps("t", [(1, 1e6)])], viewers=1, duration_s=9000, cross_traffic=0.3
    )
    assert scenario.draw(0)[0].trace.mean_bps == pytest.approx(0.7e6, rel=0.05)


def test_viewers_who_leave_stop_downloading():
    scenario = replace(SMALL, runs=1, stay_s=40, arrive_within_s=60)
    plans = scenario.draw(0)
    assert min(plan.leave_s for plan in plans) < 100
    for plan, session in zip(plans, replay(scenario, ["avr"]).sessions["avr"][0], strict=True):
        assert (
            plan.arrive_s < session.segments[0].requested_s < session.segments[-1].arrived_s <= plan.leave_s
        )


def test_the_same_seed_gives_the_same_result_on_any_number_of_cores():
    scenario, policies = replace(SMALL, duration_s=60), ["avr", "bola"]
    first = replay(scenario, policies).sessions
    assert replay(scenario, policies, jobs=2).sessions == first
    assert replay(replace(scenario, seed=1), policies).sessions != first


@pytest.mark.parametrize("policy", [name for name in POLICIES if name != "optimum"])
def test_no_policy_sees_the_future(policy):
    def early(later_mbps):
        sessions = play([(20, 3), (99, later_mbps)], policy=policy, viewers=2, rtt_s=0.08)
        return [[record for record in session.segments if record.arrived_s < 20] for session in sessions]

    assert early(0.1) == early(50) != [[], []]


def test_a_policy_that_picks_no_rung_is_named():
    class Wild(Lowest):
        def choose(self, request):
            return -1

    with pytest.raises(SteadycastError, match="Wild chose -1"):
        play([(1, 1)], policy=Wild)


@pytest.mark.parametrize("link", ["cell", "shared", "separate"])
def test_avr_is_better_and_steadier_than_the_baselines_and_below_the_optimum(link):
    results = replay(replace(SMALL, link=link), ["avr", "bola", "dynamic", "robustmpc-vmaf", "optimum"])
    for baseline in ("bola", "dynamic", "robustmpc-vmaf"):
        assert results.difference("avr", baseline).mean > 2
        assert results.means("avr")["quality_std"] < 0.95 * results.means(baseline)["quality_std"]
        assert results.difference("avr", baseline, "startup_s").mean < 0.2
    for best, ours in zip(results.scores["optimum"], results.scores["avr"], strict=True):
        assert best["qoe"] > ours["qoe"]


def test_the_optimum_of_a_constant_link_is_the_curve_at_that_rate():
    [session] = play([(1, 1.25)], policy="optimum")
    assert [record.quality for record in session.segments] == pytest.approx([60] * 19, abs=0.01)


def test_knowing_less_of_quality_costs_qoe():
    exact, measured, prior = (
        replay(replace(SMALL, knowledge=knowledge, runs=1), ["avr"]).means("avr")["qoe"]
        for knowledge in ("exact", "measured", "prior")
    )
    assert exact > prior and measured not in (exact, prior)


@pytest.mark.parametrize("cmcd", [True, False])
def test_the_controllers_stall_time_is_what_players_saw(cmcd):
    trace = Trace.from_steps("t", [(50, 6e6), (40, 1e5), (50, 6e6)])
    scenario = replace(SMALL, traces=[trace], link="shared", scale=1, random_offsets=False, cmcd=cmcd)
    controller = Controller()
    sessions = simulate_proxied(scenario, scenario.draw(0), controller)
    for view in controller.viewers(160):
        session = sessions[int(view.id)]
        assert session.stall_s > 5
        assert view.stall_s == pytest.approx(session.stall_s, abs=0.5)
        assert view.buffer_reported == cmcd


def test_bba_matches_pensieves_own_model_within_3_percent():
    mean = as_pensieve(needs.data("traces/norway-cooked"), needs.data("videos/envivio"))
    assert (mean["bitrate_kbps"], mean["linear_qoe"]) == pytest.approx((1222, 0.68), rel=0.03)


def test_the_package_example_runs():
    assert doctest.testmod(steadycast.replay) == (0, 4)
