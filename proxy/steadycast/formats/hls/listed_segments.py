"""One rung's segments between two discontinuities, and whether another rung's can stand in for them."""

from dataclasses import dataclass
from typing import NamedTuple

from steadycast.formats.locators import Segments
from steadycast.formats.timeline import Run, Timeline
from steadycast.formats.urls import without_query

TICKS_PER_S = 1_000_000
AES_128 = "AES-128"
_SAME_WITHIN_S = 0.005  # playlists round durations. No frame is this short
_KNOWN_SEGMENTS = 64  # a live window that is shorter is made up to this with the segments that have left it


class Key(NamedTuple):
    method: str
    url: str
    iv: bytes | None
    system: str  # its KEYFORMAT


@dataclass(frozen=True)
class Numbered(Timeline):
    """A live playlist has no clock that outlasts its window, so a segment's number stands for its time."""

    durations_s: tuple[float, ...]

    def duration_s(self, position: int) -> float:
        return self.durations_s[min(max(position, 0), len(self.durations_s) - 1)]


@dataclass(frozen=True)
class ListedSegments(Segments):
    keys: tuple[tuple[Key, ...], ...] = ()  # by position: those in force, one for each system
    gaps: frozenset[int] = frozenset()

    def keys_at(self, position: int) -> tuple[Key, ...]:
        """With the IV that a player would use."""
        number = (self.start_number + position).to_bytes(16)
        return tuple(
            key._replace(iv=number) if key.iv is None and key.method == AES_128 else key
            for key in self.keys[position]
        )

    def lasts_as(self, position: int, other: Segments, theirs: int) -> bool:
        return abs(self.timeline.duration_s(position) - other.timeline.duration_s(theirs)) <= _SAME_WITHIN_S

    def stands_in(self, position: int, other: Segments, theirs: int) -> bool:
        assert isinstance(other, ListedSegments)
        if other.locator(theirs) is None or position in self.gaps:
            return False
        both_last = (position + 1, theirs + 1) == (self.count, other.count)
        ends_alike = both_last and not isinstance(self.timeline, Numbered)
        same_keys = self.keys_at(position) == other.keys_at(theirs)
        return same_keys and (ends_alike or self.lasts_as(position, other, theirs))

    def after(self, earlier: "ListedSegments") -> "ListedSegments":
        """A live window with what came before it: a slow player still asks for that."""
        ours, theirs = self.timeline, earlier.timeline
        left = self.start_number - earlier.start_number
        if not (isinstance(ours, Numbered) and isinstance(theirs, Numbered)):
            return self
        if not 0 < left <= len(earlier.listed) or len(self.listed) >= _KNOWN_SEGMENTS:
            return self
        names, first = {(without_query(url), span) for url, span in self.listed}, left
        while first and left - first + len(self.listed) < _KNOWN_SEGMENTS:
            url, span = earlier.listed[first - 1]
            if (without_query(url), span) in names:  # some encoders write a ring of files
                break
            first -= 1
        listed, number = earlier.listed[first:left] + self.listed, earlier.start_number + first
        timeline = Numbered(
            1, (Run(0, number, 1),), len(listed), theirs.durations_s[first:left] + ours.durations_s
        )
        gaps = {at - first for at in earlier.gaps if first <= at < left} | {
            at + left - first for at in self.gaps
        }
        return ListedSegments(
            timeline, number, "", listed, earlier.keys[first:left] + self.keys, frozenset(gaps)
        )
