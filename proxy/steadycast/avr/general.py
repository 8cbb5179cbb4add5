"""OPTAVR under a general convex constraint, through scipy."""

import numpy as np

from steadycast.avr.arrays import Floats, ProblemError
from steadycast.avr.constraints import Convex
from steadycast.avr.demand import Gain

# SLSQP leaves a reward within this share of its range of a bound that it means to be on.
_ON_BOUND = 1e-8
_FEASIBLE = 1e-7


def gradient(constraint: Convex, reward: Floats, floor: Floats, top: Floats) -> Floats:
    """c′(r). Differences stay within the bounds, since c need not exist outside them."""
    if constraint.gradient is not None:
        return np.asarray(constraint.gradient(reward), dtype=np.float64)
    slopes = np.zeros_like(reward)
    for i in np.flatnonzero(top > floor):
        low, high = reward.copy(), reward.copy()
        step = 1e-6 * (top[i] - floor[i])
        low[i], high[i] = max(reward[i] - step, floor[i]), min(reward[i] + step, top[i])
        slopes[i] = (constraint(high) - constraint(low)) / (high[i] - low[i])
    return slopes


def solve_convex(gain: Gain, constraint: Convex, floor: Floats, top: Floats) -> tuple[Floats, float, bool]:
    """r*, μ*, and whether the floors satisfy the constraint."""
    from scipy.optimize import NonlinearConstraint, minimize  # slow to import, and seldom needed

    if constraint(floor) > 0:
        cost = gradient(constraint, floor, floor, top)
        return floor, float(np.max(gain.slope(floor)[cost > 0] / cost[cost > 0], initial=0.0)), False

    # SLSQP's tolerances are absolute, so rewards, objective and constraint are all scaled to about 1.
    span = np.maximum(top - floor, 1e-12)
    size = float(np.abs(gain.slope((floor + top) / 2) * span).max() + (gain.w * span**2).max())
    room = max(-constraint(floor), 1e-9)

    def loss(x: Floats) -> tuple[float, Floats]:
        r = floor + span * x
        value = (gain.utility.reward(r) - gain.w * (r - gain.m) ** 2).sum()
        return -float(value) / size, -gain.slope(r) * span / size

    result = minimize(
        loss,
        np.zeros_like(floor),
        jac=True,
        method="SLSQP",
        bounds=[(0.0, 1.0)] * len(floor),
        constraints=NonlinearConstraint(
            lambda x: [constraint(floor + span * x) / room],
            -np.inf,
            0,
            jac=lambda x: gradient(constraint, floor + span * x, floor, top)[None] * span / room,
        ),
        options={"ftol": 1e-15, "maxiter": 1000},
    )
    x = np.asarray(result.x)
    low, high = x < _ON_BOUND, x > 1 - _ON_BOUND
    reward = np.where(low, floor, np.where(high, top, floor + span * x))

    # μ from (16): exactly where a reward is off its bounds, and else the least that the floors allow.
    slope, cost = gain.slope(reward), gradient(constraint, reward, floor, top)
    free, price = ~low & ~high & (cost != 0), 0.0
    if constraint(reward) > -_FEASIBLE * room:
        if free.any():
            price = max(float(slope[free] @ cost[free] / (cost[free] @ cost[free])), 0.0)
        else:
            price = float(np.max(slope[low & (cost > 0)] / cost[low & (cost > 0)], initial=0.0))
    # SLSQP often reports a failed line search at the optimum, so (16) itself is the test.
    excess = (slope - price * cost) * span / size
    residual = np.where(low, np.maximum(excess, 0), np.where(high, np.minimum(excess, 0), excess))
    if not (constraint(reward) <= _FEASIBLE * room and np.abs(residual).max() < 1e-3):
        raise ProblemError(f"scipy found no optimum ({result.message}): is c convex and differentiable?")
    return reward, price, True
