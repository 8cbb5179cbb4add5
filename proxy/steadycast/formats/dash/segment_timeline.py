"""Reads a SegmentTimeline element."""

import re
from fractions import Fraction
from math import ceil

from steadycast.formats.dash.document import Element, Inherited, children
from steadycast.formats.limits import ManifestError
from steadycast.formats.timeline import Run, Timeline

_PLAIN_ENTRY = re.compile(r"([0-9]{0,20}) ([1-9][0-9]{0,19}) ([0-9]{1,9})")


def read_timeline(element: Element, timescale: int, end: Fraction | None) -> Timeline:
    """Reads a SegmentTimeline. `end` is the period's end in ticks, which a last S@r of -1 repeats up to."""
    entries = [_entry(entry) for entry in children(element, "S")]
    runs: list[Run] = []
    count = time = 0
    for at, (start, duration, repeats) in enumerate(entries):
        time = time if start is None else start
        if runs and time <= runs[-1].start:
            raise ManifestError(
                f"line {element.sourceline}: S@t runs backwards ({time} after {runs[-1].start})"
            )
        runs.append(Run(count, time, duration))
        if repeats < 0:
            until = entries[at + 1][0] if at + 1 < len(entries) else end
            if until is None and at + 1 == len(entries):
                return Timeline(timescale, tuple(runs), None)
            repeats = 0 if until is None else max(ceil(Fraction(until - time) / duration) - 1, 0)
        count += repeats + 1
        time += (repeats + 1) * duration
    return Timeline(timescale, tuple(runs), count)


def stated_numbers(element: Element | None, timeline: Timeline, first: int) -> tuple[tuple[int, int], ...]:
    """Each position from which segments are numbered afresh, with its number. Empty if there is no S@n."""
    if element is None or not element.xpath("boolean(*[@n][1])"):
        return ()
    numbers: list[tuple[int, int]] = []
    for entry, run in zip(map(Inherited, children(element, "S")), timeline.runs, strict=True):
        following = numbers[-1][1] + run.first - numbers[-1][0] if numbers else first
        number = entry.integer("n", following, least=following if numbers else 0)
        if number != following or not numbers:
            numbers.append((run.first, number))
    return tuple(numbers)


def _entry(element: Element) -> tuple[int | None, int, int]:
    plain = _PLAIN_ENTRY.fullmatch(f"{element.get('t', '')} {element.get('d', '')} {element.get('r', '0')}")
    if plain and {"t", "d", "r"}.issuperset(
        element.keys()
    ):  # nearly every entry, and a long timeline is read at each refresh
        return int(plain[1]) if plain[1] else None, int(plain[2]), int(plain[3])
    entry = Inherited(element)
    if entry.integer("k", 1) != 1:
        raise entry.error("k", "is not supported")
    if not (duration := entry.integer("d", 0, least=1)):
        raise entry.error("d", "is missing")
    start = entry.integer("t", 0) if entry.text("t") else None
    return start, duration, entry.integer("r", 0, least=-(2**31))
