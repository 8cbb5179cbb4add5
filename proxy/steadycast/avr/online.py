"""The online algorithm AVR (section V)."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from steadycast.avr.arrays import Floats, per_viewer
from steadycast.avr.constraints import Constraint
from steadycast.avr.slot import Allocation, optavr
from steadycast.avr.utility import Utility


class AVR:
    """Allocates slot by slot, knowing only the present constraint.

    `m` and `v` start at any values (AVR.0) and then track each viewer's mean and variance; `t` counts slots.
    """

    def __init__(
        self,
        viewers: int,
        utility: Utility | None = None,
        *,
        r_min: ArrayLike = 0.0,
        m: ArrayLike = 0.0,
        v: ArrayLike = 0.0,
    ) -> None:
        self.utility = utility or Utility()
        self.r_min = per_viewer("r_min", r_min, viewers)
        self.m = per_viewer("m", m, viewers)
        self.v = per_viewer("v", v, viewers)
        self.t = 0

    def step(self, constraint: Constraint) -> Allocation:
        """AVR.1 and AVR.2: solves OPTAVR, then applies (14) and (15) with the step 1/(t+1)."""
        allocation = optavr(self.m, self.v, constraint, self.utility, r_min=self.r_min)
        self.t += 1
        error = allocation.reward - self.m
        self.m = self.m + error / self.t
        self.v = np.where(self.utility.alpha < 1, self.v + (error**2 - self.v) / self.t, self.v)
        return allocation

    def run(self, constraints: Iterable[Constraint]) -> Floats:
        """The rewards of many steps, one row a slot."""
        return np.array([self.step(constraint).reward for constraint in constraints]).reshape(-1, len(self.m))
