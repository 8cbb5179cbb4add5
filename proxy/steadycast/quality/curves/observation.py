"""What was measured of one segment, and how carefully."""

from dataclasses import dataclass
from enum import IntEnum

_LEAST_ESTIMATED_PICTURE = 1600 * 900  # the whole of VMAF is cheap enough on a smaller one


class Effort(IntEnum):
    """Least careful first. The store keeps these numbers, so they never change."""

    GLANCE = 1  # a few rungs on one frame; the model fills in the other rungs
    PROBE = 2  # a few rungs on two frames
    SAMPLE = 3  # every rung, on frames drawn from the whole segment
    EXACT = 4  # every rung and every frame, or a table's word


@dataclass(frozen=True, slots=True)
class Observation:
    """One value for each rung, lowest first. None is a rung that was left out."""

    effort: Effort
    size_bytes: tuple[float | None, ...]
    quality: tuple[float | None, ...]


def from_features(picture_pixels: float, effort: Effort) -> bool:
    """Whether VMAF is estimated from the cheaper of its features."""
    return effort < Effort.SAMPLE and picture_pixels >= _LEAST_ESTIMATED_PICTURE


def same_size(known_bytes: float, seen_bytes: float) -> bool:
    """Whether two sizes can be the same media. A packager may add or drop a few small boxes."""
    return abs(known_bytes - seen_bytes) <= 256 + 0.002 * known_bytes
