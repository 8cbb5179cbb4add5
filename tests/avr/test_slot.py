import doctest
import subprocess
import sys

import numpy as np
import pytest

import steadycast.avr
from steadycast.avr import Convex, PiecewiseLinear, ProblemError, Smooth, TimeShare, Utility, optavr
from tests.avr import problems

KINDS = ["wn", "wn-e", "ladder", "smooth"]


def random_problem(seed, kind, fair):
    rng = np.random.default_rng(seed)
    viewers = int(rng.integers(1, 9))
    slot, utility = problems.Slot(rng, kind, viewers), problems.utility(rng, viewers, fair)
    return (
        slot,
        utility,
        rng.uniform(-20, 130, viewers),
        rng.uniform(1, 300, viewers),
        rng.uniform(1, 25, viewers),
    )


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("fair", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_cvxpy(oracle, kind, fair):
    for seed in range(8):
        slot, utility, m, v, r_min = random_problem(seed, kind, fair)
        ours = optavr(m, v, slot.constraint, utility, r_min=r_min)
        reward, price, value = oracle.best_slot(slot, utility, m, v, r_min)
        assert ours.feasible
        assert ours.value == pytest.approx(value, rel=1e-6, abs=1e-4)
        assert ours.reward == pytest.approx(reward, abs=0.05)
        assert ours.price == pytest.approx(price, rel=5e-3, abs=1e-2)


@pytest.mark.parametrize("fair", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_kkt_conditions_16_to_18_hold(kind, fair):
    floors = binding = 0
    for seed in range(60):
        slot, utility, m, v, r_min = random_problem(seed, kind, fair)
        c = slot.constraint
        found = optavr(m, v, c, utility, r_min=r_min)
        r, mu, gamma = found.reward, found.price, found.floor_price
        floor, top = r_min, 100 if kind == "smooth" else c.curves.qualities[:, -1]
        if kind == "ladder":
            floor = np.maximum(r_min, c.curves.qualities[:, 0])
        # At a ladder's corner c′ is anything between the slopes on either side.
        step = 1e-5
        left = (c.curves.rate(r) - c.curves.rate(r - step)) / step / c.peak
        right = (c.curves.rate(r + step) - c.curves.rate(r)) / step / c.peak
        left, right = np.where(r < floor + step, right, left), np.where(r > top - step, left, right)
        pull = utility.reward_slope(r) - 2 * utility.penalty_slope(v) * (r - m) + gamma - found.top_price
        slack = 1e-5 * (1 + np.abs(pull))
        assert (mu * left - slack <= pull).all() and (pull <= mu * right + slack).all()
        assert mu * c(r) == pytest.approx(0, abs=1e-6) and c(r) < 1e-9
        assert gamma * (r - floor) == pytest.approx(0, abs=1e-8) and (r >= floor).all()
        assert found.top_price * (top - r) == pytest.approx(0, abs=1e-8)
        assert mu >= 0 and (gamma >= 0).all()
        floors += (gamma > 0).sum()
        binding += mu > 0
    assert floors > 3 and binding > 20


@pytest.mark.parametrize("kind", KINDS)
def test_lemma_3_gives_the_derivatives_of_h(kind):
    for seed in range(10):
        slot, utility, m, v, r_min = random_problem(seed, kind, fair=True)

        def h(m, v, slot=slot, utility=utility, r_min=r_min):
            return optavr(m, v, slot.constraint, utility, r_min=r_min).value

        r = optavr(m, v, slot.constraint, utility, r_min=r_min).reward
        nudge = 1e-3 * np.eye(len(m))[0]
        by_m = 2 * (r - m) * utility.penalty_slope(v)
        by_v = utility.penalty_curvature(v) * (v - (r - m) ** 2)
        assert (h(m + nudge, v) - h(m - nudge, v)) / 2e-3 == pytest.approx(by_m[0], rel=1e-3, abs=1e-4)
        assert (h(m, v + nudge) - h(m, v - nudge)) / 2e-3 == pytest.approx(by_v[0], rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("with_gradient", [False, True])
def test_scipy_solves_a_general_constraint_as_the_price_search_does(with_gradient):
    for seed in range(10):
        slot, utility, m, v, r_min = random_problem(seed, "smooth", fair=True)
        c = slot.constraint
        gradient = (lambda r, c=c: c.curves.slope(r) / c.peak) if with_gradient else None
        general = optavr(m, v, Convex(c, c.viewers, 100, gradient), utility, r_min=r_min)
        special = optavr(m, v, c, utility, r_min=r_min)
        assert general.reward == pytest.approx(special.reward, abs=1e-2)
        assert general.price == pytest.approx(special.price, rel=1e-3, abs=1e-3)
        assert general.floor_price == pytest.approx(special.floor_price, rel=1e-2, abs=1e-3)


def test_a_constraint_that_does_not_separate():
    ball = Convex(lambda r: np.linalg.norm(r) - 5, viewers=2, r_max=10)
    found = optavr([5.5, 7.5], 0, ball, Utility(alpha=1, delta=0))
    assert found.reward == pytest.approx([3, 4], abs=1e-5)
    assert found.price == pytest.approx(10, rel=1e-4)


def test_an_infeasible_slot_gives_the_lowest_rungs_and_says_so():
    curves = PiecewiseLinear([1, 2], [[30, 60], [40, 50]])
    found = optavr(50, 100, TimeShare([1.5, 1.5], curves))
    assert not found.feasible
    assert found.reward.tolist() == [30, 40]
    assert found.floor_price.min() == pytest.approx(0, abs=1e-9) and np.isfinite(found.price)


@pytest.mark.parametrize(
    "constraint",
    [TimeShare([4, 4]), TimeShare([4, 4], Smooth.logarithmic(1, 1)), Convex(lambda r: r.sum() - 4, 2, 9)],
)
def test_an_r_min_that_does_not_fit_is_still_given(constraint):
    found = optavr(3, 1, constraint, r_min=3)
    assert not found.feasible
    assert found.reward.tolist() == [3, 3]


def test_a_ladder_that_cannot_reach_r_min_gives_its_best():
    found = optavr(50, 100, TimeShare([10], PiecewiseLinear([1, 2], [30, 60])), r_min=70)
    assert not found.feasible and found.reward.tolist() == [60]


def test_the_envelope_drops_falling_convex_and_missing_rungs():
    curves = PiecewiseLinear([4, 1, 2, 3, 5, 6], [80, 20, 25, np.nan, 70, 85])
    assert curves.rates.tolist() == [[1, 4, 6, 6, 6, 6]]
    assert curves.qualities.tolist() == [[20, 80, 85, 85, 85, 85]]


def test_a_single_rung_and_a_flat_ladder_are_solved():
    assert optavr(50, 9, TimeShare([2], PiecewiseLinear([1], [42]))).reward.tolist() == [42]
    flat = PiecewiseLinear([1, 2], [[70, 70], [20, 60]])
    assert optavr(60, 400, TimeShare(2.5, flat)).reward == pytest.approx([70, 40])


def test_units_of_rate_do_not_matter():
    rates, qualities = problems.ladders(np.random.default_rng(0), 5)
    small, large = (optavr(70, 50, TimeShare(6 * k, PiecewiseLinear(rates * k, qualities))) for k in (1, 1e9))
    assert small.reward == pytest.approx(large.reward)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Utility(alpha=0.4), "alpha"),
        (lambda: Utility(delta=0), "delta"),
        (lambda: Utility(beta=[1, 2], delta=[1, 2, 3]), "shape"),
        (lambda: TimeShare([1, 0]), "peak"),
        (lambda: TimeShare([1], reserved=2), "reserved"),
        (lambda: PiecewiseLinear([1, 2], [[np.nan, np.nan]]), "viewer 0"),
        (lambda: PiecewiseLinear([1, 2, 3], [[1, 2]]), "shape"),
        (lambda: optavr([1, 2, 3], 0, TimeShare([1, 2])), "m has shape"),
        (lambda: optavr(np.nan, 0, TimeShare([1])), "finite"),
        (lambda: optavr(1, -1, TimeShare([1])), "variance"),
        (lambda: optavr(1, 1, TimeShare([1]), Utility(fairness=1)), "raise r_min or shift"),
    ],
)
def test_a_bad_problem_is_refused_with_its_cause(build, message):
    with pytest.raises(ProblemError, match=message):
        build()


def test_the_package_example_runs():
    assert doctest.testmod(steadycast.avr) == (0, 3)


def test_the_controller_starts_without_scipy_or_matplotlib():
    code = "import sys, steadycast.control; print({'scipy', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
