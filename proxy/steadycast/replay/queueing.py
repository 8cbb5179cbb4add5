"""The queueing delay that the proxy would see, which is its evidence of who shares a link.

The fluid link has no queue, so this is a model of one under a loss-based TCP: it fills, and falls back at a
loss. It delays no data.
"""

import random
from bisect import bisect_right

_DEPTH_S = 0.1
_CYCLE_S = (0.7, 3.0)
_LEFT_AFTER_LOSS = (0.2, 0.7)
# Each viewer sees the queue this much off, for its own smoothing and timing.
_NOISE_S = 0.008


class Queue:
    def __init__(self, seed: str) -> None:
        self._cycles = random.Random(f"{seed} cycles")
        self._noise = random.Random(f"{seed} noise")
        self._losses_s = [0.0]
        self._floors: list[float] = []

    def delay_s(self, now_s: float) -> float:
        losses_s = self._losses_s
        while losses_s[-1] <= now_s:
            losses_s.append(losses_s[-1] + self._cycles.uniform(*_CYCLE_S))
            self._floors.append(self._cycles.uniform(*_LEFT_AFTER_LOSS))
        cycle = bisect_right(losses_s, now_s) - 1
        grown = (now_s - losses_s[cycle]) / (losses_s[cycle + 1] - losses_s[cycle])
        fill = self._floors[cycle] + (1 - self._floors[cycle]) * grown
        return _DEPTH_S * fill + self._noise.gauss(0, _NOISE_S)
