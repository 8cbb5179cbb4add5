"""The quality table: every segment's size and VMAF at every rung, for the ladders of one MPD.

The file is JSON, described in docs/reference/quality-table.md. To make one::

    rows = [Row(Rung("0", 300e3, 640, 360, "avc1"), size_bytes=(71e3, 80e3), quality=(61.2, 58.0)), ...]
    write_table(table_path(mpd), Table((Ladder(rows=tuple(rows), duration_s=(2.0, 2.0)),)))

To use one: ``TableCurves(read_table(path).ladders[0])``.
"""

import json
import math
import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit, urlunsplit

from steadycast.errors import SteadycastError
from steadycast.quality.curves.curve import Curve, Rung, Source
from steadycast.quality.curves.prior import prior_quality

FORMAT = "steadycast-quality"
VERSION = 1
SUFFIX = ".quality.json"
MAX_TABLE_BYTES = 64 << 20  # 100,000 segments of twenty rungs take about 28 MB
MAX_RUNGS = 256
_LARGEST = 1e15  # above any real size, rate or duration, and safe to square


class TableError(SteadycastError):
    """A table is corrupt, or describes other video than it was offered for."""


@dataclass(frozen=True, slots=True)
class Row:
    """One rung's values, one for each segment. None is a gap."""

    rung: Rung
    size_bytes: tuple[float | None, ...]
    quality: tuple[float | None, ...]


@dataclass(frozen=True, slots=True)
class Ladder:
    """One video adaptation set. Rows are kept lowest declared bitrate first."""

    rows: tuple[Row, ...]
    duration_s: tuple[float, ...]
    period: str | None = None  # Period@id, else its position from 0; None fits any period
    method: str = ""  # how the scores were made, for people and for resuming

    def __post_init__(self) -> None:
        object.__setattr__(self, "rows", tuple(sorted(self.rows, key=lambda row: row.rung.bitrate_bps)))

    @property
    def rungs(self) -> tuple[Rung, ...]:
        return tuple(row.rung for row in self.rows)

    @property
    def segment_count(self) -> int:
        return len(self.duration_s)


@dataclass(frozen=True, slots=True)
class Table:
    ladders: tuple[Ladder, ...]

    def ladder_for(self, rungs: Sequence[Rung], period: str | None = None) -> Ladder:
        """The ladder that has these Representations, cut down to them. Raises TableError if none does."""
        wanted = {rung.id for rung in rungs}
        having = [ladder for ladder in self.ladders if wanted <= {row.rung.id for row in ladder.rows}]
        if not having:
            raise TableError(f"no ladder has the Representations {_short(sorted(wanted))}")
        fitting = [ladder for ladder in having if period is None or ladder.period == period]
        fitting += [ladder for ladder in having if ladder.period is None]
        if not fitting:
            raise TableError(f"no ladder is for period {_short(period)}")
        ladder = fitting[0]
        by_id = {row.rung.id: row for row in ladder.rows}
        for rung in rungs:
            _check_same_rung(by_id[rung.id].rung, rung)
        rows = tuple(Row(rung, by_id[rung.id].size_bytes, by_id[rung.id].quality) for rung in rungs)
        return Ladder(rows, ladder.duration_s, ladder.period, ladder.method)


def _check_same_rung(ours: Rung, theirs: Rung) -> None:
    where = f"Representation {_short(ours.id)}"
    if ours.height and theirs.height and (ours.width, ours.height) != (theirs.width, theirs.height):
        raise TableError(
            f"{where} is {ours.width}x{ours.height} in the table "
            f"and {theirs.width}x{theirs.height} in the MPD"
        )
    # Packagers restate the bandwidth of the same media in different ways: as its mean or as its peak.
    if not 0.5 * ours.bitrate_bps <= theirs.bitrate_bps <= 2 * ours.bitrate_bps:
        raise TableError(
            f"{where} has {ours.bitrate_bps:.0f} bit/s in the table and {theirs.bitrate_bps:.0f} in the MPD"
        )


