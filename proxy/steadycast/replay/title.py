"""A title's exact sizes and qualities, and a viewer's way through it."""

from dataclasses import dataclass, field

from steadycast.quality.curves.curve import Curve, Rung
from steadycast.replay.sheet import InputError


@dataclass(frozen=True, eq=False)
class Title:
    """A ladder, lowest rung first, and a curve for each segment. `notes` says what its reader assumed."""

    name: str
    rungs: tuple[Rung, ...] = field(repr=False)
    segments: tuple[Curve, ...] = field(repr=False)
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.rungs or not self.segments:
            raise InputError(f"{self.name}: a title needs at least one rung and one segment")
        for index, curve in enumerate(self.segments):
            if not len(curve.size_bytes) == len(curve.quality) == len(self.rungs):
                raise InputError(f"{self.name}: segment {index} needs a size and a quality for each rung")
            if not curve.duration_s >= 0.01 or not all(size > 0 for size in curve.size_bytes):
                raise InputError(f"{self.name}: segment {index} needs sizes above 0, and at least 0.01 s")


class Looped:
    """A title as `Curves`: repeated from its segment `first`, for ever or for `count` segments."""

    version = 0

    def __init__(self, title: Title, first: int = 0, count: int | None = None) -> None:
        self.rungs = title.rungs
        self._segments, self._first, self._count = title.segments, first, count

    def curve(self, segment: int) -> Curve | None:
        if segment < 0 or (self._count is not None and segment >= self._count):
            return None
        return self._segments[(self._first + segment) % len(self._segments)]
