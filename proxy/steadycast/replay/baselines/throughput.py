"""The rate-based rule: the highest rung under the harmonic mean of recent downloads.

The harmonic mean is from Jiang, Sekar and Zhang (FESTIVE, CoNEXT 2012); the window of five is that of
Yin et al. (SIGCOMM 2015), and the safety factor is dash.js's.
"""

from collections import deque

from steadycast.quality.curves.curve import Rung
from steadycast.replay.policy import Download, Request

_WINDOW = 5
SAFETY = 0.9


def highest_under(rungs: tuple[Rung, ...], rate_bps: float) -> int:
    return max(sum(rung.bitrate_bps <= rate_bps for rung in rungs) - 1, 0)


class HarmonicMean:
    def __init__(self) -> None:
        self._samples: deque[float] = deque(maxlen=_WINDOW)
        self.bps = 0.0  # until the first download

    def add(self, download: Download) -> None:
        self._samples.append(1 / download.throughput_bps)
        self.bps = len(self._samples) / sum(self._samples)


class Throughput:
    def __init__(self) -> None:
        self._mean = HarmonicMean()

    def choose(self, request: Request) -> int:
        return highest_under(request.rungs, SAFETY * self._mean.bps)

    def delivered(self, download: Download) -> None:
        self._mean.add(download)
