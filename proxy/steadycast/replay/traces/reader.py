"""Finds trace files, tells their format from their content, and reads them."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from steadycast.replay.sheet import InputError, Sheet, read_text
from steadycast.replay.traces import bare, headed, partial
from steadycast.replay.traces.sabre import sabre
from steadycast.replay.traces.series import Trace
from steadycast.replay.traces.units import Units, rate_unit

_SHEET_READERS = {
    "csv": headed.table,
    "ucc": headed.table,
    "pensieve": bare.pensieve,
    "oboe": bare.oboe,
    "riiser": bare.riiser,
    "mahimahi": bare.mahimahi,
}
FORMATS = (*_SHEET_READERS, "sabre")

_NOT_A_TRACE = re.compile(
    r"[.~].*|__macosx|(readme|licen[cs]e|sources)(\..*)?|thumbs\.db|desktop\.ini|.*\.md"
)
_COMMENT_ABOVE_DATA = re.compile(r"^#(.*)(?=\n\s*\d)", re.MULTILINE)
# Anything shorter would loop millions of times in a run.
_SHORTEST_S = 1e-3

StrPath = str | os.PathLike[str]


def parse_trace(text: str, name: str, format: str | None = None, unit: str | None = None) -> Trace:
    units = Units.parse(unit)
    format = format and format.lower()
    if format and format not in FORMATS:
        raise InputError(f"unknown trace format {format!r}: choose from {', '.join(FORMATS)}")
    if not text.strip():
        raise InputError(f"{name}: it is empty")
    if format == "sabre" or (not format and re.match(r"\s*((//|```).*\n\s*)?(\{|\[\s*[{\[\]\d])", text)):
        format, reading = "sabre", sabre(text, name, units)
    else:
        # numpy and gnuplot write the header as a comment.
        text = _COMMENT_ABOVE_DATA.sub(
            lambda line: line[1] if _is_header(line[1]) else line[0], text, count=1
        )
        sheet = Sheet.parse(text, name)
        header = headed.find_header(sheet)
        if header is None and (named := partial.partial_header(sheet)):
            units = partial.with_stated_time(named, units)
            if format in (None, "", "csv"):
                partial.check_usable(sheet, named, units)
                format = "pensieve"
        if not format:
            format = bare.detect(sheet) if header is None else "ucc" if header.is_ucc else "csv"
        elif format == "csv" and header is None and sheet.width() == 2:
            format = "pensieve"
        reading = _SHEET_READERS[format](sheet, units)
    steps = [step for step in reading.steps if step[0] > 0]
    if sum(duration_s for duration_s, _ in steps) < _SHORTEST_S:
        raise InputError(f"{name}: it covers no time. A trace needs at least two rows with different times")
    return Trace(name, tuple(d for d, _ in steps), tuple(r for _, r in steps), format, tuple(reading.notes))


def _is_header(comment: str) -> bool:
    names = re.split(r"[\s,;]+", comment.strip())
    return bool(rate_unit(comment)) or (
        len(names) <= 2 and headed.names_time(names[0]) and ":" not in comment
    )


def read_trace(path: StrPath, *, format: str | None = None, unit: str | None = None) -> Trace:
    """Reads one file. `unit` overrides the rate's unit, the time's, or both: "kbps", "ms,kbps"."""
    return parse_trace(read_text(Path(path)), os.fspath(path), format, unit)


def read_traces(
    paths: StrPath | Iterable[StrPath], *, format: str | None = None, unit: str | None = None
) -> list[Trace]:
    """Reads files, and every file under folders, in order of name."""
    files: list[Path] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        found = [path]
        if path.is_dir():
            found = [
                file
                for file in sorted(path.rglob("*"))
                if file.is_file()
                and not any(_NOT_A_TRACE.fullmatch(part.lower()) for part in file.relative_to(path).parts)
            ]
            if not found:
                raise InputError(f"{path}: there are no trace files in this folder")
        files += found
    return [read_trace(file, format=format, unit=unit) for file in files]
