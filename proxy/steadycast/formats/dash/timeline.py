"""When segments start and how long they last, in whole ticks so that no time is too large."""

import re
from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from math import ceil
from typing import NamedTuple

from steadycast.formats.dash.document import Element, Inherited, children
from steadycast.formats.limits import MAX_SEGMENTS, MpdError

_PLAIN_ENTRY = re.compile(r"([0-9]{0,20}) ([1-9][0-9]{0,19}) ([0-9]{1,9})")


class Run(NamedTuple):
    """Equal segments that follow each other. A fixed @duration need not be a whole number of ticks."""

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
            raise MpdError(f"{self.count:,} segments are more than the limit of {MAX_SEGMENTS:,}")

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


def read_timeline(element: Element, timescale: int, end: Fraction | None) -> Timeline:
    """Reads a SegmentTimeline. `end` is the period's end in ticks, which a last S@r of -1 repeats up to."""
    entries = [_entry(entry) for entry in children(element, "S")]
    runs: list[Run] = []
    count = time = 0
    for at, (start, duration, repeats) in enumerate(entries):
        time = time if start is None else start
        if runs and time <= runs[-1].start:
            raise MpdError(f"line {element.sourceline}: S@t runs backwards ({time} after {runs[-1].start})")
        runs.append(Run(count, time, duration))
        if repeats < 0:
            until = entries[at + 1][0] if at + 1 < len(entries) else end
            if until is None and at + 1 == len(entries):
                return Timeline(timescale, tuple(runs), None)
            repeats = 0 if until is None else max(ceil(Fraction(until - time) / duration) - 1, 0)
        count += repeats + 1
        time += (repeats + 1) * duration
    return Timeline(timescale, tuple(runs), count)


def _entry(element: Element) -> tuple[int | None, int, int]:
    plain = _PLAIN_ENTRY.fullmatch(f"{element.get('t', '')} {element.get('d', '')} {element.get('r', '0')}")
    if plain and {"t", "d", "r"}.issuperset(
        element.keys()
    ):  # nearly every entry, and a long timeline is read at each refresh
        return int(plain[1]) if plain[1] else None, int(plain[2]), int(plain[3])
    entry = Inherited(element)
    if entry.integer("k", 1) != 1 or entry.text("n"):
        raise entry.error("n" if entry.text("n") else "k", "is not supported")
    if not (duration := entry.integer("d", 0, least=1)):
        raise entry.error("d", "is missing")
    start = entry.integer("t", 0) if entry.text("t") else None
    return start, duration, entry.integer("r", 0, least=-(2**31))
