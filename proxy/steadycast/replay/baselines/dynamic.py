"""DYNAMIC, dash.js's default: Spiteri, Sitaraman and Sparacio, "From Theory to Practice", MMSys 2018.

The throughput rule while the buffer is low, and BOLA once it is not, with dash.js's insufficient-buffer
rule over both.
"""

from steadycast.replay.baselines.bola import Bola
from steadycast.replay.baselines.throughput import SAFETY, HarmonicMean, highest_under
from steadycast.replay.policy import Download, Request

# The paper's threshold between the two rules.
_THRESHOLD_S = 10.0
# The insufficient-buffer rule lets a download take at most this share of the buffer.
_BUFFER_SHARE = 0.7


class Dynamic:
    def __init__(self) -> None:
        self._bola = Bola(grow=False)
        self._mean = HarmonicMean()
        self._on_bola = False

    def choose(self, request: Request) -> int:
        by_buffer = self._bola.choose(request)
        by_rate = highest_under(request.rungs, SAFETY * self._mean.bps)
        if request.buffer_s >= _THRESHOLD_S and by_buffer >= by_rate:
            self._on_bola = True
        elif request.buffer_s < _THRESHOLD_S and by_buffer < by_rate:
            self._on_bola = False
        segments_held = request.buffer_s / request.upcoming[0].duration_s
        safe = highest_under(request.rungs, _BUFFER_SHARE * self._mean.bps * segments_held)
        return min(by_buffer if self._on_bola else by_rate, safe)

    def abandon(self, request: Request, download: Download, buffer_s: float) -> int | None:
        return self._bola.abandon(request, download, buffer_s) if self._on_bola else None

    def delivered(self, download: Download) -> None:
        self._bola.delivered(download)
        self._mean.add(download)
