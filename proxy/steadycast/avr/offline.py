"""The offline optimum OPT(T) (section III) and the stationary optimum OPTSTAT (section IV).

OPT(T) is OPTSTAT with the slots' own frequencies as π. Both are found by maximising E[h(m, v, C)] over m
and v: since U^V is concave, that maximum equals the optimum of φ, and Lemma 3 gives the gradient. So there
are 2N unknowns however long T is.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from steadycast.avr.arrays import Floats, ProblemError, finite, per_viewer
from steadycast.avr.constraints import Constraint, TimeShare
from steadycast.avr.curves import Pieces, PiecewiseLinear
from steadycast.avr.demand import Gain, LadderDemand, clearing_prices
from steadycast.avr.slot import lowest_rewards, optavr
from steadycast.avr.utility import Utility

# Given m and v: every slot's rewards, prices and feasibility.
_Solver = Callable[[Floats, Floats], tuple[Floats, Floats, bool]]

_MAX_RESTARTS = 8


@dataclass(frozen=True, eq=False)
class Optimum:
    """A slot whose floors do not fit gives everyone the floor, as in OPTAVR, and makes `feasible` False."""

    reward: Floats  # one row for each constraint, in the order given
    price: Floats  # μ of (6) for each; the μ^π of (9) is this times π
    mean: Floats  # m^T or m^π
    variance: Floats
    value: float  # φ_T or φ_π
    feasible: bool


def objective(
    rewards: ArrayLike, utility: Utility | None = None, probabilities: ArrayLike | None = None
) -> float:
    """φ_T of rewards with one row a slot, or φ_π if the rows have probabilities."""
    utility, table = utility or Utility(), finite("rewards", rewards)
    if table.ndim != 2 or not table.size:
        raise ProblemError("rewards must have shape (slots, viewers)")
    utility.check(table.min(axis=0))
    weights = _weights(probabilities, len(table))
    variance = weights @ (table - weights @ table) ** 2
    return float((weights @ utility.reward(table) - utility.penalty(variance)).sum())


def opt(
    constraints: Sequence[Constraint], utility: Utility | None = None, *, r_min: ArrayLike = 0.0
) -> Optimum:
    """OPT(T): the best allocation with all T slots known. Repeats of one constraint object cost nothing."""
    counts = Counter(constraints)
    best = optstat(
        list(counts), [count / len(constraints) for count in counts.values()], utility, r_min=r_min
    )
    place = {constraint: index for index, constraint in enumerate(counts)}
    rows = [place[constraint] for constraint in constraints]
    return Optimum(best.reward[rows], best.price[rows], best.mean, best.variance, best.value, best.feasible)


def optstat(
    constraints: Sequence[Constraint],
    probabilities: ArrayLike,
    utility: Utility | None = None,
    *,
    r_min: ArrayLike = 0.0,
) -> Optimum:
    """OPTSTAT: the best allocation for each constraint, when they occur with the probabilities π."""
    from scipy.optimize import minimize  # slow to import, and not needed online

    if len({constraint.viewers for constraint in constraints}) != 1:
        raise ProblemError("give at least one constraint, and the same number of viewers in each")
    utility, viewers = utility or Utility(), constraints[0].viewers
    weights, least = _weights(probabilities, len(constraints)), per_viewer("r_min", r_min, viewers)
    utility.check(np.min([lowest_rewards(constraint, least) for constraint in constraints], axis=0))
    solve = _ladder_solver(constraints, utility, least) or _slot_solver(constraints, utility, least)

    def moments(rewards: Floats) -> tuple[Floats, Floats]:
        mean = weights @ rewards
        return mean, weights @ (rewards - mean) ** 2

    # The search is over m and s = √(v + δ), in which h is concave, in units of the rewards' size.
    m, v = moments(solve(np.zeros(viewers), np.full(viewers, 1e24))[0])
    unit = float(np.abs(m).max() + np.sqrt(v.max())) or 1.0
    offset = np.maximum(np.broadcast_to(utility.delta, viewers), (1e-9 * unit) ** 2)

    def unpack(x: Floats) -> tuple[Floats, Floats]:
        return unit * x[:viewers], np.maximum((unit * x[viewers:]) ** 2 - offset, 0)

    def loss(x: Floats) -> tuple[float, Floats]:
        m, v = unpack(x)
        rewards, w = solve(m, v)[0], utility.penalty_slope(v)
        slack = v - weights @ (rewards - m) ** 2
        value = weights @ utility.reward(rewards) - utility.penalty(v) + w * slack
        by_m = 2 * w * (weights @ rewards - m)
        by_s = utility.penalty_curvature(v) * slack * 2 * unit * x[viewers:]
        return -float(value.sum()), -unit * np.concatenate([by_m, by_s])

    bounds = [(None, None)] * viewers + [(low, None) for low in np.sqrt(offset) / unit]
    value = -np.inf
    for _ in range(_MAX_RESTARTS):
        start = np.concatenate([m, np.sqrt(v + offset)]) / unit
        found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-15)
        rewards, prices, feasible = solve(*unpack(found.x))
        m, v = moments(rewards)
        before, value = value, objective(rewards, utility, weights)
        if value - before <= 1e-11 * abs(value):
            break
    return Optimum(rewards, prices, m, v, value, feasible)


def _weights(probabilities: ArrayLike | None, count: int) -> Floats:
    weights = np.full(count, 1 / count) if probabilities is None else finite("probabilities", probabilities)
    if weights.shape != (count,) or weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
        raise ProblemError(f"probabilities must be {count} numbers of 0 or more that add up to 1")
    return weights / float(weights.sum())


def _slot_solver(constraints: Sequence[Constraint], utility: Utility, r_min: Floats) -> _Solver:
    def solve(m: Floats, v: Floats) -> tuple[Floats, Floats, bool]:
        slots = [optavr(m, v, constraint, utility, r_min=r_min) for constraint in constraints]
        rewards, prices = np.array([slot.reward for slot in slots]), np.array([slot.price for slot in slots])
        return rewards, prices, all(slot.feasible for slot in slots)

    return solve


def _ladder_solver(constraints: Sequence[Constraint], utility: Utility, r_min: Floats) -> _Solver | None:
    """Solves all slots in one vectorised search, if all their curves are piecewise linear."""
    ladders = [
        (constraint.curves.qualities.T, constraint.curves.rates.T / constraint.peak, 1 - constraint.reserved)
        for constraint in constraints
        if isinstance(constraint, TimeShare) and isinstance(constraint.curves, PiecewiseLinear)
    ]
    if len(ladders) < len(constraints):
        return None
    slots, viewers = len(ladders), len(r_min)
    corners = np.arange(max(len(quality) for quality, _, _ in ladders))
    qualities = np.hstack([quality.take(corners, axis=0, mode="clip") for quality, _, _ in ladders])
    shares = np.hstack([share.take(corners, axis=0, mode="clip") for _, share, _ in ladders])
    pieces, per_share = Pieces(shares, qualities), np.ones(slots * viewers)
    budgets = np.array([budget for _, _, budget in ladders])
    slot, floors, repeated = np.repeat(np.arange(slots), viewers), np.tile(r_min, slots), utility.tiled(slots)

    def solve(m: Floats, v: Floats) -> tuple[Floats, Floats, bool]:
        gain = Gain(repeated, np.tile(m, slots), np.tile(utility.penalty_slope(v), slots))
        demand = LadderDemand(gain, pieces, per_share, floors)
        prices, fits = clearing_prices(demand, slot, budgets)
        rewards = demand.rewards(prices[slot]).reshape(slots, viewers)
        return rewards, prices, bool(fits.all() and (demand.floor >= floors).all())

    return solve
