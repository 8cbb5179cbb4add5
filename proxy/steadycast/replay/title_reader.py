"""Reads titles: folders of sizes and VMAF scores, our own quality tables, and Sabre's size lists."""

import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from steadycast.avr.arrays import Floats
from steadycast.quality.curves.curve import Curve, Rung, Source
from steadycast.quality.curves.prior import prior_quality
from steadycast.quality.curves.table import TableCurves, parse_table, table_path
from steadycast.replay.jsonfile import amount, parse_json
from steadycast.replay.sheet import InputError, Row, Sheet, read_text
from steadycast.replay.title import Title
from steadycast.replay.traces.reader import StrPath
from steadycast.replay.traces.units import words

# A shorter title loops so often in a run that it is a few scenes, not a programme.
MIN_SEGMENTS = 30
# Title folders do not state it. Comyco's and Pensieve's segments last this long.
FOLDER_SEGMENT_S = 4.0
_MAX_BYTES = 1e12
_NO_SCORE = {"nan", "-nan", "na", "n/a", "#n/a", "-", "null"}
_SAYS_TABLE = re.compile(r'"format"\s*:\s*"steadycast-quality"')
# What a column's header may say that it holds, in place of bytes or of VMAF.
_NOT_BYTES = {
    "bit",
    "bits",
    "kbit",
    "kbits",
    "mbit",
    "kb",
    "kib",
    "mb",
    "mib",
    "kbps",
    "mbps",
    "bps",
    "kilobytes",
}
_NOT_VMAF = {"psnr", "ssim", "msssim", "mos", "db"}
_TRAILING_COMMAS = re.compile(r"(?<!,),++(?=[ \t]*+(?:[\r\n]|\Z))")


def read_titles(
    paths: StrPath | Iterable[StrPath],
    *,
    min_segments: int = MIN_SEGMENTS,
    skipped: Callable[[str], None] | None = None,
) -> list[Title]:
    """Reads title folders and table files, and those under other folders, in order of name.

    A folder of titles gives only those with quality scores and `min_segments` segments, if it has any such.
    `skipped` is told what was left out.
    """
    titles: list[Title] = []
    for path in map(Path, [paths] if isinstance(paths, str | os.PathLike) else paths):
        if not path.is_dir():
            titles += _read_file(table_path(path) if path.suffix.lower() == ".mpd" else path)
            continue
        found = list(_search(path, frozenset()))
        if not found:
            raise InputError(
                f"{path}: there is no title here. Expected folders named size and vmaf, or a *.quality.json"
            )
        scored = [title for title in found if title.segments[0].source is not Source.PRIOR] or found
        long = [title for title in scored if len(title.segments) >= min_segments] or scored
        for count, why in (
            (len(found) - len(scored), "no quality scores"),
            (len(scored) - len(long), f"fewer than {min_segments} segments"),
        ):
            if count and skipped:
                skipped(f"{count} of the titles in {path}, which have {why}")
        titles += long
    return titles


def _entries(folder: Path) -> list[Path]:
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"{folder}: cannot read it: {error.strerror}") from None
    return [e for e in entries if not re.fullmatch(r"\..*|__macosx|thumbs\.db|desktop\.ini", e.name.lower())]


def _search(folder: Path, above: frozenset[Path]) -> Iterator[Title]:
    entries = _entries(folder)
    parts = {entry.name.lower(): entry for entry in entries if entry.is_dir()}
    if "size" in parts or "vmaf" in parts:
        if missing := {"size", "vmaf"} - set(parts):
            raise InputError(f"{folder}: the folder named {missing.pop()} is missing")
        yield _read_folder(folder, parts["size"], parts["vmaf"])
        return
    for entry in entries:
        if entry.is_dir():
            if entry.resolve() not in above:
                yield from _search(entry, above | {folder.resolve()})
        elif entry.suffix.lower() == ".json" and (
            entry.name.lower().endswith(".quality.json")
            or re.search(r"steadycast-quality|segment_sizes_bits", read_text(entry), re.IGNORECASE)
        ):
            yield from _read_file(entry)