class TableCurves:
    """A ladder as `Curves`. A gap takes the prior, moved by how far that rung's known values are from it."""

    version = 0

    def __init__(self, ladder: Ladder) -> None:
        self.rungs = ladder.rungs
        self.segment_count = ladder.segment_count
        self._ladder = ladder
        self._curves: dict[int, Curve] = {}
        self._usual_quality = [
            _mean([q for q in row.quality if q is not None], prior)
            for row, prior in zip(ladder.rows, prior_quality(self.rungs), strict=True)
        ]
        self._usual_bytes_per_s = [
            _mean(
                [b / d for b, d in zip(row.size_bytes, ladder.duration_s, strict=True) if b is not None],
                row.rung.bitrate_bps / 8,
            )
            for row in ladder.rows
        ]

    def curve(self, segment: int) -> Curve | None:
        curve = self._curves.get(segment)
        if curve is None and 0 <= segment < self.segment_count:
            curve = self._curves[segment] = self._build(segment)
        return curve

    def _build(self, segment: int) -> Curve:
        duration_s = self._ladder.duration_s[segment]
        sizes = [row.size_bytes[segment] for row in self._ladder.rows]
        scores = [row.quality[segment] for row in self._ladder.rows]
        return Curve(
            duration_s,
            tuple(b or usual * duration_s for b, usual in zip(sizes, self._usual_bytes_per_s, strict=True)),
            tuple(usual if q is None else q for q, usual in zip(scores, self._usual_quality, strict=True)),
            Source.MODEL if None in scores else Source.TABLE,
        )


def _mean(values: list[float], otherwise: float) -> float:
    return sum(values) / len(values) if values else otherwise


def table_name(mpd_name: str) -> str:
    """The table's path beside an MPD's: `a/b.mpd` gives `a/b.quality.json`, and so does `a/b`."""
    return (mpd_name[:-4] if mpd_name.lower().endswith(".mpd") else mpd_name) + SUFFIX


def table_path(mpd: Path) -> Path:
    return mpd.with_name(table_name(mpd.name))


def table_url(mpd_url: str) -> str:
    """The table's URL beside an MPD's. The query stays, since it may hold a signature for the folder."""
    parts = urlsplit(mpd_url)
    return urlunsplit(parts._replace(path=table_name(parts.path), fragment=""))


def read_table(path: Path) -> Table:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TABLE_BYTES + 1)
    except OSError as error:
        raise TableError(f"{path}: cannot read it: {error.strerror}") from error
    return parse_table(data, str(path))


def write_table(path: Path, table: Table) -> None:
    """Replaces the file in one step, so a reader or a crash never meets half a table."""
    data = dump_table(table)
    parse_table(data, str(path))
    try:
        handle, temporary = tempfile.mkstemp(dir=path.parent, prefix=".steadycast-", suffix=".tmp")
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.chmod(temporary, 0o644)  # a web server has to read it
            os.replace(temporary, path)
        finally:
            Path(temporary).unlink(missing_ok=True)
    except OSError as error:
        raise TableError(f"{path}: cannot write it: {error.strerror}") from error


def dump_table(table: Table) -> bytes:
    ladders = [
        {
            "period": ladder.period,
            "method": ladder.method,
            "duration_s": [round(duration_s, 6) for duration_s in ladder.duration_s],
            "rungs": [
                {
                    "id": row.rung.id,
                    "bitrate_bps": row.rung.bitrate_bps,
                    "width": row.rung.width,
                    "height": row.rung.height,
                    "codec": row.rung.codec,
                    "size_bytes": [_rounded(size, None) for size in row.size_bytes],
                    "quality": [_rounded(quality, 2) for quality in row.quality],
                }
                for row in ladder.rows
            ],
        }
        for ladder in table.ladders
    ]
    document = {"format": FORMAT, "version": VERSION, "metric": "vmaf", "ladders": ladders}
    return json.dumps(document, separators=(",", ":")).encode() + b"\n"


def _rounded(value: float | None, digits: int | None) -> float | None:
    return round(float(value), digits) if value is not None and math.isfinite(value) else None


def parse_table(data: bytes, where: str = "quality table") -> Table:
    """Raises TableError, and nothing else, for any bytes that are not a valid table."""
    try:
        return _table(data)
    except TableError as error:
        raise TableError(f"{where}: {error}") from None


