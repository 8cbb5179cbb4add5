"""What a rung's quality probably is, from its bitrate, picture size and codec alone.

The package works in *loss*, −ln(VMAF / 100), because the causes of loss roughly add. The prior has two:
coding, which falls as a power of the bits for each pixel, and scaling up to the top rung's picture size.
`python -m benchmarks.quality_prior` fits the constants and checks them on held-out titles.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from steadycast.quality.curves.curve import Rung


@dataclass(frozen=True, slots=True)
class PriorShape:
    coding: float = 0.122  # the coding loss at the reference density of bits
    coding_power: float = 0.8  # how fast it falls as the bitrate grows
    scaling: float = 0.089  # the loss from scaling up to e times the pixels
    scaling_power: float = 2.14  # how fast it grows with the logarithm of that ratio


_PIXEL_POWER = 0.75  # larger pictures need fewer bits for each pixel
_REFERENCE_DENSITY = 50.0  # bit/s ÷ pixels^0.75: 2.7 Mbit/s at 1080p
# What a bit is worth against H.264. These are common rules of thumb, not fitted: the public tables are H.264.
_CODEC_GAIN = {"hev1": 1.5, "hvc1": 1.5, "dvhe": 1.5, "dvh1": 1.5, "vp09": 1.4, "vp9": 1.4, "av01": 1.9}
_CODEC_GAIN |= {"vvc1": 2.2, "vvi1": 2.2, "vp8": 0.9, "vp08": 0.9, "mp4v": 0.6}


def pixels(rung: Rung) -> float:
    """The rung's picture area. Where the MPD gives none, the area that is usual for its bitrate."""
    if rung.height > 0:
        return (rung.width or rung.height * 16 / 9) * rung.height
    if rung.width > 0:
        return rung.width * rung.width * 9 / 16
    return min(3840 * 2160, 1280 * 720 * max(rung.bitrate_bps, 1e3) / 2.5e6)


def coding_loss(rung: Rung, bitrate_bps: float, shape: PriorShape | None = None) -> float:
    shape = shape or PriorShape()
    gain = _CODEC_GAIN.get(rung.codec.split(".")[0].lower(), 1.0)
    density = gain * max(bitrate_bps, 1e3) / pixels(rung) ** _PIXEL_POWER
    return float(shape.coding * (density / _REFERENCE_DENSITY) ** -shape.coding_power)


def prior_loss(rungs: Sequence[Rung], shape: PriorShape | None = None) -> tuple[float, ...]:
    shape = shape or PriorShape()
    largest = max(pixels(rung) for rung in rungs)
    return tuple(
        coding_loss(rung, rung.bitrate_bps, shape)
        + shape.scaling * math.log(largest / pixels(rung)) ** shape.scaling_power
        for rung in rungs
    )


def prior_quality(rungs: Sequence[Rung], shape: PriorShape | None = None) -> tuple[float, ...]:
    """VMAF for each rung, at the picture size of the largest."""
    return tuple(100 * math.exp(-loss) for loss in prior_loss(rungs, shape))