def _read_file(path: Path) -> list[Title]:
    return parse_titles(read_text(path), str(path))


def parse_titles(text: str, name: str) -> list[Title]:
    """A quality table gives a title for each of its ladders."""
    if "segment_sizes_bits" in text.lower() and not _SAYS_TABLE.search(text):
        return [_sabre_title(text, name)]
    ladders = parse_table(text.encode(errors="replace"), name).ladders
    titles = []
    for number, ladder in enumerate(ladders, 1):
        curves = TableCurves(ladder)
        segments = tuple(curve for k in range(ladder.segment_count) if (curve := curves.curve(k)))
        gaps = sum(curve.source is not Source.TABLE for curve in segments)
        notes = (f"{gaps} segments have gaps, filled from the rest of their rung",) if gaps else ()
        titles.append(Title(f"{name} #{number}" if len(ladders) > 1 else name, ladder.rungs, segments, notes))
    return titles


def _sabre_title(text: str, name: str) -> Title:
    document = parse_json(text, name)
    fields = document if isinstance(document, dict) else {}
    bitrates, sizes = fields.get("bitrates_kbps"), fields.get("segment_sizes_bits")
    if not isinstance(bitrates, list) or not isinstance(sizes, list) or not bitrates:
        raise InputError(f"{name}: bitrates_kbps and segment_sizes_bits must be lists")
    duration_s = amount(fields.get("segment_duration_ms"), f"{name}: segment_duration_ms") / 1000
    rates_bps = [1000 * amount(rate, f"{name}: bitrates_kbps[{k}]") for k, rate in enumerate(bitrates)]
    if not 0 < rates_bps[0] <= rates_bps[-1] < _MAX_BYTES or rates_bps != sorted(rates_bps):
        raise InputError(f"{name}: bitrates_kbps must be real bitrates, lowest first")
    rungs = tuple(Rung(str(k), rate) for k, rate in enumerate(rates_bps))
    quality = prior_quality(rungs)
    segments = []
    for index, row in enumerate(sizes):
        where = f"{name}: segment_sizes_bits[{index}]"
        if not isinstance(row, list):
            raise InputError(f"{where} must be a list")
        segments.append(Curve(duration_s, tuple(amount(b, where) / 8 for b in row), quality, Source.PRIOR))
    return Title(
        name, rungs, tuple(segments), ("it has no quality scores, so bitrate alone stands for them",)
    )


def parse_column(
    text: str, where: str, meaning: str, lowest: float, highest: float, whole: bool = False
) -> list[float]:
    """One number a line, after any title. A missing value is nan. A `whole` number has no decimal mark."""
    sheet = Sheet.parse(_TRAILING_COMMAS.sub("", text), where, delimiter=";")
    values: list[float] = []
    for row in sheet.rows:
        if row.cells[0].lower() in _NO_SCORE:
            values.append(math.nan)
        elif values or not row.cells[0][:1].isalpha() or row.cells[0].lower() in ("inf", "infinity"):
            if len(row.cells) > 1:
                raise sheet.error(row, f"expected one {meaning}, but found {len(row.cells)} values")
            value = (sheet.whole_number if whole else sheet.number)(row, 0, meaning)
            if not lowest <= value <= highest:
                raise sheet.error(row, f"a {meaning} must be from {lowest:g} to {highest:g}, not {value:g}")
            values.append(value)
    if all(math.isnan(value) for value in values):
        raise InputError(f"{where}: it has no {meaning}")
    for header in sheet.rows[: -len(values)][-1:]:
        _check_header(sheet, header, meaning, _NOT_BYTES if whole else _NOT_VMAF)
    return values


def _check_header(sheet: Sheet, header: Row, meaning: str, others: set[str]) -> None:
    """Under `segment,vmaf`, the comma in `0,95` is no decimal mark."""
    text = header.cells[0].lower()
    if "," in text and ", " not in text and "," in sheet.rows[-1].cells[0]:
        raise sheet.error(header, f"it names {text.count(',') + 1} columns: keep only the {meaning}")
    said = set(words(text))
    if (other := said & others) and not said & {"bytes", "vmaf"} and not re.search(r"\d", text):
        wanted = "VMAF" if others is _NOT_VMAF else "bytes"
        raise sheet.error(header, f"the header says {max(other, key=len)}, but this file must hold {wanted}")


