"""RobustMPC: Yin, Jindal, Sekar and Sinopoli, "A Control-Theoretic Approach…", SIGCOMM 2015.

It finds the best sequence of rungs for the next five segments, at their true sizes, against the harmonic mean
of throughput divided by one plus its largest recent error. A sequence scores its qualities, less its
changes in quality, less its stalls. Quality is bitrate, as in the paper, or VMAF.
"""

from collections import deque

import numpy as np

from steadycast.avr.arrays import Floats
from steadycast.replay.baselines.throughput import HarmonicMean
from steadycast.replay.policy import Download, Request

HORIZON = 5
# A second of stall costs this much VMAF of one segment.
_VMAF_STALL_WEIGHT = 100.0
# Every prefix of a ladder of eleven rungs fits. A longer one, full of ties, keeps the most hopeful.
_MAX_PREFIXES = 11**4
# Rounding must not cut off the sequence that set the bound.
_SLACK = 1e-9


def best_first_rung(
    qualities: Floats,
    download_s: Floats,
    durations_s: list[float],
    buffer_s: float,
    last_quality: float,
    stall_weight: float,
) -> int:
    """Exact, by branch and bound. Rows are segments and columns rungs.

    A sequence's total stall is the furthest that its downloads ever run past their deadlines.
    """
    steps, count = qualities.shape
    # delay[t, k]: how much later than before, as a cost, the buffer runs if segment t is at rung k.
    delay = stall_weight * (download_s - np.array([buffer_s, *durations_s[:-1]])[:, None])
    # gain[t, j, k]: segment t at rung k, after rung j.
    before = np.vstack([np.full(count, last_quality), qualities[:-1]])
    gain = qualities[:, None, :] - np.abs(qualities[:, None, :] - before[:, :, None])
    # The most that can still be gained after segment t at rung k, if nothing stalls; and the same, less
    # the delays. Stall is at least 0 and at least the final delay, so each gives an upper bound.
    free, charged = np.zeros((steps, count)), np.zeros((steps, count))
    for t in range(steps - 1, 0, -1):
        free[t - 1] = (gain[t] + free[t]).max(axis=1)
        charged[t - 1] = (gain[t] + (charged[t] - delay[t])).max(axis=1)
    # What staying on rung k after segment t gains, and the furthest that it adds to the delay.
    stay_gain, stay_delay = np.zeros((steps, count)), np.zeros((steps, count))
    for t in range(steps - 1, 0, -1):
        stay_gain[t - 1] = stay_gain[t] + gain[t].diagonal()
        stay_delay[t - 1] = np.maximum(stay_delay[t] + delay[t], 0)

    first = np.arange(count)
    score, late = gain[0, :1], delay[:1]
    stall = np.maximum(late, 0)
    for t in range(steps - 1):
        reached = (score + stay_gain[t] - np.maximum(stall, late + stay_delay[t])).max()
        hope = score + np.minimum(free[t] - stall, charged[t] - late)
        prefix, rung = np.nonzero(hope >= reached - _SLACK * (1 + abs(reached)))
        if len(rung) > _MAX_PREFIXES:
            kept = np.argsort(-hope[prefix, rung], kind="stable")[:_MAX_PREFIXES]
            prefix, rung = prefix[kept], rung[kept]
        first = first[prefix if t else rung]
        score = score[prefix, rung, None] + gain[t + 1, rung]
        late = late[prefix, rung, None] + delay[t + 1]
        stall = np.maximum(stall[prefix, rung, None], late)
    prefix_index, last_rung = divmod(int((score - stall).argmax()), count)
    return int(first[prefix_index]) if steps > 1 else last_rung


class RobustMpc:
    def __init__(self, vmaf: bool = False, stall_weight: float | None = None) -> None:
        self._vmaf, self._stall_weight = vmaf, stall_weight
        self._mean = HarmonicMean()
        self._errors: deque[float] = deque([0.0], maxlen=HORIZON)
        self._offered: tuple[float, ...] = ()
        self._last_quality = 0.0

    def choose(self, request: Request) -> int:
        upcoming = request.upcoming[:HORIZON]
        mbps = tuple(rung.bitrate_bps / 1e6 for rung in request.rungs)
        qualities = [curve.quality if self._vmaf else mbps for curve in upcoming]
        self._offered = qualities[0]
        if not self._mean.bps:
            return 0
        bytes_per_s = self._mean.bps / (1 + max(self._errors)) / 8
        return best_first_rung(
            np.array(qualities),
            np.array([curve.size_bytes for curve in upcoming]) / bytes_per_s,
            [curve.duration_s for curve in upcoming],
            request.buffer_s,
            self._last_quality,
            # The paper's weight is the top bitrate: a second of stall undoes one segment at the top rung.
            self._stall_weight or (_VMAF_STALL_WEIGHT if self._vmaf else mbps[-1]),
        )

    def delivered(self, download: Download) -> None:
        if self._mean.bps:
            self._errors.append(abs(self._mean.bps / download.throughput_bps - 1))
        self._mean.add(download)
        self._last_quality = self._offered[download.rung]
