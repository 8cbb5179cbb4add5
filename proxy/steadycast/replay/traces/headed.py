"""Formats whose columns have names: plain CSV, and the 4G and 5G logs of University College Cork."""

import re
from datetime import UTC, datetime
from itertools import groupby
from statistics import fmean
from typing import NamedTuple

from steadycast.replay.sheet import InputError, Row, Sheet
from steadycast.replay.traces.steps import (
    Reading,
    ambiguous_rate,
    amounts,
    check_order,
    gaps,
    seconds_unless_ambiguous,
)
from steadycast.replay.traces.units import KBPS, SECONDS, Units, rate_unit, time_unit, words

_MAX_TITLE_ROWS = 30
_TIME_WORDS = {"time", "timestamp", "t", "ts", "datetime", "date", "elapsed", "start", "epoch"}
_LENGTH_WORDS = {"duration", "length", "interval"}
_RATE_WORDS = {"rate", "bitrate", "throughput", "bandwidth", "bw", "tput", "goodput", "capacity", "speed"}
_DOWN_WORDS = {"dl", "down", "download", "downlink", "rx"}
_UP_WORDS = {"ul", "up", "upload", "uplink", "tx"}
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_UCC_STAMP = re.compile(r"(\d{4})[./](\d\d)[./](\d\d)[_ ](\d\d)[.:](\d\d)[.:](\d\d)")
_CLOCK = re.compile(r"(\d+):(\d\d):(\d\d(?:\.\d+)?)")


class Header(NamedTuple):
    position: int  # in the sheet's rows
    names: list[str]
    time: int
    rates: list[int]  # the likeliest columns; more than one is ambiguous
    lengths: bool  # the time column holds each step's length

    @property
    def is_ucc(self) -> bool:
        return words(self.names[self.rates[0]].lower()) == ["dl", "bitrate"]


def find_header(sheet: Sheet) -> Header | None:
    found = None
    for position, row in enumerate(sheet.rows[:_MAX_TITLE_ROWS]):
        if any(sheet.value(cell) is not None for cell in row.cells):
            if found:
                break
        elif len(row.cells) <= sheet.width() or sheet.width() > 1 == len(row.cells) - sheet.width():
            found = _header(position, row.cells) or found
    return found


def _header(position: int, names: list[str]) -> Header | None:
    rate_scores, time_scores = [], []
    for name in names:
        said = set(words(name)) | set(words(name.lower()))
        rate = 4 * bool(rate_unit(name)) + 2 * bool(said & _RATE_WORDS) - ("speed" in said)
        rate += 3 * bool(said & _DOWN_WORDS)
        rate_scores.append(0 if said & _UP_WORDS else rate)
        bare_unit = len(said) == 1 and time_unit(name) is not None
        time = 4 * bool(said & (_TIME_WORDS - {"date"})) or 2 * bool(said & _LENGTH_WORDS or bare_unit)
        time_scores.append(0 if rate_unit(name) else time or "date" in said)
    if not any(rate_scores):
        return None
    rates = [column for column, score in enumerate(rate_scores) if score == max(rate_scores)]
    if any(time_scores):
        column = time_scores.index(max(time_scores))
    elif len(names) == 2 and rates == [1]:
        column = 0
    else:
        return None
    rates = [rate for rate in rates if rate != column]
    lengths = time_scores[column] == 2 and bool(set(words(names[column])) & _LENGTH_WORDS)
    return Header(position, names, column, rates, lengths) if rates else None


def names_time(name: str) -> bool:
    said = words(name)
    timely = set(said) & (_TIME_WORDS | _LENGTH_WORDS) or (len(said) == 1 and time_unit(name))
    return bool(timely) and not rate_unit(name)


def names_rate(name: str) -> bool:
    return bool(rate_unit(name) or set(words(name)) & _RATE_WORDS)


