"""Rate-quality curves: the paper's q_i, held as the convex inverse q_i⁻¹."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from steadycast.avr.arrays import Floats, ProblemError, finite, floats


def envelope(rates: Floats, qualities: Floats) -> tuple[Floats, Floats]:
    """The corners of each row's increasing concave envelope; the last corner repeats to fill the row.

    Rungs may come in any order. One whose rate or quality is nan is left out.
    """
    missing = np.isnan(rates) | np.isnan(qualities)
    rates = np.where(missing, np.inf, rates)
    qualities = np.where(missing, -np.inf, qualities)
    rows = np.arange(len(rates))
    cheapest = rates == rates.min(axis=1, keepdims=True)
    corner = np.where(cheapest, qualities, -np.inf).argmax(axis=1)
    corners = [corner]
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(rates.shape[1] - 1):
            gain = qualities - qualities[rows, corner, None]
            slope = np.where(gain > 0, gain / (rates - rates[rows, corner, None]), 0.0)
            steepest = slope.argmax(axis=1)
            corner = np.where(slope[rows, steepest] > 0, steepest, corner)
            corners.append(corner)
    index = np.stack(corners, axis=1)
    return rates[rows[:, None], index], qualities[rows[:, None], index]


class Pieces:
    """The straight pieces of envelopes. Corners come as one *column* a viewer, which sums fastest."""

    def __init__(self, rates: Floats, qualities: Floats) -> None:
        if len(qualities) == 1:
            rates, qualities = np.repeat(rates, 2, axis=0), np.repeat(qualities, 2, axis=0)
        self.rates, self.qualities = rates, qualities
        self.rise = qualities[1:] - qualities[:-1]
        self.slope = (rates[1:] - rates[:-1]) / np.maximum(self.rise, 1e-200)  # q⁻¹′, or 0 with no rise
        self.slope_squared = self.slope * self.slope
        self.last_slope = self.slope.max(axis=0)
        self.first_slope = np.where(self.rise > 0, self.slope, self.last_slope).min(axis=0)
        self.first_yield = 1 / np.where(self.first_slope > 0, self.first_slope, np.inf)  # q′ at the floor

    def rate(self, quality: Floats) -> Floats:
        filled = np.clip(quality - self.qualities[:-1], 0, self.rise)
        return np.asarray(self.rates[0] + (filled * self.slope).sum(axis=0))

    def above(self, r_min: Floats | float) -> "Pieces":
        """Without what lies under r_min. A ladder that does not reach it keeps its top."""
        if not np.count_nonzero(self.qualities[0] < r_min):
            return self
        floor = np.minimum(np.maximum(self.qualities[0], r_min), self.qualities[-1])
        cut = self.qualities <= floor
        return Pieces(np.where(cut, self.rate(floor), self.rates), np.where(cut, floor, self.qualities))


class PiecewiseLinear:
    """Ladders: one row of rungs for each viewer, joined by their increasing concave envelope.

    `rates` may be a single row for all. Rungs may be in any order, and quality may fall along a
    ladder. Pad a short ladder, or leave a rung out, with nan. The attributes hold the envelope's corners.
    """

    def __init__(self, rates: ArrayLike, qualities: ArrayLike) -> None:
        quality = np.atleast_2d(floats("qualities", qualities))
        rate = floats("rates", rates)
        if quality.ndim != 2 or not quality.size or rate.shape not in (quality.shape, quality.shape[1:]):
            raise ProblemError(
                f"rates {rate.shape} and qualities {quality.shape} must both have shape (viewers, rungs)"
            )
        rate = np.broadcast_to(rate, quality.shape)
        if np.isinf(rate).any() or np.isinf(quality).any() or (rate < 0).any():
            raise ProblemError("rates must be 0 or more, and neither rates nor qualities may be infinite")
        empty = np.isnan(rate + quality).all(axis=1)
        if empty.any():
            raise ProblemError(f"viewer {empty.argmax()} has no rung with both a rate and a quality")
        self.rates, self.qualities = envelope(rate, quality)
        self._pieces = Pieces(np.ascontiguousarray(self.rates.T), np.ascontiguousarray(self.qualities.T))

    def rate(self, quality: Floats) -> Floats:
        """q⁻¹: the rate that each viewer needs for a quality within its ladder."""
        return self._pieces.rate(quality)


def pieces_of(curves: PiecewiseLinear) -> Pieces:
    """For the solvers. It is a function so that it stays out of the class's public interface."""
    return curves._pieces


@dataclass(frozen=True)
class Smooth:
    """Differentiable curves, given by their inverses.

    `rate` is q⁻¹ and `slope` is its derivative. Each takes and returns one number for each viewer.
    `rate` must be convex and increasing up to the quality `top`, the paper's r_max.
    """

    rate: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    top: ArrayLike = 100.0

    @classmethod
    def logarithmic(cls, gain: ArrayLike, knee: ArrayLike, top: ArrayLike = 100.0) -> "Smooth":
        """q(w) = gain · ln(1 + w / knee)."""
        a, b = finite("gain", gain), finite("knee", knee)
        if (a <= 0).any() or (b <= 0).any():
            raise ProblemError("gain and knee must be above 0")
        return cls(lambda r: b * np.expm1(r / a), lambda r: b / a * np.exp(r / a), top)
