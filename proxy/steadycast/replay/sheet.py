"""Reads text files of numbers however they were saved: any usual encoding, delimiter and decimal mark."""

import codecs
import csv
import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from steadycast.errors import SteadycastError

MAX_FILE_BYTES = 128 << 20  # a day of 1500-byte packets at 1.5 Mbit/s
_SAMPLE_LINES = 40
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's errors, such as #N/A and #DIV/0!, are data gone wrong and not comments.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//|```|sep=.$)")
_SPACED_NUMBERS = re.compile(r"\S*\d\s+[-+]?\d[^,\s]*(,\d\S*)?(\s.*)?")
_COMMA_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
_DOT_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")
_COMMA_DECIMAL = re.compile(r"[-+]?[\d.]*,\d+([eE][-+]?\d+)?")
_DOT_DECIMAL = re.compile(r"[-+]?[\d,]*\.\d+([eE][-+]?\d+)?")
_SPACE_IN_NUMBER = re.compile(r"(?<=\d)[\s'’](?=\d{3}(?!\d))")


class InputError(SteadycastError):
    """A trace or title that cannot be read."""


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{path}: it is larger than the limit of {MAX_FILE_BYTES >> 20} MiB")
    return decode(data, str(path))


def decode(data: bytes, where: str) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    head = data[:200]
    if encoding == "utf-8" and 3 * head.count(0) > len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"{where}: it starts as {encoding} text, but is cut short or corrupt") from None
        # Only digits and English column names matter, and every legacy code page agrees on those.
        text = data.decode("latin-1")
    if "\0" in text or data.startswith((b"PK\3\4", b"\x1f\x8b")):
        raise InputError(f"{where}: it is not a text file. Unpack an archive; save a spreadsheet as CSV")
    return unicodedata.normalize("NFKC", text).replace("\ufeff", "").rstrip("\x1a")


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank or comments, without empty columns at either side."""

    where: str
    rows: list[Row]
    delimiter: str
    decimal: str  # "." or ",", or "" where the file does not show which it uses

    @classmethod
    def parse(cls, text: str, where: str, delimiter: str | None = None) -> "Sheet":
        lines = [
            (number, line)
            for number, line in enumerate(re.split(r"\r*\n|\r", text), 1)
            if line.strip() and not _COMMENT.match(line)
        ]
        delimiter = delimiter or _delimiter([line for _, line in lines[-_SAMPLE_LINES:]])
        rows = [Row(number, _split(line, delimiter, f"{where} line {number}")) for number, line in lines]
        rows = [row for row in rows if row.cells]
        margin = min((_margin(row.cells) for row in rows[-_SAMPLE_LINES:] if len(row.cells) > 1), default=0)
        if margin:
            rows = [Row(line, cells[min(margin, _margin(cells)) :]) for line, cells in rows]
        return cls(where, rows, delimiter, _decimal_mark(rows, delimiter) if "," in text else ".")

    def width(self) -> int:
        """The usual number of cells in a row."""
        widths = Counter(len(row.cells) for row in reversed(self.rows[-_SAMPLE_LINES:]))
        return widths.most_common(1)[0][0] if widths else 0

    def error(self, row: Row, what: str) -> InputError:
        return InputError(f"{self.where} line {row.line}: {what}")

    def cell(self, row: Row, column: int, meaning: str) -> str:
        if column >= len(row.cells) or not row.cells[column]:
            raise self.error(row, f"the {meaning} is missing")
        return row.cells[column]

    def number(self, row: Row, column: int, meaning: str) -> float:
        text = self.cell(row, column, meaning)
        if not self.decimal and "," in text and _COMMA_GROUPS.fullmatch(text):
            raise self.error(
                row, f"the comma in {text} could mark decimals or thousands: save it without the comma"
            )
        value = self.value(text)
        if value is None:
            raise self.error(row, f"the {meaning} is not a number: {text[:40]!r}")
        return value

    def whole_number(self, row: Row, column: int, meaning: str) -> float:
        """For what has no fraction, so that a mark before three digits can only mark thousands."""
        text = self.cell(row, column, meaning)
        if _COMMA_GROUPS.fullmatch(text) or _DOT_GROUPS.fullmatch(text):
            return float(re.sub("[.,]", "", text))
        return self.number(row, column, meaning)

    def value(self, text: str) -> float | None:
        """None unless it is a finite number."""
        if not text.isdigit():
            text = _SPACE_IN_NUMBER.sub("", text).replace("−", "-")
            if self.decimal == ",":
                grouped = _DOT_GROUPS.fullmatch(text.partition(",")[0])
                text = (text.replace(".", "") if grouped else text).replace(",", ".")
            elif _COMMA_GROUPS.fullmatch(text.partition(".")[0]):
                text = text.replace(",", "")
        try:
            value = float(text)
        except ValueError:
            return None
        return value if math.isfinite(value) and "_" not in text else None


def _delimiter(lines: list[str]) -> str:
    def usual(count: int) -> bool:
        return 2 * count >= len(lines) and count > 0

    for delimiter in ";\t|":
        if usual(sum(delimiter in line.strip() for line in lines)):
            return delimiter
    spaced = sum(bool(_SPACED_NUMBERS.fullmatch(line.strip())) and ":" not in line for line in lines)
    return "," if usual(sum("," in line for line in lines)) and not usual(spaced) else " "


def _split(line: str, delimiter: str, where: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in line.split()]
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"{where}: {error}") from None
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _margin(cells: list[str]) -> int:
    return next((index for index, cell in enumerate(cells) if cell), 0)


def _decimal_mark(rows: list[Row], delimiter: str) -> str:
    cells = [cell for row in rows for cell in row.cells]
    with_commas = [cell for cell in cells if "," in cell and _COMMA_DECIMAL.fullmatch(cell)]
    if any(not _COMMA_GROUPS.fullmatch(cell) for cell in with_commas):
        return ","
    if not with_commas or any(_DOT_DECIMAL.fullmatch(cell) or cell.count(",") > 1 for cell in cells):
        return "."
    return {";": ",", ",": "."}.get(delimiter, "")
