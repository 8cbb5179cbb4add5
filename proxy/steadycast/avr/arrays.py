"""Turns the caller's numbers into checked float arrays."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from steadycast.errors import SteadycastError

Floats = NDArray[np.float64]


class ProblemError(SteadycastError, ValueError):
    """A problem that breaks the paper's assumptions, or that could not be solved."""


def floats(name: str, values: ArrayLike) -> Floats:
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ProblemError(f"{name} must be numbers, in rows of equal length: {error}") from None


def finite(name: str, values: ArrayLike) -> Floats:
    array = floats(name, values)
    if np.count_nonzero(np.isfinite(array)) < array.size:  # quicker than `all`
        raise ProblemError(f"{name} must be finite, but holds nan or infinity")
    return array


def per_viewer(name: str, values: ArrayLike, viewers: int) -> Floats:
    """One number for each viewer, from either that or one number for all."""
    if isinstance(values, float) and math.isfinite(values):
        return np.full(viewers, values)
    array = finite(name, values)
    if array.ndim == 0:
        return np.full(viewers, array)
    if array.shape != (viewers,):
        raise ProblemError(f"{name} has shape {array.shape}: give one number, or one for each of {viewers}")
    return array
