"""What each viewer takes at a price μ, and the price at which they just fill the link.

With μ fixed, OPTAVR separates: viewer i maximises U^R(r) − w·(r − m)² − μ·share(r), where
w = (U^V)′(v) and share(r) = q⁻¹(r) / p. Its total falls as μ rises, so one search finds μ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from steadycast.avr.arrays import Floats
from steadycast.avr.curves import Pieces, Smooth
from steadycast.avr.roots import falling_root, falling_roots
from steadycast.avr.utility import Utility


@dataclass(frozen=True)
class Gain:
    """The terms of OPTAVR's objective that depend on r."""

    utility: Utility
    m: Floats
    w: Floats

    def slope(self, r: Floats) -> Floats:
        first = self.utility.weight if self.utility.linear else self.utility.reward_slope(r)
        return first - 2 * self.w * (r - self.m)

    def curvature(self, r: Floats) -> Floats:
        return self.utility.reward_curvature(r) - 2 * self.w


Excess = Callable[[float], tuple[float, float]]


class Demand(ABC):
    gain: Gain
    floor: Floats  # the lowest reward allowed
    top: Floats  # the highest reward possible
    floor_share: Floats
    floor_cost: Floats  # share′ just above the floor
    top_cost: Floats  # share′ just below the top
    choke_price: Floats  # from this price up, the viewer stays on its floor

    @abstractmethod
    def rewards(self, price: Floats | float) -> Floats: ...

    @abstractmethod
    def shares(self, price: Floats | float) -> tuple[Floats, Floats]:
        """Each viewer's share of the link's time, and its derivative in the price."""

    def excess_over(self, budget: float, tolerance: float) -> Excess:
        """All viewers' shares less a budget, and the derivative of that, as a function of one price.

        Within `tolerance` of 0 the search is over, and the derivative may be left out.
        """

        def excess(price: float) -> tuple[float, float]:
            share, slope = self.shares(price)
            return float(share.sum()) - budget, float(slope.sum())

        return excess


class LadderDemand(Demand):
    """Piecewise-linear curves. `per_rate` is 1/p: the share of the link's time that a unit of rate takes."""

    def __init__(self, gain: Gain, pieces: Pieces, per_rate: Floats, r_min: Floats | float) -> None:
        self._pieces = pieces = pieces.above(r_min)
        self.gain, self._per_rate = gain, per_rate
        self._last_tried: tuple[float, Floats] | None = None  # a price, and the fills at it
        self.floor, self.top = pieces.qualities[0], pieces.qualities[-1]
        self.floor_share = pieces.rates[0] * per_rate
        self.floor_cost, self.top_cost = pieces.first_slope * per_rate, pieces.last_slope * per_rate
        self.choke_price = np.maximum(gain.slope(self.floor), 0) * pieces.first_yield / per_rate
        if gain.utility.linear:
            softness = 0.5 / gain.w
            self._free_fill = (gain.m + gain.utility.weight * softness) - pieces.qualities[:-1]
            self._give = softness * per_rate
        else:
            self._corner_slope = gain.slope(pieces.qualities)

    def _fills(self, price: Floats | float) -> tuple[Floats, NDArray[np.bool_], Floats]:
        """How far the reward climbs along each piece, and the piece that it stops within, if any.

        The third value, times that piece's slope, is how fast the reward falls as the price rises.
        """
        pieces = self._pieces
        if self.gain.utility.linear:
            wanted = pieces.slope * (-price * self._give)
            wanted += self._free_fill
            fill = np.minimum(wanted, pieces.rise)
            np.maximum(fill, 0.0, out=fill)
            return fill, fill == wanted, self._give
        asked = pieces.slope * (price * self._per_rate)
        whole = self._corner_slope[1:] >= asked
        partial = (self._corner_slope[:-1] > asked) & ~whole
        fill = pieces.rise * whole
        start = self.floor + fill.sum(axis=0)
        target = (asked * partial).sum(axis=0)
        reward = falling_roots(
            lambda r: (self.gain.slope(r) - target, self.gain.curvature(r)),
            start,
            start + (pieces.rise * partial).sum(axis=0),
            start,
            1e-13 * (np.abs(target) + self.gain.w),
        )
        return fill + partial * (reward - start), partial, self._per_rate / -self.gain.curvature(reward)

    def rewards(self, price: Floats | float) -> Floats:
        tried = self._last_tried
        fill = tried[1] if tried and tried[0] is price else self._fills(price)[0]
        return np.asarray(self.floor + fill.sum(axis=0))

    def shares(self, price: Floats | float) -> tuple[Floats, Floats]:
        fill, partial, give = self._fills(price)
        return (
            self.floor_share + np.einsum("kn,kn->n", fill, self._pieces.slope) * self._per_rate,
            np.einsum("kn,kn->n", partial, self._pieces.slope_squared) * -(give * self._per_rate),
        )

    def excess_over(self, budget: float, tolerance: float) -> Excess:
        """The usual case, one link and a linear U^R, needs only flat sums and no new arrays."""
        if not self.gain.utility.linear:
            return super().excess_over(budget, tolerance)
        slope, rise, free_fill = self._pieces.slope, self._pieces.rise.ravel(), self._free_fill.ravel()
        block = np.empty((6, *slope.shape))
        # numpy is two or three times slower with a row or a scalar than with a whole array.
        block[0], block[1], block[5] = self._per_rate, self._give, 0.0
        cost, give, fall, wanted, fill, zero = block.reshape(6, -1)
        cost *= slope.ravel()
        give *= slope.ravel()
        np.multiply(cost, give, out=fall)
        spare, last_fill = budget - float(self.floor_share.sum()), block[4]

        def excess(price: float) -> tuple[float, float]:
            np.add(np.multiply(give, -price, out=wanted), free_fill, out=wanted)
            np.maximum(np.minimum(wanted, rise, out=fill), zero, out=fill)
            self._last_tried = price, last_fill
            value = float(fill.dot(cost)) - spare
            if abs(value) <= tolerance:
                return value, 0.0
            return value, -float(fall.dot(fill == wanted))

        return excess


