"""Random problems."""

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


def path(rng, pi, length, stay):
    """A Markov chain with the stationary distribution π. With `stay` 0 its slots are independent."""
    states = rng.choice(len(pi), length, p=pi)
    for t in np.flatnonzero(rng.random(length - 1) < stay):
        states[t + 1] = states[t]
    return states
