"""OPTAVR(m, v, c): one slot's allocation, with the multipliers of its KKT conditions (16)–(18)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from steadycast.avr.arrays import Floats, ProblemError, per_viewer
from steadycast.avr.constraints import Constraint, Convex, TimeShare
from steadycast.avr.curves import PiecewiseLinear, pieces_of
from steadycast.avr.demand import Demand, Gain, LadderDemand, SmoothDemand, clearing_price
from steadycast.avr.general import gradient, solve_convex
from steadycast.avr.utility import Utility

# The link is filled to within this share of its time.
_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Allocation:
    """The solution of OPTAVR.

    A viewer's *floor* is r_min, or the quality of its lowest rung if that is higher. If the floors do not
    fit the constraint, everyone gets the floor anyway, `feasible` is False, and `price` is the least at
    which nobody would take more. A viewer whose best quality is under r_min gets that best quality, and
    `feasible` is False too.
    """

    reward: Floats  # r*
    price: float  # μ*, the multiplier of the constraint (12)
    floor_price: Floats  # γ*, the multipliers of the floors (13)
    top_price: Floats  # the multipliers of r ≤ the top of the curve; (16) gains this with a minus sign
    value: float  # h(m, v, c), which includes h₀(v)
    feasible: bool


def lowest_rewards(constraint: Constraint, r_min: Floats) -> Floats:
    if isinstance(constraint, Convex):
        return np.minimum(r_min, per_viewer("r_max", constraint.r_max, constraint.viewers))
    curves = constraint.curves
    if isinstance(curves, PiecewiseLinear):
        corners = pieces_of(curves).qualities
        return np.asarray(np.minimum(np.maximum(corners[0], r_min), corners[-1]))
    return np.minimum(r_min, per_viewer("top", curves.top, constraint.viewers))


def _demand(gain: Gain, constraint: TimeShare, r_min: Floats) -> Demand:
    curves = constraint.curves
    if isinstance(curves, PiecewiseLinear):
        return LadderDemand(gain, pieces_of(curves), 1 / constraint.peak, r_min)
    top = per_viewer("top", curves.top, constraint.viewers)
    demand = SmoothDemand(gain, curves, constraint.peak, r_min, top)
    if not (np.isfinite(demand.floor_share + demand.top_cost).all() and (demand.top_cost > 0).all()):
        raise ProblemError("a smooth curve's rate and slope must be finite and rising from r_min to top")
    return demand


def optavr(
    m: ArrayLike,
    v: ArrayLike,
    constraint: Constraint,
    utility: Utility | None = None,
    *,
    r_min: ArrayLike = 0.0,
) -> Allocation:
    """Maximises Σ U^R(r_i) − (U^V)′(v_i)·(r_i − m_i)² subject to c(r) ≤ 0 and r ≥ r_min.

    `m`, `v` and `r_min` are one number for all viewers, or one for each.
    """
    utility, viewers = utility or Utility(), constraint.viewers
    mean, variance = per_viewer("m", m, viewers), per_viewer("v", v, viewers)
    least = per_viewer("r_min", r_min, viewers)
    if np.count_nonzero(variance < 0):
        raise ProblemError("v is a variance, and must be 0 or more")
    floor = lowest_rewards(constraint, least)
    utility.check(floor)
    gain = Gain(utility, mean, utility.penalty_slope(variance))

    if isinstance(constraint, Convex):
        top = per_viewer("r_max", constraint.r_max, viewers)
        reward, price, fits = solve_convex(gain, constraint, floor, top)
        floor_cost = top_cost = gradient(constraint, reward, floor, top)
    else:
        demand = _demand(gain, constraint, least)
        price, fits = clearing_price(demand, float(1 - constraint.reserved), 0.0, _TOLERANCE)
        top, floor_cost, top_cost = demand.top, demand.floor_cost, demand.top_cost
        reward = np.minimum(demand.rewards(price), top) if fits else floor

    slope, near, zero = gain.slope(reward), 1e-12 * (top - floor), np.zeros(viewers)
    # U^V(v) = (U^V)′(v)·(v + δ)/α, which saves raising to a power again.
    spread = variance - (reward - mean) ** 2 - (variance + utility.delta) / utility.alpha
    value = utility.reward(reward).sum() + gain.w.dot(spread)
    return Allocation(
        reward,
        price,
        np.maximum(price * floor_cost - slope, zero) * (reward <= floor + near),
        np.maximum(slope - price * top_cost, zero) * (reward >= top - near),
        float(value),
        fits and not np.count_nonzero(floor < least),
    )
