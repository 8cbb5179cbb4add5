"""Where a rung's segments are: from a position to a URL, and back."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple
from urllib.parse import unquote

from steadycast.formats.timeline import Timeline
from steadycast.formats.urls import without_query


class Locator(NamedTuple):
    """A resource, or a part of it. The byte range includes both ends."""

    url: str
    byte_range: tuple[int, int] | None = None

    @property
    def size_bytes(self) -> int | None:
        return self.byte_range[1] - self.byte_range[0] + 1 if self.byte_range else None


def same_file(asked: str, url: str) -> bool:
    """Whether two URLs differ only in escaping and query, both of which players change."""
    return unquote(without_query(asked)) == unquote(without_query(url))


def starts_with_url(asked: str, url: str) -> bool:
    """Whether `asked` is `url` with, at most, more query parameters."""
    asked, url = unquote(asked), unquote(url)
    return asked.startswith(url) and asked[len(url) : len(url) + 1] in ("", "?", "&")


@dataclass(frozen=True)
class Segments:
    """A rung's media segments, listed one by one. A format that names them by a rule has a subclass."""

    timeline: Timeline
    start_number: int = 1
    template: str = ""  # that rule, as a URL whose placeholders only the format understands
    listed: tuple[Locator, ...] = ()

    @property
    def count(self) -> int | None:
        return self.timeline.count

    @property
    def by_number(self) -> bool:
        """Whether a segment's number, not its time, names it across refreshes of a live manifest."""
        return bool(self.listed)

    def locator(self, position: int) -> Locator | None:
        return self.listed[position] if 0 <= position < len(self.listed) else None

    def stands_in(self, position: int, other: "Segments", theirs: int) -> bool:
        """Whether a segment may be sent for another rung's of the same time."""
        return True

    def position(self, url: str, first_byte: int = 0) -> int | None:
        """Which segment a request is for, or None. A rule's answer may lie outside the timeline.

        A query counts only where it tells segments apart, since signatures in it get renewed.
        """
        found = self._positions.get((unquote(without_query(url)), first_byte), [])
        exact = (position for position in found if starts_with_url(url, self.listed[position].url))
        return found[0] if len(found) == 1 else next(exact, None)

    @cached_property
    def _positions(self) -> dict[tuple[str, int], list[int]]:
        positions: dict[tuple[str, int], list[int]] = {}
        for position, (url, byte_range) in enumerate(self.listed):
            key = unquote(without_query(url)), byte_range[0] if byte_range else 0
            positions.setdefault(key, []).append(position)
        return positions