def _table(data: bytes) -> Table:
    if len(data) > MAX_TABLE_BYTES:
        raise TableError(f"it is larger than the limit of {MAX_TABLE_BYTES >> 20} MiB")
    if not data.strip():
        raise TableError("it is empty")
    try:
        document = json.loads(data)
    except json.JSONDecodeError as error:
        raise TableError(f"it is not JSON (line {error.lineno} column {error.colno}: {error.msg})") from None
    except UnicodeDecodeError as error:
        raise TableError(f"it is not JSON in UTF-8 or UTF-16 (at byte {error.start})") from None
    except (ValueError, RecursionError):
        raise TableError("it is not JSON text") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise TableError(f'it is not a quality table: "format" must be "{FORMAT}"')
    version = document.get("version")
    if not isinstance(version, int | float) or not version >= 1 or version % 1:
        raise TableError(f"version must be a whole number from 1, not {_short(version)}")
    if version > VERSION:
        raise TableError(
            f"it has version {_short(version)}, and this release reads {VERSION}: upgrade Steadycast"
        )
    if str(document.get("metric", "vmaf")).strip().lower() != "vmaf":
        raise TableError(f'metric must be "vmaf", not {_short(document["metric"])}')
    items = _list(document, "ladders", "")
    return Table(tuple(_ladder(item, f"ladders[{i}].") for i, item in enumerate(items)))


def _ladder(item: object, at: str) -> Ladder:
    fields = _object(item, at)
    durations = _list(fields, "duration_s", at)
    duration_s = tuple(_number(d, f"{at}duration_s[{i}]", 1e-6, _LARGEST) for i, d in enumerate(durations))
    items = _list(fields, "rungs", at)
    if len(items) > MAX_RUNGS:
        raise TableError(f"{at}rungs has {len(items)} entries, and the limit is {MAX_RUNGS}")
    rows = tuple(_row(row, f"{at}rungs[{i}].", len(duration_s)) for i, row in enumerate(items))
    ids = [row.rung.id for row in rows]
    if twice := next((name for name in ids if ids.count(name) > 1), None):
        raise TableError(f"{at}rungs has the id {_short(twice)} twice")
    period = None if fields.get("period") is None else _text(fields, "period", at)
    return Ladder(rows, duration_s, period, _text(fields, "method", at))


def _row(item: object, at: str, count: int) -> Row:
    fields = _object(item, at)
    if not _text(fields, "id", at):
        raise TableError(f"{at}id is missing: it is the Representation's id")
    rung = Rung(
        fields["id"],
        _number(fields.get("bitrate_bps"), f"{at}bitrate_bps", 1, _LARGEST),
        int(_number(fields.get("width", 0), f"{at}width", 0, 1 << 20)),
        int(_number(fields.get("height", 0), f"{at}height", 0, 1 << 20)),
        _text(fields, "codec", at),
    )
    sizes = _column(fields, "size_bytes", at, count, 1, _LARGEST)
    return Row(rung, sizes, _column(fields, "quality", at, count, 0, 100))


def _column(
    fields: dict[str, Any], key: str, at: str, count: int, low: float, high: float
) -> tuple[float | None, ...]:
    values = _list(fields, key, at)
    if len(values) != count:
        raise TableError(f"{at}{key} has {len(values)} values for {count} segments")
    for i, value in enumerate(values):
        if value is not None and not (type(value) in (int, float) and low <= value <= high):
            _number(value, f"{at}{key}[{i}]", low, high)
    return tuple(values)


def _number(value: Any, at: str, low: float, high: float) -> float:
    if type(value) not in (int, float) or not low <= value <= high:
        raise TableError(f"{at} must be a number from {low:g} to {high:g}, not {_short(value)}")
    return float(value)


def _object(item: object, at: str) -> dict[str, Any]:
    if not isinstance(item, dict):
        raise TableError(f"{at.rstrip('.')} must be an object, not {_short(item)}")
    return item


def _list(fields: dict[str, Any], key: str, at: str) -> list[Any]:
    value = fields.get(key)
    if not isinstance(value, list) or not value:
        raise TableError(f"{at}{key} must be a list with at least one entry, not {_short(value)}")
    return value


def _text(fields: dict[str, Any], key: str, at: str) -> str:
    value = "" if fields.get(key) is None else fields[key]
    if not isinstance(value, str):
        raise TableError(f"{at}{key} must be a string, not {_short(value)}")
    return value


def _short(value: object) -> str:
    text = json.dumps(value)
    return text if len(text) <= 60 else text[:57] + "..."
