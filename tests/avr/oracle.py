"""The problems stated directly in cvxpy, which shares no code with the solver."""

import cvxpy as cp
import numpy as np


def limits_of(slot, r):
    """The slot's constraint on a cvxpy variable. A ladder is any mixture of its rungs."""
    extra, rate = [], r
    if slot.kind == "ladder":
        mix = cp.Variable(slot.rates.shape, nonneg=True)
        rate = cp.sum(cp.multiply(mix, slot.rates), axis=1)
        lowest = slot.qualities[np.arange(slot.viewers), slot.rates.argmin(axis=1)]
        extra = [
            cp.sum(mix, axis=1) == 1,
            r <= cp.sum(cp.multiply(mix, slot.qualities), axis=1),
            r >= lowest,
        ]
    elif slot.kind == "smooth":
        rate, extra = cp.multiply(slot.knee, cp.exp(r / slot.gain) - 1), [r <= 100]
    return [rate @ (1 / slot.peak) <= 1 - slot.reserved, *extra]


def reward_term(u, i, r):
    a, x = u.fairness[i], (r + 1.0) / 40
    shape = cp.log(x) + np.log(40) if a == 1 else cp.power(x, 1 - a) * 40 ** (1 - a) / (1 - a)
    return u.weight[i] * shape


def best_slot(slot, u, m, v, r_min):
    r = cp.Variable(slot.viewers)
    weight = u.beta * u.alpha * (v + u.delta) ** (u.alpha - 1)
    gain = sum(reward_term(u, i, r[i]) for i in range(slot.viewers)) - weight @ cp.square(r - m)
    limits = [*limits_of(slot, r), r >= r_min]
    value = cp.Problem(cp.Maximize(gain), limits).solve(solver=cp.CLARABEL)
    return (
        r.value,
        float(limits[0].dual_value),
        value + np.sum(weight * v - u.beta * (v + u.delta) ** u.alpha),
    )


def best_stationary(slots, pi, u, r_min):
    r = cp.Variable((len(slots), slots[0].viewers))
    gain = 0
    for i in range(slots[0].viewers):
        spread = cp.hstack([cp.multiply(np.sqrt(pi), r[:, i] - pi @ r[:, i]), np.sqrt(u.delta[i : i + 1])])
        gain += pi @ reward_term(u, i, r[:, i]) - u.beta[i] * cp.power(cp.norm(spread), 2 * u.alpha[i])
    limits = [limit for k, slot in enumerate(slots) for limit in limits_of(slot, r[k])]
    value = cp.Problem(cp.Maximize(gain), [*limits, r >= r_min]).solve(solver=cp.CLARABEL)
    return r.value, value
