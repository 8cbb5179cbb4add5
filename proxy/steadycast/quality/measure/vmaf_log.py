"""Reads the per-frame scores in libvmaf's JSON and CSV logs, also after a trip through a spreadsheet."""

import codecs
import csv
import json
import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate
from pathlib import Path

from steadycast.errors import SteadycastError

_MAX_LOG_BYTES = 1 << 30  # a day of video, with every feature logged
_FRAME_COLUMNS = ("frame", "framenum")
_SCORE_COLUMNS = ("vmaf", "vmaf_v0.6.1", "vmaf score")
_MISSING = ("", "nan", "-nan", "null", "n/a", "na", "#n/a")
_HEADER_WITHIN_LINES = 20
_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class LogError(SteadycastError):
    """A libvmaf log cannot be read, or is for other video."""


def read_log(path: Path) -> dict[int, float]:
    """VMAF by frame number. A log made with `n_subsample` has gaps."""
    try:
        with path.open("rb") as file:
            data = file.read(min(path.stat().st_size or _MAX_LOG_BYTES, _MAX_LOG_BYTES) + 1)
    except OSError as error:
        raise LogError(f"{path}: cannot read it: {error.strerror}") from error
    try:
        return parse_log(data)
    except LogError as error:
        raise LogError(f"{path}: {error}") from None


def parse_log(data: bytes) -> dict[int, float]:
    if len(data) > _MAX_LOG_BYTES:
        raise LogError(f"it is larger than the limit of {_MAX_LOG_BYTES >> 20} MiB")
    text = _decode(data)
    start = text.lstrip()[:1]
    if start == "<":
        raise LogError("it is XML; make the log with log_fmt=json or log_fmt=csv")
    scores: dict[int, float] = {}
    for where, frame_text, score_text in _json_rows(text) if start in ("{", "[") else _csv_rows(text):
        frame = _number(frame_text, where, "the frame number")
        if frame < 0 or frame != int(frame):
            raise LogError(f"{where}: the frame number must be whole and from 0, not {frame_text[:40]!r}")
        if score_text.lower() in _MISSING:
            continue
        score = _number(score_text, where, "vmaf")
        if not 0 <= score <= 100:
            raise LogError(f"{where}: vmaf must be from 0 to 100, not {score_text[:40]!r}")
        if scores.setdefault(int(frame), score) != score:
            raise LogError(f"{where}: frame {int(frame)} has two different scores")
    if not scores:
        raise LogError("it has no frame with a vmaf score")
    return scores


def by_segment(
    scores: dict[int, float], duration_s: Sequence[float], frame_rates: Sequence[float]
) -> list[float | None]:
    """Each segment's mean score, at the first of `frame_rates` at which the log is as long as the video."""
    ends_s = list(accumulate(duration_s))
    frames = sorted(scores)
    step = (frames[-1] - frames[0]) / max(len(frames) - 1, 1)
    for rate in frame_rates:
        # An MPD may state its last segment as a whole one, so a log can end anywhere in that.
        reach_s = (frames[-1] + max(step, 1)) / rate
        if (
            ends_s[-1] - duration_s[-1] + 0.5 / rate
            < reach_s
            <= ends_s[-1] + (step + 2) / rate + 0.01 * ends_s[-1]
        ):
            break
    else:
        rate = frame_rates[0]
        raise LogError(
            f"it ends at frame {frames[-1]}, but the Representation has about {ends_s[-1] * rate:.0f} frames "
            f"({ends_s[-1]:g} s at {rate:.4g} a second)"
        )
    groups: list[list[float]] = [[] for _ in ends_s]
    for frame in frames:
        groups[min(bisect_right(ends_s, (frame + 0.5) / rate), len(groups) - 1)].append(scores[frame])
    return [sum(group) / len(group) if group else None for group in groups]


def _decode(data: bytes) -> str:
    """Only ASCII matters in a log, so an unknown code page does no harm."""
    encoding = next((name for mark, name in _ENCODINGS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    return data.decode(encoding, errors="replace").lstrip("\ufeff").rstrip("\x1a\0")


def _json_rows(text: str) -> Iterator[tuple[str, str, str]]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise LogError(f"line {error.lineno}: it is not valid JSON ({error.msg})") from None
    except (ValueError, RecursionError):
        raise LogError("it is not valid JSON") from None
    frames = _field(document, ("frames",))
    if not isinstance(frames, list):
        raise LogError('it has no "frames" list, so it is not a libvmaf log')
    for i, frame in enumerate(frames):
        metrics = _field(frame, ("metrics",))
        if not isinstance(metrics, dict) or not any(key.strip().lower() in _SCORE_COLUMNS for key in metrics):
            raise LogError(f'frames[{i}] has no "vmaf" among its "metrics"')
        number, score = _field(frame, _FRAME_COLUMNS), _field(metrics, _SCORE_COLUMNS)
        yield f"frames[{i}]", str(number).strip(), "" if score is None else str(score).strip()


def _field(item: object, names: Sequence[str]) -> object:
    fields = {key.strip().lower(): value for key, value in item.items()} if isinstance(item, dict) else {}
    return next((fields[name] for name in names if name in fields), None)


def _csv_rows(text: str) -> Iterator[tuple[str, str, str]]:
    lines = text.splitlines()
    try:
        first, delimiter, header = _find_header(lines)
        frame_at = next(header.index(name) for name in _FRAME_COLUMNS if name in header)
        score_at = next(header.index(name) for name in _SCORE_COLUMNS if name in header)
        for number, line in enumerate(lines[first + 1 :], first + 2):
            cells = _cells(line, delimiter)
            if not any(cells) or cells == header or line.lstrip().startswith("#"):
                continue
            if len(cells) <= max(frame_at, score_at) or any(cells[len(header) :]):
                raise LogError(f"line {number}: it has {len(cells)} fields, and the header has {len(header)}")
            yield f"line {number}", cells[frame_at], cells[score_at]
    except csv.Error as error:
        raise LogError(f"it is not CSV ({error})") from None


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    for at, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        for delimiter in ",;\t|":
            header = _cells(line, delimiter)
            if {*header} & {*_FRAME_COLUMNS} and {*header} & {*_SCORE_COLUMNS}:
                while not header[-1]:  # libvmaf ends every line with a comma
                    header.pop()
                return at, delimiter, header
    raise LogError("it is neither JSON nor CSV with the columns Frame and vmaf")


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().lower() for cell in cells]


def _number(text: str, where: str, what: str) -> float:
    """A score is at most 100, so a comma in it is a decimal comma."""
    try:
        value = float(text.replace(",", ".") if what == "vmaf" else text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise LogError(f"{where}: {what} is not a number ({text[:40]!r})")
    return value
