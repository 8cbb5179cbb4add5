"""One rung's segments between two discontinuities, and whether another rung's can stand in for them."""

from dataclasses import dataclass
from typing import NamedTuple

from steadycast.formats.locators import Segments
from steadycast.formats.timeline import Timeline

TICKS_PER_S = 1_000_000
AES_128 = "AES-128"
_SAME_WITHIN_S = 0.005  # playlists round durations. No frame is this short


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
