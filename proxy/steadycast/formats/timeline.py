"""When segments start and how long they last, in whole ticks so that no time is too large."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

from steadycast.formats.limits import MAX_SEGMENTS, ManifestError


class Run(NamedTuple):
    """Equal segments that follow each other. A fixed duration need not be a whole number of ticks."""

    first: int  # position of its first segment
    start: int
    duration: int | Fraction


@dataclass(frozen=True)
class Timeline:
    """Segments are counted by position, from 0. Positions outside are extrapolated, as live players do."""

    timescale: int
    runs: tuple[Run, ...]
    count: int | None  # None when it has no end

    def __post_init__(self) -> None:
        if self.count is not None and self.count > MAX_SEGMENTS:
            raise ManifestError(f"{self.count:,} segments are more than the limit of {MAX_SEGMENTS:,}")

    @cached_property
    def _firsts(self) -> list[int]:
        return [run.first for run in self.runs]

    def _run(self, position: int) -> Run:
        return self.runs[bisect_right(self._firsts, position, 1) - 1 if position > 0 else 0]

    def start(self, position: int) -> int:
        run = self._run(position)
        return run.start + round((position - run.first) * run.duration)

    def duration_s(self, position: int) -> float:
        return float(self._run(position).duration) / self.timescale

    def nearest(self, time: int | Fraction) -> int:
        """The position of the segment that starts nearest to `time`."""
        at = max(bisect_right(self.runs, time, key=lambda run: run.start) - 1, 0)
        run = self.runs[at]
        position = run.first + round(Fraction(time - run.start) / run.duration)
        return min(position, self.runs[at + 1].first) if at + 1 < len(self.runs) else position


def regular(timescale: int, start: int, duration: Fraction, count: int | None) -> Timeline:
    step = int(duration) if duration.denominator == 1 else duration
    return Timeline(timescale, (Run(0, start, step),), count)


def from_durations(timescale: int, start: int, durations: Iterable[int]) -> Timeline:
    runs: list[Run] = []
    count = 0
    for duration in durations:
        if not runs or runs[-1].duration != duration:
            runs.append(Run(count, start, duration))
        start += duration
        count += 1
    return Timeline(timescale, tuple(runs), count)