class SmoothDemand(Demand):
    def __init__(self, gain: Gain, curves: Smooth, peak: Floats, r_min: Floats, top: Floats) -> None:
        self.gain, self._curves, self._peak = gain, curves, peak
        self.top = top
        self.floor = np.minimum(r_min, top)
        self.floor_share = curves.rate(self.floor) / peak
        self.floor_cost = curves.slope(self.floor) / peak
        self.top_cost = curves.slope(top) / peak
        # A curve that starts flat (q⁻¹′ = 0) never quite chokes; a very high price comes close enough.
        least_cost = np.maximum(self.floor_cost, 1e-12 * self.top_cost)
        self.choke_price = np.maximum(gain.slope(self.floor), 0) / least_cost
        self._last = gain.m

    def _excess(self, r: Floats, price: Floats | float) -> tuple[Floats, Floats]:
        """The left side of (16) without γ, and its slope. The slope only guides the search."""
        cost = self._curves.slope(r) / self._peak
        step = 1e-7 * np.maximum(self.top - self.floor, 1e-9)
        bend = (self._curves.slope(r + step) / self._peak - cost) / step
        return self.gain.slope(r) - price * cost, self.gain.curvature(r) - price * bend

    def rewards(self, price: Floats | float) -> Floats:
        low = np.where(self.gain.slope(self.top) >= price * self.top_cost, self.top, self.floor)
        high = np.where(self.gain.slope(self.floor) <= price * self.floor_cost, self.floor, self.top)
        self._last = falling_roots(
            lambda r: self._excess(r, price), low, high, self._last, 1e-13 * self.gain.w
        )
        return self._last

    def shares(self, price: Floats | float) -> tuple[Floats, Floats]:
        r = self.rewards(price)
        cost = self._curves.slope(r) / self._peak
        inside = (r > self.floor) & (r < self.top)
        return self._curves.rate(r) / self._peak, inside * cost**2 / self._excess(r, price)[1]


def _spending(demand: Demand) -> Floats:
    """On a logarithmic curve, a viewer spends about this much utility on link time at any price."""
    utility = demand.gain.utility
    slope = utility.weight if utility.linear else utility.reward_slope(demand.top)
    return (demand.top - demand.floor) * (slope / 8)


def clearing_price(demand: Demand, budget: float, guess: float, tolerance: float) -> tuple[float, bool]:
    """`clearing_prices` for one link, without numpy's cost for each call. A guess of 0 is none."""
    spare, choke = budget - float(demand.floor_share.sum()), float(demand.choke_price.max())
    excess = demand.excess_over(budget, tolerance * budget)
    if spare <= 0:
        return choke if excess(0.0)[0] > 0 else 0.0, spare >= -1e-12
    guess = guess or float(_spending(demand).sum()) / budget
    return falling_root(excess, choke, guess, tolerance * budget), True


def clearing_prices(
    demand: Demand,
    link: NDArray[np.intp],
    budgets: Floats,
    guess: Floats | None = None,
    tolerance: float = 1e-12,
) -> tuple[Floats, NDArray[np.bool_]]:
    """μ for several links at once, and whether each link's floors fit its budget.

    `link` gives each viewer's index in `budgets`, in rising order and with none left out.
    Where the floors do not fit, μ is the least price that keeps every viewer on its floor.
    """
    if len(budgets) == 1:
        price, fits = clearing_price(
            demand, float(budgets[0]), 0.0 if guess is None else float(guess[0]), tolerance
        )
        return np.array([price]), np.array([fits])
    starts = np.searchsorted(link, np.arange(len(budgets)))
    spare = budgets - np.add.reduceat(demand.floor_share, starts)
    choke = np.maximum.reduceat(demand.choke_price, starts)
    if guess is None or not guess.all():
        typical = np.add.reduceat(_spending(demand), starts) / np.maximum(budgets, 1e-9)
        guess = typical if guess is None else np.where(guess > 0, guess, typical)

    def excess(prices: Floats) -> tuple[Floats, Floats]:
        share, slope = demand.shares(prices[link])
        return np.add.reduceat(share, starts) - budgets, np.add.reduceat(slope, starts)

    high = np.where(excess(np.zeros_like(budgets))[0] <= 0, 0.0, choke)
    prices = falling_roots(excess, np.where(spare <= 0, high, 0.0), high, guess, tolerance * budgets)
    return prices, spare >= -1e-12
