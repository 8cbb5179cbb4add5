"""What is known of a title's sizes and qualities. Plain values: no I/O and no clock."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol


class Source(StrEnum):
    """Where a curve came from, least trusted first."""

    PRIOR = "prior"  # bitrate, resolution and codec alone
    MODEL = "model"  # filled in from the title's known sizes and measured segments
    MEASURED = "measured"  # this segment was scored by the proxy
    TABLE = "table"  # read from a quality table


@dataclass(frozen=True, slots=True)
class Rung:
    """One rendition of a ladder. A size that the MPD does not state is 0."""

    id: str
    bitrate_bps: float
    width: int = 0
    height: int = 0
    codec: str = ""  # as in the MPD, such as "avc1.64001f"


@dataclass(frozen=True, eq=False)
class Curve:
    """One segment's size and VMAF at every rung, lowest rung first.

    Every number is finite, but neither row need be increasing. Curves compare and hash by identity,
    so work derived from one can be cached on it.
    """

    duration_s: float
    size_bytes: tuple[float, ...]
    quality: tuple[float, ...]
    source: Source


class Curves(Protocol):
    """The curves of one ladder. Consecutive segments have consecutive indices, from 0 unless live."""

    @property
    def rungs(self) -> tuple[Rung, ...]:
        """Lowest declared bitrate first."""

    @property
    def version(self) -> int:
        """Grows whenever any curve changes."""

    def curve(self, segment: int) -> Curve | None:
        """None past the end. Cheap, and the same object until that curve changes."""
