"""RobustMPC: Yin, Jindal, Sekar and Sinopoli, "A Control-Theoretic Approach…", SIGCOMM 2015.

It tries every sequence of rungs for the next five segments, at their true sizes, against the harmonic mean
of throughput divided by one plus its largest recent error. A sequence scores its qualities, less its
changes in quality, less its stalls. Quality is bitrate, as in the paper, or VMAF.
"""

from collections import deque

import numpy as np
from numpy.typing import NDArray

from steadycast.replay.baselines.throughput import HarmonicMean
from steadycast.replay.policy import Download, Request

HORIZON = 5
# A second of stall costs this much VMAF of one segment.
_VMAF_STALL_WEIGHT = 100.0
# Every prefix of a ladder of up to eleven rungs fits. A longer ladder keeps the best prefixes only.
_MAX_PREFIXES = 11**4


def best_first_rung(
    qualities: NDArray[np.float32],
    download_s: NDArray[np.float32],
    durations_s: list[float],
    buffer_s: float,
    last_quality: float,
    stall_weight: float,
) -> int:
    """Rows are segments and columns rungs. Sequences grow a segment at a time; axis 0 is the newest rung.

    A sequence's total stall is the furthest that its downloads ever run past their deadlines.
    """
    count = qualities.shape[1]
    score = (qualities[0] - np.abs(qualities[0] - np.float32(last_quality)))[:, None]
    late = (np.float32(stall_weight) * (download_s[0] - np.float32(buffer_s)))[:, None]
    stall = np.maximum(late, 0)
    first: NDArray[np.intp] = np.arange(count)[:, None]
    for step in range(1, len(qualities)):
        if score.size > _MAX_PREFIXES:
            keep = np.argsort(stall - score, axis=1)[:, : _MAX_PREFIXES // count]
            first = np.broadcast_to(first, score.shape)
            first, score, late, stall = (np.take_along_axis(a, keep, 1) for a in (first, score, late, stall))
        now = qualities[step][:, None]
        gain = now - np.abs(now - qualities[step - 1])
        delay = np.float32(stall_weight) * (download_s[step] - np.float32(durations_s[step - 1]))
        first = np.broadcast_to(first, score.shape).reshape(1, -1)
        score = (gain[:, :, None] + score).reshape(count, -1)
        late = delay[:, None] + late.reshape(1, -1)
        stall = np.maximum(late, stall.reshape(1, -1))
    total = score - stall
    return int(np.broadcast_to(first, total.shape)[np.unravel_index(total.argmax(), total.shape)])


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
            np.array(qualities, dtype=np.float32),
            np.array([curve.size_bytes for curve in upcoming], dtype=np.float32) / np.float32(bytes_per_s),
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
