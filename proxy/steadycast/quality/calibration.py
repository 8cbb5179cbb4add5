"""Puts raw scores on one scale: VMAF against the source, which the proxy never sees.

`python -m benchmarks.quality_calibration` fits these constants and checks them on clips left out of the fit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Calibration:
    # The top rung's loss, −ln(VMAF / 100), as a product of powers of what a lower rung shows.
    top_log_scale: float = 0.128
    top_loss_power: float = 1.1  # of the lower rung's loss against the top rung
    top_size_power: float = -1.229  # of the top rung's bytes over the lower rung's
    top_pixel_power: float = 0.257  # of the top rung's pixels over the lower rung's
    inherited_share: float = 0.3  # how much of the top rung's shortfall a lower rung's score hides
    # Loss as a power of 1 − SSIM.
    ssim_log_scale: float = 1.7
    ssim_power: float = 0.865


@dataclass(frozen=True, slots=True)
class Comparison:
    """A lower rung against the top rung."""

    vmaf: float
    size_ratio: float  # the top rung's bytes over this rung's
    pixel_ratio: float  # and its pixels


_LEAST_LOSS = 0.01
_NEAREST_RATIO = 1.25  # rungs closer in size than this say nothing about how quality grows with size
_TRUST_POWER = 3  # the weight of a rung's estimate falls as this power of its size ratio


def vmaf_from_ssim(ssim: float, calibration: Calibration | None = None) -> float:
    c = calibration or Calibration()
    return 100 * math.exp(-math.exp(c.ssim_log_scale) * max(1 - ssim, 0.0) ** c.ssim_power)


def against_source(lower: Sequence[Comparison], calibration: Calibration | None = None) -> list[float]:
    """Estimated VMAF against the source for each of the lower rungs, and last for the top rung.

    If the rung under the top one is far worse than it for its bytes, the curve is still steep at the top,
    and so the top rung is itself short of the source.
    """
    c = calibration or Calibration()
    total = weights = 0.0
    for rung in lower:
        size_ratio = max(rung.size_ratio, _NEAREST_RATIO)
        log_loss = (
            c.top_log_scale
            + c.top_loss_power * math.log(_LEAST_LOSS - math.log(min(max(rung.vmaf, 1.0), 100.0) / 100))
            + c.top_size_power * math.log(size_ratio)
            + c.top_pixel_power * math.log(max(rung.pixel_ratio, 1.0))
        )
        total += log_loss / size_ratio**_TRUST_POWER
        weights += 1 / size_ratio**_TRUST_POWER
    top = 100 * math.exp(-math.exp(total / weights))
    hidden = c.inherited_share * (100 - top) / 100
    scores = [min(max(rung.vmaf * (1 - hidden), 0.0), 100.0) for rung in lower]
    return [*scores, max(top, *scores)]
