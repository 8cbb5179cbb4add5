"""Estimates a link that another proxy hides, from when the player comes back for its next segment.

The gap between an answer and the next request is the download, plus any wait for room in the buffer. So it
shows the link while the player gains on real time or falls behind it. While the player keeps pace it shows
only that the link is no slower, and the estimate is raised until a richer rung makes the player late.
"""

from dataclasses import dataclass

_EARLY = 0.7  # of a segment's duration; players' timers alone make gaps differ by less
_LATE = 0.5  # segment durations lost, in all
_PAUSE_S = 20.0  # a player would have given up on a download by now
_GROWTH = 1.25  # for each segment that keeps pace
_MOST_GUESS = 3.0  # times the rate that is known to get through
_MOST_LEAP = 4.0  # two requests at once look like a link without limit


@dataclass(slots=True)
class Cadence:
    """One viewer's, on one ladder."""

    late: bool = False  # whether the last request showed the player falling behind
    _rate_bps: float | None = None
    _last: tuple[int, float, int] | None = None  # the last answer's segment, time and bits
    _early: tuple[int, float] | None = None  # the bits and the gap before, if that was early
    _lost_s: float = 0.0

    def answered(self, now_s: float, segment: int, size_bytes: int) -> None:
        self._last = segment, now_s, 8 * size_bytes

    def asked(self, now_s: float, segment: int, previous_duration_s: float) -> float | None:
        """The throughput to expect, or None before anything is known."""
        self.late = False
        last, early, self._last, self._early = self._last, self._early, None, None
        if last is None or segment != last[0] + 1 or not last[2] or not 0 < now_s - last[1] < _PAUSE_S:
            return self._rate_bps
        bits, gap_s = last[2], now_s - last[1]
        least_bps, bitrate_bps = bits / gap_s, bits / previous_duration_s
        known_bps = self._rate_bps or 0.0
        self._lost_s = max(self._lost_s + gap_s - previous_duration_s, 0.0)
        if self._lost_s > _LATE * previous_duration_s:
            rate_bps, self._lost_s, self.late = least_bps, 0.0, True
        elif gap_s < _EARLY * previous_duration_s:
            self._early = bits, gap_s
            rate_bps = (early[0] + bits) / (early[1] + gap_s) if early else max(least_bps, known_bps)
        else:
            rate_bps = max(least_bps, known_bps, min(_GROWTH * known_bps, _MOST_GUESS * least_bps))
        self._rate_bps = min(rate_bps, _MOST_LEAP * max(known_bps, bitrate_bps))
        return self._rate_bps
