"""Safeguarded Newton search for many roots at once."""

from collections.abc import Callable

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