def _columns(
    folder: Path, meaning: str, lowest: float, highest: float, whole: bool = False
) -> dict[Path, list[float]]:
    """Lowest mean first."""
    files = [entry for entry in _entries(folder) if entry.is_file()]
    columns = {
        file: parse_column(read_text(file), str(file), meaning, lowest, highest, whole) for file in files
    }
    return dict(sorted(columns.items(), key=lambda item: float(np.nanmean(item[1]))))


def _read_folder(folder: Path, size_folder: Path, score_folder: Path) -> Title:
    sizes, scores = (
        _columns(size_folder, "size in bytes", 1, _MAX_BYTES, whole=True),
        _columns(score_folder, "score", 0, 100),
    )
    if not sizes or len(sizes) != len(scores):
        raise InputError(f"{folder}: size has {len(sizes)} files and vmaf has {len(scores)}: one each a rung")
    first, count = next((file, len(column)) for file, column in sizes.items())
    for file, column in (sizes | scores).items():
        if len(column) != count:
            raise InputError(f"{file}: it has {len(column)} segments, but {first} has {count}")
    for file, column in sizes.items():
        if any(map(math.isnan, column)):
            raise InputError(f"{file}: the size of segment {np.isnan(column).argmax()} is missing")

    notes = [f"segments are taken to last {FOLDER_SEGMENT_S:g} s"]
    by_name = {file.name.lower(): column for file, column in scores.items()}
    if set(by_name) == {file.name.lower() for file in sizes}:
        score_rows = [by_name[file.name.lower()] for file in sizes]
    else:
        score_rows = list(scores.values())
        notes.append("size and vmaf files are paired in order of their means, since their names differ")
    size_table, score_table = np.array(list(sizes.values())).T, np.array(score_rows).T
    if gaps := int(np.isnan(score_table).sum()):
        notes.append(f"{gaps} missing scores are interpolated from the segment's other rungs")
        _fill_gaps(size_table, score_table)
    rungs = [_rung(file.name, column) for file, column in sizes.items()]
    order = sorted(range(len(rungs)), key=lambda k: rungs[k].bitrate_bps)
    segments = tuple(
        Curve(FOLDER_SEGMENT_S, tuple(size), tuple(score), Source.TABLE)
        for size, score in zip(size_table[:, order].tolist(), score_table[:, order].tolist(), strict=True)
    )
    return Title(str(folder), tuple(rungs[k] for k in order), segments, tuple(notes))


def _fill_gaps(sizes: Floats, scores: Floats) -> None:
    usual = np.nanmean(scores, axis=0)
    for size, score in zip(np.log(sizes), scores, strict=True):
        missing = np.isnan(score)
        known = np.flatnonzero(~missing)[np.argsort(size[~missing])]
        score[missing] = np.interp(size[missing], size[known], score[known]) if known.size else usual


def _rung(name: str, sizes: list[float]) -> Rung:
    """From a name such as 1280x720_fps30_420_2350k. Without one, the bitrate is the mean, rounded."""
    stated = re.search(r"(?<!\d)([1-9]\d{0,7})k(?![a-z])", name, re.IGNORECASE)
    mean_bps = 8 * sum(sizes) / len(sizes) / FOLDER_SEGMENT_S
    # Encoders aim at round figures, and land within about 1% of them.
    round_bps = 50e3 * round(mean_bps / 50e3)
    likely_bps = round_bps if abs(round_bps - mean_bps) < 0.01 * mean_bps else mean_bps
    rung = Rung(name, 1e3 * int(stated[1]) if stated else likely_bps, codec="avc1")
    picture = re.search(r"(\d{2,5})x(\d{2,5})", name, re.IGNORECASE)
    return replace(rung, width=int(picture[1]), height=int(picture[2])) if picture else rung
