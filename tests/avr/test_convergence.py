"""The paper's claims about the long run."""

import numpy as np
import pytest

from steadycast.avr import AVR, Convex, ProblemError, TimeShare, Utility, objective, opt, optavr, optstat
from tests.avr import problems

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def world(seed, kind, fair=False, states=5, viewers=3):
    rng = np.random.default_rng(seed)
    slots = [problems.Slot(rng, kind, viewers) for _ in range(states)]
    return slots, rng.dirichlet(np.full(states, 4.0)), problems.utility(rng, viewers, fair)


@pytest.mark.parametrize(
    ("kind", "fair"), [("wn", False), ("wn-e", True), ("ladder", False), ("ladder", True), ("smooth", False)]
)
@pytest.mark.slow
def test_optstat_agrees_with_cvxpy_and_is_the_fixed_point_of_lemma_4(oracle, kind, fair):
    for seed in range(2):
        slots, pi, utility = world(seed, kind, fair)
        constraints = [slot.constraint for slot in slots]
        reward, value = oracle.best_stationary(slots, pi, utility, 2.0)
        ours = optstat(constraints, pi, utility, r_min=2.0)
        assert ours.value == pytest.approx(value, rel=1e-6)
        assert ours.reward == pytest.approx(reward, abs=0.1)

        m = pi @ reward
        v = pi @ (reward - m) ** 2
        again = np.array([optavr(m, v, c, utility, r_min=2.0).reward for c in constraints])
        assert again == pytest.approx(reward, abs=0.05)


def test_opt_agrees_with_cvxpy_when_slots_repeat(oracle):
    slots, _, utility = world(3, "ladder", states=8)
    sequence = [slots[k] for k in np.random.default_rng(0).integers(8, size=20)]
    reward, value = oracle.best_stationary(sequence, np.full(20, 1 / 20), utility, 0.0)
    ours = opt([slot.constraint for slot in sequence], utility)
    assert ours.value == pytest.approx(value, rel=1e-6)
    assert ours.reward == pytest.approx(reward, abs=0.1)
    assert objective(ours.reward, utility) == pytest.approx(ours.value)


def test_opt_takes_general_constraints():
    links = [TimeShare([6, 2]), TimeShare([2, 5])]
    general = opt(
        [Convex(link, 2, 10, lambda _, link=link: 1 / link.peak) for link in links], Utility(delta=1)
    )
    assert general.value == pytest.approx(opt(links, Utility(delta=1)).value, rel=1e-5)


def test_opt_gives_an_infeasible_slot_its_floors():
    best = opt([TimeShare([8, 8]), TimeShare([1, 1])], r_min=1)
    assert not best.feasible and best.reward[1] == pytest.approx([1, 1])


def test_probabilities_must_add_up():
    with pytest.raises(ProblemError, match="add up to 1"):
        optstat([TimeShare([1]), TimeShare([2])], [0.5, 0.6])


def test_the_updates_are_equations_14_and_15():
    avr = AVR(2, Utility(alpha=[0.5, 1]), m=1, v=7)
    first, second = avr.run([TimeShare([4, 3]), TimeShare([9, 2])])
    assert avr.m == pytest.approx((first + second) / 2)
    assert avr.v == pytest.approx([((first[0] - 1) ** 2 + (second[0] - first[0]) ** 2) / 2, 7])


@pytest.fixture(scope="module", params=[0.0, 0.8], ids=["independent", "markov"])
def long_run(request):
    slots, pi, _ = world(1, "ladder", states=8)
    # The step 1/t converges slowly where φ is nearly flat, as it is with a large β.
    constraints, utility = [slot.constraint for slot in slots], Utility(beta=0.3, delta=1)
    sequence = [constraints[k] for k in problems.path(np.random.default_rng(5), pi, 5000, request.param)]
    avr = AVR(3, utility, m=50, v=100)
    return avr, avr.run(sequence), sequence, optstat(constraints, pi, utility)


@pytest.mark.slow
def test_lemma_8_m_and_v_converge_to_optstats(long_run):
    avr, rewards, _, stationary = long_run
    assert abs(avr.m - stationary.mean).max() < abs(rewards[:25].mean(axis=0) - stationary.mean).max()
    assert stationary.variance.min() > 10
    assert avr.m == pytest.approx(stationary.mean, rel=0.025)
    assert np.sqrt(avr.v) == pytest.approx(np.sqrt(stationary.variance), rel=0.1)


def test_theorem_1_avr_is_feasible_and_its_gap_to_opt_shrinks(long_run):
    avr, rewards, sequence, _ = long_run
    assert max(c(r) for c, r in zip(sequence, rewards, strict=True)) < 1e-9
    gaps = [
        opt(sequence[:t], avr.utility).value - objective(rewards[:t], avr.utility) for t in (25, 350, 5000)
    ]
    assert gaps[0] > gaps[1] > gaps[2] > -1e-6
    assert gaps[2] < gaps[0] / 10
