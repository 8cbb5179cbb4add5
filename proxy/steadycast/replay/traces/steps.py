"""What every trace format needs: checked columns, and the steps that they make."""

from collections.abc import Iterable, Sequence
from statistics import median
from typing import NamedTuple

from steadycast.replay.sheet import InputError, Row, Sheet
from steadycast.replay.traces.units import SECONDS, Unit

# Rows further apart than this many units could as well be milliseconds apart as seconds.
_LONGEST_LIKELY_STEP = 100


class Reading(NamedTuple):
    steps: list[tuple[float, float]]  # seconds, bit/s
    notes: list[str]


def amounts(sheet: Sheet, rows: Iterable[Row], column: int, meaning: str) -> list[float]:
    """A column of numbers that cannot be negative."""
    values = []
    for row in rows:
        value = sheet.number(row, column, meaning)
        if value < 0:
            raise sheet.error(row, f"the {meaning} is negative ({row.cells[column]})")
        values.append(value)
    return values


def check_order(
    sheet: Sheet, rows: Sequence[Row], column: int, times: Sequence[float], hint: str = ""
) -> None:
    for index in range(1, len(times)):
        if times[index] < times[index - 1]:
            now, before = rows[index].cells[column], rows[index - 1].cells[column]
            raise sheet.error(rows[index], f"time runs backwards ({now} after {before}){hint}")


def gaps(times: Sequence[float]) -> list[float]:
    return [times[index] - times[index - 1] for index in range(1, len(times))]


def seconds_unless_ambiguous(where: str, lengths: Sequence[float]) -> Unit:
    step = median([length for length in lengths if length > 0] or [0])
    if step >= _LONGEST_LIKELY_STEP:
        raise InputError(
            f"{where}: the time unit is ambiguous: rows are {step:g} apart, in seconds or milliseconds. "
            "Say which with --unit, as in --unit ms,kbps or --unit s,Mbps"
        )
    return SECONDS


def ambiguous_rate(where: str, why: str) -> InputError:
    return InputError(
        f"{where}: the rate's unit is ambiguous: {why}. "
        "Say which with --unit, as in --unit kbps or --unit Mbps"
    )
