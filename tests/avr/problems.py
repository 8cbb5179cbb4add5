"""Random problems, and their direct statement in cvxpy, which shares no code with the solver."""

import cvxpy as cp
import numpy as np

from steadycast.avr import PiecewiseLinear, Smooth, TimeShare, Utility


def ladders(rng, viewers, rungs=9):
    """Rates and qualities like real ones: concave on the whole, but noisy enough to fall here and there."""
    rates = np.geomspace(0.235, 4.3, rungs) * rng.uniform(0.8, 1.2, (viewers, rungs))
    qualities = 95 * -np.expm1(-rates / rng.uniform(0.3, 1.5, (viewers, 1))) + rng.normal(0, 2, rates.shape)
    return rates, np.clip(qualities, 1, 100)


def utility(rng, viewers, fair):
    fairness = rng.choice([0, 0.5, 1, 2], viewers) * fair
    return Utility(
        fairness=fairness,
        shift=1.0,
        weight=rng.uniform(0.5, 2, viewers) * 40.0**fairness,
        beta=rng.uniform(0.3, 2, viewers),
        delta=rng.uniform(0.1, 2, viewers),
        alpha=rng.choice([0.5, 0.75, 1], viewers),
    )


class Slot:
    """A random constraint of one kind, with the raw numbers that it was made from."""

    def __init__(self, rng, kind, viewers):
        self.kind, self.viewers = kind, viewers
        self.reserved = 0.0 if kind == "wn" else rng.uniform(0, 0.3)
        self.peak = viewers * rng.uniform(0.7, 3, viewers) * (40 if kind.startswith("wn") else 1)
        curves = None
        if kind == "ladder":
            self.rates, self.qualities = ladders(rng, viewers)
            curves = PiecewiseLinear(self.rates, self.qualities)
        elif kind == "smooth":
            self.gain, self.knee = rng.uniform(15, 30, viewers), rng.uniform(0.03, 0.2, viewers)
            curves = Smooth.logarithmic(self.gain, self.knee)
        self.constraint = TimeShare(self.peak, curves, reserved=self.reserved)

    def limits(self, r):
        """The constraint on a cvxpy variable. A ladder is any mixture of its rungs."""
        extra, rate = [], r
        if self.kind == "ladder":
            mix = cp.Variable(self.rates.shape, nonneg=True)
            rate = cp.sum(cp.multiply(mix, self.rates), axis=1)
            lowest = self.qualities[np.arange(self.viewers), self.rates.argmin(axis=1)]
            extra = [
                cp.sum(mix, axis=1) == 1,
                r <= cp.sum(cp.multiply(mix, self.qualities), axis=1),
                r >= lowest,
            ]
        elif self.kind == "smooth":
            rate, extra = cp.multiply(self.knee, cp.exp(r / self.gain) - 1), [r <= 100]
        return [rate @ (1 / self.peak) <= 1 - self.reserved, *extra]


def reward_term(u, i, r):
    a, x = u.fairness[i], (r + 1.0) / 40
    shape = cp.log(x) + np.log(40) if a == 1 else cp.power(x, 1 - a) * 40 ** (1 - a) / (1 - a)
    return u.weight[i] * shape


def oracle_slot(slot, u, m, v, r_min):
    r = cp.Variable(slot.viewers)
    weight = u.beta * u.alpha * (v + u.delta) ** (u.alpha - 1)
    gain = sum(reward_term(u, i, r[i]) for i in range(slot.viewers)) - weight @ cp.square(r - m)
    limits = [*slot.limits(r), r >= r_min]
    value = cp.Problem(cp.Maximize(gain), limits).solve(solver=cp.CLARABEL)
    return (
        r.value,
        float(limits[0].dual_value),
        value + np.sum(weight * v - u.beta * (v + u.delta) ** u.alpha),
    )


def oracle_stationary(slots, pi, u, r_min):
    r = cp.Variable((len(slots), slots[0].viewers))
    gain = 0
    for i in range(slots[0].viewers):
        spread = cp.hstack([cp.multiply(np.sqrt(pi), r[:, i] - pi @ r[:, i]), np.sqrt(u.delta[i : i + 1])])
        gain += pi @ reward_term(u, i, r[:, i]) - u.beta[i] * cp.power(cp.norm(spread), 2 * u.alpha[i])
    limits = [limit for k, slot in enumerate(slots) for limit in slot.limits(r[k])]
    value = cp.Problem(cp.Maximize(gain), [*limits, r >= r_min]).solve(solver=cp.CLARABEL)
    return r.value, value


def path(rng, pi, length, stay):
    """A Markov chain with the stationary distribution π. With `stay` 0 its slots are independent."""
    states = rng.choice(len(pi), length, p=pi)
    for t in np.flatnonzero(rng.random(length - 1) < stay):
        states[t + 1] = states[t]
    return states
