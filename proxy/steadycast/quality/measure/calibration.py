"""Puts raw scores on one scale: VMAF against the source, which the proxy never sees.

`python -m benchmarks.quality_calibration` checks these constants, and fits them again on any footage.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True, slots=True)
class Calibration:
    """Loss is −ln(VMAF / 100). A ratio is the top rung's bytes, or pixels, over a lower rung's."""

    # The top rung's loss, as a product of powers of a lower rung's loss against it, and their size ratio.
    top_log_scale: float = 0.412
    top_loss_power: float = 1.268
    top_size_power: float = -1.271
    # A lower rung shares some of the top rung's flaws, so its score hides this part of their weight.
    inherited_share: float = 0.291
    # A rung's loss, as a product of powers of 1 − SSIM and of both ratios.
    ssim_log_scale: float = -0.35
    ssim_power: float = 0.418
    ssim_size_power: float = 0.224
    ssim_pixel_power: float = 0.316


class Features(NamedTuple):
    """Of one frame. The first three are 1 where nothing is lost."""

    adm: float
    fine_vif: float
    coarse_vif: float
    motion: float

    def terms(self) -> tuple[float, ...]:
        """VMAF levels off in lost detail and in motion."""
        lost, motion = min(1 - self.adm, _MOST_DETAIL_LOST), min(self.motion, _MOST_MOTION)
        return 1.0, lost, lost**2, 1 - self.fine_vif, 1 - self.coarse_vif, motion


# The fit covers no worse top rungs. A lower estimate mostly means sharp graphics, which suffer from scaling.
WORST_TOP = 70.0
_LEAST_LOSS = 0.01
_NEAREST_RATIO = 1.25  # rungs closer in size than this say nothing more about how quality grows with size
_TRUST_POWER = 3  # the weight of a rung's estimate falls as this power of its size ratio
# VMAF as a sum of `Features.terms`. `python -m benchmarks.quality_features` fits and checks these.
FEATURE_WEIGHTS = (99.7, -248.4, 184.1, -33.5, -47.9, 1.0)
_MOST_DETAIL_LOST, _MOST_MOTION = 0.5, 20.0


def vmaf_from_ssim(
    ssim: float, size_ratio: float, pixel_ratio: float, calibration: Calibration | None = None
) -> float:
    """SSIM alone misses blur in faint texture, so the rung's place in the ladder counts too."""
    c = calibration or Calibration()
    loss = math.exp(c.ssim_log_scale) * max(1 - ssim, 1e-9) ** c.ssim_power
    loss *= max(size_ratio, 1.0) ** c.ssim_size_power * max(pixel_ratio, 1.0) ** c.ssim_pixel_power
    return 100 * math.exp(-loss)


def vmaf_from_features(features: Features, weights: Sequence[float] = FEATURE_WEIGHTS) -> float:
    vmaf = sum(weight * term for weight, term in zip(weights, features.terms(), strict=True))
    return min(max(vmaf, 0.0), 100.0)


def against_source(
    against_top: Sequence[float], size_ratios: Sequence[float], calibration: Calibration | None = None
) -> list[float]:
    """Estimated VMAF against the source for each of the lower rungs, and last for the top rung.

    If the rung under the top one is far worse than it for its bytes, the curve is still steep at the top,
    and so the top rung is itself short of the source.
    """
    c = calibration or Calibration()
    total = weights = 0.0
    for vmaf, size_ratio in zip(against_top, size_ratios, strict=True):
        ratio = max(size_ratio, _NEAREST_RATIO)
        loss = _LEAST_LOSS - math.log(min(max(vmaf, 1.0), 100.0) / 100)
        log_top_loss = (
            c.top_log_scale + c.top_loss_power * math.log(loss) + c.top_size_power * math.log(ratio)
        )
        total += log_top_loss / ratio**_TRUST_POWER
        weights += 1 / ratio**_TRUST_POWER
    top = max(100 * math.exp(-math.exp(total / weights)), WORST_TOP)
    kept = 1 - c.inherited_share * (1 - top / 100)
    scores = [min(max(vmaf * kept, 0.0), 100.0) for vmaf in against_top]
    return [*scores, max(top, *scores)]