def _moment_s(text: str) -> float | None:
    if clock := _CLOCK.fullmatch(text):
        return float(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3])
    try:
        moment = datetime.fromisoformat(_UCC_STAMP.sub(r"\1-\2-\3T\4:\5:\6", text).upper())
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _times(sheet: Sheet, rows: list[Row], header: Header, units: Units, notes: list[str]) -> list[float]:
    """In seconds."""
    column = header.time
    if sheet.value(sheet.cell(rows[0], column, "time")) is None:
        times = []
        for row in rows:
            moment_s = _moment_s(sheet.cell(row, column, "time"))
            if moment_s is None:
                what = f"the time {row.cells[column][:40]!r} is not a number or like 2024-12-31 23:59:59"
                raise sheet.error(row, what)
            times.append(moment_s)
        unit = SECONDS
    else:
        if header.lengths:
            times = amounts(sheet, rows, column, "duration")
        else:
            times = [sheet.number(row, column, "time") for row in rows]
        stated = units.time or time_unit(header.names[column])
        unit = stated or seconds_unless_ambiguous(sheet.where, times if header.lengths else gaps(times))
        notes.append(f"column {column + 1} is {'each length' if header.lengths else 'time'} in {unit.name}")
    if not header.lengths:
        check_order(sheet, rows, column, times)
    return [time * unit.factor for time in times]


def table(sheet: Sheet, units: Units) -> Reading:
    header = find_header(sheet)
    if header is None:
        raise InputError(f"{sheet.where}: no header names a time and a rate, as time_s,kbps would")
    title_row, column = sheet.rows[header.position], header.rates[0]
    if len(header.rates) > 1:
        names = " and ".join(repr(header.names[rate]) for rate in header.rates)
        raise sheet.error(title_row, f"{names} could each be the rate: keep one")
    rate = units.rate or rate_unit(header.names[column]) or (KBPS if header.is_ucc else None)
    if rate is None:
        raise ambiguous_rate(sheet.where, f"the column {header.names[column]!r} does not state one")
    notes = [f"column {column + 1} is the rate in {rate.name}"]

    rows = [row for row in sheet.rows[header.position + 1 :] if row.cells != header.names]
    for row in rows:
        if len(row.cells) > len(header.names) >= sheet.width():
            raise sheet.error(row, f"it has {len(row.cells)} values under {len(header.names)} column names")
    if len(header.names) < sheet.width():
        raise sheet.error(title_row, f"it names {len(header.names)} columns, but rows have {sheet.width()}")
    state = next(
        (k for k, name in enumerate(header.names) if header.is_ucc and name.lower() == "state"), None
    )
    measured = [
        row
        for row in rows
        if "".join(row.cells[column : column + 1]).lower() not in _MISSING
        and (state is None or row.cells[state : state + 1] not in (["I"], ["i"]))
    ]
    if not measured:
        raise sheet.error(title_row, "no row under this header has a rate")
    if len(measured) < len(rows):
        notes.append(f"{len(rows) - len(measured)} idle or empty rows measure nothing, and are left out")
    times_s = _times(sheet, measured, header, units, notes)
    rates_bps = [value * rate.factor for value in amounts(sheet, measured, column, "rate")]
    if header.lengths:
        return Reading(list(zip(times_s, rates_bps, strict=True)), notes)

    # A log with a coarse clock repeats a time; a step written by hand repeats it to mark the edge.
    coarse = header.is_ucc or sheet.value(measured[0].cells[header.time]) is None
    merged = []
    for time_s, same in groupby(zip(times_s, rates_bps, strict=True), key=lambda pair: pair[0]):
        values = [value for _, value in same]
        merged.append((time_s, fmean(values) if coarse else values[-1]))
    lengths_s = gaps([time_s for time_s, _ in merged])
    lengths_s.append(1.0 if coarse or not lengths_s else lengths_s[-1])
    notes.append(f"each rate holds until the next row's time, and the last for {lengths_s[-1]:g} s")
    if coarse and len(merged) < len(measured):
        notes.append("rows with the same time are averaged")
    return Reading([(d, value) for d, (_, value) in zip(lengths_s, merged, strict=True)], notes)
