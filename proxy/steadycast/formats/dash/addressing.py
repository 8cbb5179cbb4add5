"""Where a Representation's segments are: from a position to a URL, and back."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from urllib.parse import unquote

from steadycast.formats.dash.timeline import Timeline
from steadycast.formats.limits import MpdError
from steadycast.formats.urls import resolve, without_query

_IDENTIFIER = re.compile(r"\$(\w*)(?:%0?(\d{0,2})[diu])?\$")


class Locator(NamedTuple):
    """A resource, or a part of it. The byte range includes both ends."""

    url: str
    byte_range: tuple[int, int] | None = None

    @property
    def size_bytes(self) -> int | None:
        return self.byte_range[1] - self.byte_range[0] + 1 if self.byte_range else None


def read_byte_range(text: str, where: str) -> tuple[int, int] | None:
    if not text:
        return None
    match = re.fullmatch(r"(\d{1,19})-(\d{1,19})", text.strip())
    if not match or int(match[1]) > int(match[2]):
        raise MpdError(f"{where} is not a closed byte range ({text[:60]!r})")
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
        raise MpdError(f"SegmentTemplate uses {match[0]}, which is not supported")

    return resolve(base_url.replace("$", "$$"), _IDENTIFIER.sub(fill, template))


def fill_template(template: str, number: int = 0, time: int = 0) -> str:
    values = {"": "$", "Number": str(number), "Time": str(time)}
    return _IDENTIFIER.sub(lambda match: values.get(match[1], match[0]).zfill(int(match[2] or 0)), template)


def same_file(asked: str, url: str) -> bool:
    """Whether two URLs differ only in escaping and query, both of which players change."""
    return unquote(without_query(asked)) == unquote(without_query(url))


def starts_with_url(asked: str, url: str) -> bool:
    """Whether `asked` is `url` with, at most, more query parameters."""
    asked, url = unquote(asked), unquote(url)
    return asked.startswith(url) and asked[len(url) : len(url) + 1] in ("", "?", "&")


@dataclass(frozen=True)
class Segments:
    """A Representation's media segments, named by a template or listed one by one."""

    timeline: Timeline
    start_number: int = 1
    template: str = ""
    listed: tuple[Locator, ...] = ()

    @property
    def count(self) -> int | None:
        return self.timeline.count

    @property
    def by_number(self) -> bool:
        """Whether a segment's number, not its time, names it across refreshes of a live MPD."""
        return "$Number" in self.template

    def locator(self, position: int) -> Locator | None:
        if self.template:
            number, time = self.start_number + position, self.timeline.start(position)
            return Locator(fill_template(self.template, number, time)) if min(number, time) >= 0 else None
        return self.listed[position] if 0 <= position < len(self.listed) else None

    def position(self, url: str, first_byte: int = 0) -> int | None:
        """Which segment a request is for, or None. A template's answer may lie outside the timeline.

        A query counts only where it tells segments apart, since signatures in it get renewed.
        """
        if not self.template:
            found = self._positions.get((unquote(without_query(url)), first_byte), [])
            exact = (position for position in found if starts_with_url(url, self.listed[position].url))
            return found[0] if len(found) == 1 else next(exact, None)
        if not (match := self._pattern.fullmatch(unquote(url))):
            return None
        if self.by_number:
            return int(match["Number"]) - self.start_number
        if "Time" not in match.groupdict():
            return None
        position = self.timeline.nearest(time := int(match["Time"]))
        return position if abs(self.timeline.start(position) - time) <= 1 else None

    @cached_property
    def _positions(self) -> dict[tuple[str, int], list[int]]:
        positions: dict[tuple[str, int], list[int]] = {}
        for position, (url, byte_range) in enumerate(self.listed):
            key = unquote(without_query(url)), byte_range[0] if byte_range else 0
            positions.setdefault(key, []).append(position)
        return positions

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
