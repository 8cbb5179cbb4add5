"""Formats that are bare columns of numbers, with no header."""

from collections import Counter
from statistics import fmean

from steadycast.replay.sheet import InputError, Row, Sheet
from steadycast.replay.traces.steps import (
    Reading,
    ambiguous_rate,
    amounts,
    check_order,
    gaps,
    seconds_unless_ambiguous,
)
from steadycast.replay.traces.units import KBPS, MBPS, MILLISECONDS, Units, rate_unit

_MAX_TITLE_ROWS = 10
# A mean above this is as likely to be kbit/s as Mbit/s.
_HIGHEST_LIKELY_MBPS = 250
# Lumos5G's millimetre-wave traces are the exception. They count whole seconds from 1, and peak near here.
_HIGHEST_5G_MBPS = 2200
_LEAST_5G_ROWS = 30
_PACKET_BITS = 8 * 1500
_PACKET_BIN_S = 0.1
_RAMP_PARTS = 4


def data_rows(sheet: Sheet) -> list[Row]:
    """The rows after any title."""
    least = min(sheet.width(), 2)
    for index, row in enumerate(sheet.rows[:_MAX_TITLE_ROWS]):
        numbers = [sheet.value(cell) is not None for cell in row.cells]
        pair = len(numbers) == 2 and numbers[1] and sheet.delimiter != " "
        if len(numbers) >= least and (numbers[0] or pair):
            return sheet.rows[index:]
    raise InputError(
        f"{sheet.where}: it is not a bandwidth trace. Expected columns of numbers, or a header that names "
        "a time and a rate, such as time_s,kbps"
    )


def detect(sheet: Sheet) -> str:
    rows, width = data_rows(sheet), sheet.width()
    if width == 2:
        return "oboe" if _is_oboe(sheet, rows) else "pensieve"
    if width not in (1, 6):
        raise InputError(
            f"{sheet.where}: no known format has {width} columns and no header. "
            "Add a header that names the time and the rate, such as time_s,kbps"
        )
    return "mahimahi" if width == 1 else "riiser"


def _times_and_rates(sheet: Sheet, rows: list[Row]) -> tuple[list[float], list[float]]:
    for row in rows:
        if len(row.cells) > 2 and sheet.width() == 2:
            raise sheet.error(row, f"expected a time and a rate, but found {len(row.cells)} values")
    times = [sheet.number(row, 0, "time") for row in rows]
    check_order(sheet, rows, 0, times)
    return times, amounts(sheet, rows, 1, "rate")


def _is_oboe(sheet: Sheet, rows: list[Row]) -> bool:
    """Pairs of rows with one rate, at uneven times that only make sense as milliseconds and kbit/s."""
    times, rates = _times_and_rates(sheet, rows)
    paired = len(rows) >= 4 and rates[:-1:2] == rates[1::2] and len(set(gaps(times))) > 2
    return paired and fmean(gaps(times)) >= 100 and fmean(rates) >= 50


def pensieve(sheet: Sheet, units: Units) -> Reading:
    rows = data_rows(sheet)
    times, rates = _times_and_rates(sheet, rows)
    lengths = gaps(times)
    above = sheet.rows[: -len(rows)][-1:]
    if above and not units.rate:
        units = units._replace(rate=rate_unit(" ".join(above[0].cells)))
    if not units.rate and above and len(above[0].cells) == 2 and sheet.delimiter != " ":
        raise ambiguous_rate(sheet.where, f"the column {above[0].cells[1][:40]!r} does not state one clearly")
    rate = units.rate or MBPS
    if not units.rate and fmean(rates) > _HIGHEST_LIKELY_MBPS:
        counts_seconds = len(times) >= _LEAST_5G_ROWS and times[0] == 1 and set(lengths) == {1}
        if not counts_seconds or max(rates) > _HIGHEST_5G_MBPS:
            raise ambiguous_rate(sheet.where, f"there is no header, and the mean is {fmean(rates):.0f}")
    time = units.time or seconds_unless_ambiguous(sheet.where, lengths)
    # A first time near 0 ends an interval that began at 0. A larger one is a clock's reading.
    first = times[0] if 0 < times[0] <= max(lengths, default=times[0]) else 0.0
    steps = [(d * time.factor, r * rate.factor) for d, r in zip([first, *lengths], rates, strict=True)]
    return Reading(
        steps,
        [
            f"column 1 is time in {time.name} and column 2 is {rate.name}"
            + ("" if units.rate else " (the file does not say; --unit overrides)"),
            "each rate holds for the interval that ends at its time",
        ],
    )


def oboe(sheet: Sheet, units: Units) -> Reading:
    times, rates = _times_and_rates(sheet, data_rows(sheet))
    time, rate = units.time or MILLISECONDS, units.rate or KBPS
    steps = []
    for length, start, end in zip(gaps(times), rates, rates[1:], strict=False):
        parts = 1 if start == end else _RAMP_PARTS
        for part in range(parts):
            level = start + (end - start) * (part + 0.5) / parts
            steps.append((length * time.factor / parts, level * rate.factor))
    return Reading(
        steps,
        [
            f"pairs of rows are the start and end of a download, in {time.name} and {rate.name}",
            "the rate between downloads is interpolated",
        ],
    )


def riiser(sheet: Sheet, units: Units) -> Reading:
    """The logs of Riiser et al. (Norway) and van der Hooft et al. (Ghent)."""
    rows = data_rows(sheet)
    check_order(sheet, rows, 1, [sheet.number(row, 1, "clock") for row in rows])
    time = units.time or MILLISECONDS
    lengths_s = [length * time.factor for length in amounts(sheet, rows, 5, "interval's length")]
    sizes = amounts(sheet, rows, 4, "number of bytes")
    steps = [(d, 8 * size / d) for d, size in zip(lengths_s, sizes, strict=True) if d > 0]
    return Reading(steps, [f"column 5 is bytes received, and column 6 the interval in {time.name}"])


def mahimahi(sheet: Sheet, units: Units) -> Reading:
    rows = data_rows(sheet)
    for row in sheet.rows[: -len(rows)][-1:]:
        if rate_unit(" ".join(row.cells)):
            raise sheet.error(row, "a trace needs a column of times and one of rates, but this has only one")
    times = amounts(sheet, rows, 0, "time")
    hint = ". A single column is read as Mahimahi packet times; a list of rates needs a time column too"
    check_order(sheet, rows, 0, times, hint)
    for row, value in zip(rows, times, strict=True):
        if not value.is_integer():
            raise sheet.error(row, f"{row.cells[0]} is not a whole number{hint}")
    time = units.time or MILLISECONDS
    end_s = times[-1] * time.factor
    bins = max(round(min(end_s / _PACKET_BIN_S, 1e15)), 1)
    counts = Counter(min(int(value / (times[-1] or 1) * bins), bins - 1) for value in times)
    bin_s = end_s / bins
    steps, filled = [], 0
    for index, count in counts.items() if end_s else ():
        steps += [((index - filled) * bin_s, 0.0), (bin_s, count * _PACKET_BITS / bin_s)]
        filled = index + 1
    return Reading(steps, [f"each line is the time in {time.name} of one 1500-byte packet, counted by 0.1 s"])
