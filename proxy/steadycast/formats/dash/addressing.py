"""SegmentTemplates and byte ranges, as an MPD writes them."""

import re
from bisect import bisect_right
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from urllib.parse import unquote

from steadycast.formats.limits import ManifestError
from steadycast.formats.locators import Locator, Segments
from steadycast.formats.urls import resolve

_IDENTIFIER = re.compile(r"\$(\w*)(?:%0?(\d{0,2})[diu])?\$")


def read_byte_range(text: str, where: str) -> tuple[int, int] | None:
    if not text:
        return None
    match = re.fullmatch(r"(\d{1,19})-(\d{1,19})", text.strip())
    if not match or int(match[1]) > int(match[2]):
        raise ManifestError(f"{where} is not a closed byte range ({text[:60]!r})")
    return int(match[1]), int(match[2])


def bind_template(template: str, base_url: str, representation_id: str, bandwidth_bps: int) -> str:
    """An absolute template in which only $Number$, $Time$ and $$ are left."""

    def fill(match: re.Match[str]) -> str:
        if match[1] == "RepresentationID":
            return representation_id.replace("$", "$$")
        if match[1] == "Bandwidth":
            return str(bandwidth_bps).zfill(int(match[2] or 0))
        if match[1] in ("", "Number", "Time"):
            return match[0]
        raise ManifestError(f"SegmentTemplate uses {match[0]}, which is not supported")

    return resolve(base_url.replace("$", "$$"), _IDENTIFIER.sub(fill, template))


def fill_template(template: str, number: int = 0, time: int = 0) -> str:
    values = {"": "$", "Number": str(number), "Time": str(time)}
    return _IDENTIFIER.sub(lambda match: values.get(match[1], match[0]).zfill(int(match[2] or 0)), template)


@dataclass(frozen=True)
class TemplateSegments(Segments):
    numbers: tuple[tuple[int, int], ...] = ()  # from S@n: positions, and the numbers that they jump to

    @property
    def by_number(self) -> bool:
        return "$Number" in self.template and not self.numbers

    def _number(self, position: int) -> int:
        first, number = self._stretch(position, 0)
        return number + position - first

    def _stretch(self, value: int, column: int) -> tuple[int, int]:
        """The start of the evenly numbered segments that hold a position (column 0) or a number (1)."""
        if not self.numbers:
            return 0, self.start_number
        return self.numbers[bisect_right(self.numbers, value, 1, key=itemgetter(column)) - 1]

    def locator(self, position: int) -> Locator | None:
        number, time = self._number(position), self.timeline.start(position)
        return Locator(fill_template(self.template, number, time)) if min(number, time) >= 0 else None

    def position(self, url: str, first_byte: int = 0) -> int | None:
        if not (match := self._pattern.fullmatch(unquote(url))):
            return None
        if "$Number" in self.template:
            first, its_number = self._stretch(number := int(match["Number"]), 1)
            position = first + number - its_number
            return position if self._number(position) == number else None
        if "Time" not in match.groupdict():
            return None
        position = self.timeline.nearest(time := int(match["Time"]))
        return position if abs(self.timeline.start(position) - time) <= 1 else None

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        path, _, query = self.template.partition("?")
        template = self.template if "$Number" in query or "$Time" in query else path
        pattern, at = "", 0
        for match in _IDENTIFIER.finditer(template):
            pattern += re.escape(unquote(template[at : match.start()]))
            name, at = match[1], match.end()
            if name not in ("Number", "Time"):
                pattern += re.escape(match[0] if name else "$")
            else:
                pattern += f"0*(?P={name})" if f"<{name}>" in pattern else rf"(?P<{name}>[0-9]{{1,99}})"
        return re.compile(pattern + re.escape(unquote(template[at:])) + r"(?:[?&].*)?", re.DOTALL)
