"""One slot's constraint c(r) ≤ 0 (section II-A)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from steadycast.avr.arrays import Floats, ProblemError, finite, per_viewer
from steadycast.avr.curves import PiecewiseLinear, Smooth


class TimeShare:
    """Viewers share a link's time: Σ q_i⁻¹(r_i) / p_i ≤ 1 − f.

    `peak` is p, the rate that each viewer would get alone, and `reserved` is f.

    - Case WN: `TimeShare(peak)`. The reward is the rate.
    - Case WN-E: `TimeShare(peak, reserved=f)`.
    - Case WN-T: `TimeShare(peak, curves)`. The reward is the quality; `reserved` may be given too.
    """

    def __init__(
        self, peak: ArrayLike, curves: PiecewiseLinear | Smooth | None = None, *, reserved: float = 0.0
    ) -> None:
        self.peak = np.atleast_1d(finite("peak", peak))
        if isinstance(curves, PiecewiseLinear):
            self.peak = per_viewer("peak", peak, len(curves.rates))
        if self.peak.ndim != 1 or not self.peak.size or (self.peak <= 0).any():
            raise ProblemError("peak must be one rate above 0 for each viewer")
        if not 0 <= reserved <= 1:
            raise ProblemError(f"reserved must be from 0 to 1, not {reserved}")
        if curves is None:
            # q is the identity. Its end lies beyond any feasible rate, so that only the link can bind.
            line = np.outer(self.peak, [0.0, 2.0])
            curves = PiecewiseLinear(line, line)
        self.curves = curves
        self.reserved = reserved

    @property
    def viewers(self) -> int:
        return len(self.peak)

    def __call__(self, reward: Floats) -> float:
        """c(r)."""
        return float((self.curves.rate(reward) / self.peak).sum()) - (1 - self.reserved)


@dataclass(frozen=True, eq=False)
class Convex:
    """Any convex, differentiable c with c(r) ≤ 0, solved by scipy's SLSQP. It suits tens of viewers.

    Without `gradient`, finite differences stand in for it. `r_max` bounds every reward (assumption C.2).
    """

    function: Callable[[Floats], float]
    viewers: int
    r_max: ArrayLike
    gradient: Callable[[Floats], Floats] | None = None

    def __post_init__(self) -> None:
        if self.viewers < 1:
            raise ProblemError("a constraint needs at least one viewer")
        per_viewer("r_max", self.r_max, self.viewers)

    def __call__(self, reward: Floats) -> float:
        """c(r)."""
        return float(self.function(reward))


Constraint = TimeShare | Convex
