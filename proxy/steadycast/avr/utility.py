"""The paper's U^R and U^V (section II, assumptions U.R and U.V)."""

import numpy as np
from numpy.typing import ArrayLike

from steadycast.avr.arrays import Floats, ProblemError, finite, per_viewer

_PARAMETERS = ("fairness", "shift", "weight", "beta", "delta", "alpha")


class Utility:
    """What viewers want. Each parameter is one number for all viewers, or one for each.

    U^R(r) = weight · U_fairness(r + shift), with the α-fair U of equation (2); fairness 0 is linear.
    U^V(v) = beta · (v + delta)^alpha, with alpha in [0.5, 1].

    The default is mean minus standard deviation: U^R(r) = r and U^V(v) = √(v + 0.01).
    """

    def __init__(
        self,
        *,
        fairness: ArrayLike = 0.0,
        shift: ArrayLike = 0.0,
        weight: ArrayLike = 1.0,
        beta: ArrayLike = 1.0,
        delta: ArrayLike = 0.01,
        alpha: ArrayLike = 0.5,
    ) -> None:
        self.fairness = finite("fairness", fairness)
        self.shift = finite("shift", shift)
        self.weight = finite("weight", weight)
        self.beta = finite("beta", beta)
        self.delta = finite("delta", delta)
        self.alpha = finite("alpha", alpha)
        sizes = {getattr(self, name).shape for name in _PARAMETERS} - {()}
        if len(sizes) > 1:
            raise ProblemError(f"the utility's parameters differ in shape: {sorted(sizes)}")
        for holds, rule in (
            (self.fairness >= 0, "fairness must be 0 or more"),
            (self.weight > 0, "weight must be above 0"),
            (self.beta > 0, "beta must be above 0"),
            ((self.alpha >= 0.5) & (self.alpha <= 1), "alpha must be between 0.5 and 1"),
            (
                (self.delta > 0) | ((self.delta == 0) & (self.alpha == 1)),
                "delta must be above 0, or 0 with alpha = 1",
            ),
        ):
            if not holds.all():
                raise ProblemError(rule)
        self.linear = not self.fairness.any()

    def check(self, lowest: Floats) -> None:
        """Raises unless there are parameters for these viewers, and U^R exists at their lowest rewards."""
        for name in _PARAMETERS:
            if getattr(self, name).ndim:
                per_viewer(name, getattr(self, name), len(lowest))
        if not self.linear and ((self.fairness > 0) & (lowest + self.shift <= 0)).any():
            raise ProblemError("an α-fair U^R needs r + shift above 0: raise r_min or shift")

    def tiled(self, times: int) -> "Utility":
        """The same viewers, repeated."""
        values = {name: getattr(self, name) for name in _PARAMETERS}
        return Utility(**{name: np.tile(x, times) if x.ndim else x for name, x in values.items()})

    def reward(self, r: Floats) -> Floats:
        """U^R(r)."""
        x = r + self.shift
        if self.linear:
            return self.weight * x
        logarithmic = self.fairness == 1
        power = np.where(logarithmic, 1.0, 1 - self.fairness)
        return self.weight * np.where(logarithmic, np.log(np.where(logarithmic, x, 1.0)), x**power / power)

    def reward_slope(self, r: Floats) -> Floats:
        """(U^R)′(r)."""
        if self.linear:
            return np.full(np.shape(r), self.weight)
        return self.weight * (r + self.shift) ** -self.fairness

    def reward_curvature(self, r: Floats) -> Floats:
        """(U^R)″(r)."""
        x = np.where(self.fairness > 0, r + self.shift, 1.0)
        return -self.weight * self.fairness * x ** (-self.fairness - 1)

    def penalty(self, v: Floats) -> Floats:
        """U^V(v)."""
        return self.beta * (v + self.delta) ** self.alpha

    def penalty_slope(self, v: Floats) -> Floats:
        """(U^V)′(v)."""
        # Written with the power α, which numpy takes far faster when it is 0.5 or 1.
        x = np.maximum(v + self.delta, 1e-100)
        return np.asarray(self.beta * self.alpha * x**self.alpha / x)

    def penalty_curvature(self, v: Floats) -> Floats:
        """(U^V)″(v)."""
        x = np.where(self.alpha < 1, v + self.delta, 1.0)
        return self.beta * self.alpha * (self.alpha - 1) * x ** (self.alpha - 2)
