"""Safeguarded Newton search for the roots of falling functions."""

from collections.abc import Callable
from math import exp, sqrt

import numpy as np

from steadycast.avr.arrays import Floats

# Every second step at least halves the bracket, so this is enough for any pair of doubles that we meet.
_MAX_STEPS = 200


def falling_roots(
    function: Callable[[Floats], tuple[Floats, Floats]],
    low: Floats,
    high: Floats,
    guess: Floats,
    tolerance: Floats | float,
) -> Floats:
    """For each element, the x in [low, high] where a non-increasing function is 0, within `tolerance`.

    `function` gives values and slopes. To fix an element's answer, give it low == high.
    """
    x = np.minimum(np.maximum(guess, low), high)
    step = earlier_step = high - low
    for _ in range(_MAX_STEPS):
        value, slope = function(x)
        above = value > 0
        low = np.where(above, x, low)
        high = np.where(above, high, x)
        searching = (np.abs(value) > tolerance) & (high - low > 1e-15 * np.abs(high))
        if not searching.any():
            break
        newton = value / np.maximum(-slope, 1e-200)
        target = x + newton
        trusted = (target > low) & (target < high) & (2 * np.abs(newton) <= earlier_step)
        if not trusted.all():
            # Prices span many orders of magnitude, so a positive bracket is halved on a log scale.
            middle = np.where(low > 0, np.sqrt(np.abs(low * high)), (low + high) / 2)
            target = np.where(trusted, target, middle)
        earlier_step, step = step, np.abs(target - x)
        x = np.where(searching, target, x)
    return x


def falling_root(
    function: Callable[[float], tuple[float, float]], high: float, guess: float, tolerance: float
) -> float:
    """The same search for one root in [0, high], free of numpy's cost for each call. 0 if it is below."""
    low, zero_tried = 0.0, False
    x = min(guess, high)
    step = earlier_step = 2 * high
    for _ in range(_MAX_STEPS):
        value, slope = function(x)
        low, high = (x, high) if value > 0 else (low, x)
        if abs(value) <= tolerance or high - low <= 1e-15 * high:
            break
        target = x + value / max(-slope, 1e-200)
        if 0.05 * x < abs(target - x) < x:
            # Far from the root, load is nearer a straight line in the price's logarithm.
            target = x * exp(target / x - 1)
        if target <= 0 and not low and not zero_tried:
            target, zero_tried = 0.0, True
        elif not (low < target < high and 2 * abs(target - x) <= earlier_step):
            target = sqrt(low * high) if low else high / 4
        earlier_step, step, x = step, abs(target - x), target
    return x
