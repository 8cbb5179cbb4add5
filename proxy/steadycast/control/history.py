"""The qualities that a viewer has had: AVR's m and v, and the totals behind its QoE."""

from collections import deque
from math import sqrt

from steadycast.quality.curves.curve import Curves

# Enough segments to re-estimate m and v from, and few enough to re-score on a request.
_KEPT_SEGMENTS = 16
# Curves that moved by less than this, in VMAF points on average, leave m and v as they are.
_NOTICEABLE = 0.5
# Points of QoE lost for each per cent of time stalled.
STALL_WEIGHT = 2.0


class Moments:
    """Equations (14) and (15). The step is 1/(t+1), but never below one over `memory` segments."""

    __slots__ = ("count", "mean", "recent", "variance", "version", "weight")

    def __init__(self) -> None:
        self.count = 0
        self.mean = self.variance = self.weight = 0.0
        self.recent: deque[tuple[int, int, float]] = deque(maxlen=_KEPT_SEGMENTS)  # segment, rung, quality
        self.version = -1

    def add(self, segment: int, rung: int, quality: float, memory: float, weight: float = 1.0) -> None:
        self.recent.append((segment, rung, quality))
        self.count = count = self.count + 1
        if count == 1 and not self.mean:
            self.mean = quality
        self.weight = total = self.weight + weight
        step = weight / (total if total < memory else memory)
        error = quality - self.mean
        self.mean += step * error
        self.variance += step * (error * error - self.variance)

    def rescore(self, curves: Curves) -> None:
        """Moves m and v onto the scale of curves that have changed, such as from a prior to measurements."""
        self.version = curves.version
        scored = []
        moved = 0.0
        for segment, rung, old in self.recent:
            curve = curves.curve(segment)
            new = curve.quality[rung] if curve is not None and rung < len(curve.quality) else old
            scored.append((segment, rung, new))
            moved += abs(new - old)
        if moved <= _NOTICEABLE * len(scored):
            return
        old_mean, old_variance = _moments(self.recent)
        self.recent = deque(scored, maxlen=_KEPT_SEGMENTS)
        new_mean, new_variance = _moments(self.recent)
        # Older segments are taken to have moved as the recent ones did.
        self.mean = min(max(self.mean + new_mean - old_mean, 0.0), 100.0)
        self.variance = max(self.variance + new_variance - old_variance, new_variance / 2)


def _moments(scored: deque[tuple[int, int, float]]) -> tuple[float, float]:
    mean = sum(quality for _, _, quality in scored) / len(scored)
    return mean, sum((quality - mean) ** 2 for _, _, quality in scored) / len(scored)


class Score:
    """Totals over the whole session, weighted by segment duration."""

    __slots__ = ("bitrate_bps", "media_s", "quality", "rung", "segments", "squares", "switches", "total")

    def __init__(self) -> None:
        self.segments = self.switches = 0
        self.rung = -1
        self.quality = self.bitrate_bps = self.media_s = self.total = self.squares = 0.0

    def add(self, rung: int, quality: float, bitrate_bps: float, duration_s: float) -> bool:
        """Returns whether the rung changed."""
        switched = rung != self.rung and self.segments > 0
        self.switches += switched
        self.segments += 1
        self.rung = rung
        self.quality = quality
        self.bitrate_bps = bitrate_bps
        self.media_s += duration_s
        self.total += quality * duration_s
        self.squares += quality * quality * duration_s
        return switched

    def mean(self) -> float:
        return self.total / self.media_s if self.media_s else 0.0

    def deviation(self) -> float:
        return sqrt(max(self.squares / self.media_s - self.mean() ** 2, 0.0)) if self.media_s else 0.0
