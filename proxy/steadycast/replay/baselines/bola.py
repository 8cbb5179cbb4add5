"""BOLA: Spiteri, Urgaonkar and Sitaraman, "Near-Optimal Bitrate Adaptation for Online Videos", INFOCOM 2016.

It maximises (V·(υ + γp) − Q) / S, where S is a rung's size, υ = ln(S / S₁) and Q is the buffer. It has the
paper's three additions: a buffer target that grows from the start, abandoning a download that is no longer
the best choice, and a limit on switching up to one rung past the measured throughput (BOLA-U).
"""

from math import log

from steadycast.replay.baselines.throughput import HarmonicMean, highest_under
from steadycast.replay.policy import Download, Request

# γp, the weight of not stalling. The paper's examples use 5. This is about what dash.js derives for a 30 s
# buffer, and it scores better here.
_GAMMA_P = 2.5
# The smallest buffer target, in segments (Q^D_max in the paper's figure 6).
_LEAST_TARGET = 3


class Bola:
    def __init__(self, grow: bool = True, gamma_p: float = _GAMMA_P) -> None:
        self._grow, self._gamma_p = grow, gamma_p
        self._mean = HarmonicMean()

    def _levels_s(self, request: Request) -> list[float]:
        """V·(υ + γp) for each rung, in seconds of buffer."""
        duration_s = request.upcoming[0].duration_s
        target_s = request.capacity_s
        if self._grow:
            target_s = min(target_s, max(request.segment / 2, _LEAST_TARGET) * duration_s)
        lowest_bps = request.rungs[0].bitrate_bps
        worth = [log(rung.bitrate_bps / lowest_bps) + self._gamma_p for rung in request.rungs]
        return [(target_s - duration_s) * value / worth[-1] for value in worth]

    def choose(self, request: Request) -> int:
        rungs, levels_s = request.rungs, self._levels_s(request)
        best = max(range(len(rungs)), key=lambda k: (levels_s[k] - request.buffer_s) / rungs[k].bitrate_bps)
        if request.last_rung is None or best <= request.last_rung:
            return best
        return min(best, max(highest_under(rungs, self._mean.bps) + 1, request.last_rung))

    def abandon(self, request: Request, download: Download, buffer_s: float) -> int | None:
        sizes, levels_s = request.upcoming[0].size_bytes, self._levels_s(request)
        left_bytes = sizes[download.rung] - download.size_bytes
        if left_bytes <= 0 or levels_s[download.rung] <= buffer_s:
            return None
        best, best_score = None, (levels_s[download.rung] - buffer_s) / left_bytes
        for rung in range(download.rung):
            score = (levels_s[rung] - buffer_s) / sizes[rung]
            if sizes[rung] < left_bytes and score > best_score:
                best, best_score = rung, score
        return best

    def delivered(self, download: Download) -> None:
        self._mean.add(download)
