"""Fills in what is not measured, from the prior, a title's measured segments and rungs, and sizes.

It is a Gaussian model of the angle arcsin √(VMAF / 100), whose spread is about the same at every rung:

    quality[segment, rung] = prior[rung] + title[rung] + slope · size hint[segment] + own[segment, rung]

`title` and `own` are alike at rungs of similar picture size and bitrate, and `own` is alike in neighbouring
segments. The size hint is the logarithm of the segment's size over the title's usual size. The constants are
rounded from the public tables of Huang et al. (Comyco), and the noise from `benchmarks.quality_glances`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.observation import Effort, Observation, from_features
from steadycast.quality.curves.prior import pixels, prior_quality

Floats = NDArray[np.float64]

REACH = 2  # segments further apart than this say next to nothing about each other

_TITLE_SPREAD = 0.14  # standard deviation of a title's mean about the prior
_OWN_SPREAD = 0.10  # and of a segment about its title's mean
_TOP_SHARE = 0.4  # the top rung varies this much less, and apart from the others
_TITLE_LENGTH = 7.0  # distance in ln(pixels) over which the likeness of two rungs falls to 1/e
_OWN_LENGTH = 2.8
_BITRATE_WEIGHT = 0.15  # distance in ln(bitrate), against the same in ln(pixels)
_SAME_PICTURE_SHARE = 0.08  # the part of a segment's variance that only rungs of one picture size share
_NEIGHBOUR_LIKENESS = 0.4
_NOISE = {Effort.GLANCE: 0.04, Effort.PROBE: 0.025, Effort.SAMPLE: 0.015, Effort.EXACT: 0.002}
# Pictures that are large enough to be estimated from features. Only on those has the noise been studied.
_LARGE_NOISE = _NOISE | {Effort.GLANCE: 0.055, Effort.PROBE: 0.035, Effort.SAMPLE: 0.02}
_LARGE_SHARED_NOISE = 0.7  # of its variance: a segment's rungs are scored on the same frames
_SLOPE = -0.26  # a larger segment is a harder one, at a constant bitrate and at a constant rate factor alike
_SLOPE_SPREAD = 0.1
_LARGEST_HINT = 0.4  # past two thirds or three halves of the usual size, the size says no more


class Evidence(NamedTuple):
    segment: int
    observation: Observation
    size_hint: float


class CurveModel:
    def __init__(self, rungs: Sequence[Rung]) -> None:
        log_pixels = np.log([pixels(rung) for rung in rungs])
        log_rates = np.log([max(rung.bitrate_bps, 1.0) for rung in rungs])
        picture_distance = np.abs(log_pixels[:, None] - log_pixels)
        distance = picture_distance + _BITRATE_WEIGHT * np.abs(log_rates[:, None] - log_rates)
        self._below_top = (np.arange(len(rungs)) < len(rungs) - 1).astype(np.float64)
        together = self._below_top[:, None] == self._below_top
        spread = _OWN_SPREAD * np.where(self._below_top, 1.0, _TOP_SHARE)
        likeness = (1 - _SAME_PICTURE_SHARE) * np.exp(-distance / _OWN_LENGTH)
        likeness += _SAME_PICTURE_SHARE * (picture_distance == 0)
        self._own_cov: Floats = np.outer(spread, spread) * likeness * together
        self._title_cov: Floats = _TITLE_SPREAD**2 * np.exp(-distance / _TITLE_LENGTH) * together
        self._prior = self._mean = to_angle(prior_quality(rungs))
        self._slope = _SLOPE
        large = from_features(pixels(rungs[-1]), Effort.GLANCE)
        self._noise, shared = (_LARGE_NOISE, _LARGE_SHARED_NOISE) if large else (_NOISE, 0.0)
        self._noise_likeness: Floats = shared * together + (1 - shared) * np.eye(len(rungs))

    def fit(self, evidence: Sequence[Evidence]) -> None:
        """Learns the title's mean curve, and how much its sizes say."""
        self._mean, self._slope = self._prior, _SLOPE
        if not evidence:
            return
        scores = to_angle([item.observation.quality for item in evidence])
        known = ~np.isnan(scores)
        hints = np.outer(_limited([item.size_hint for item in evidence]), self._below_top) * known
        counts = known.sum(axis=0)
        seen = counts > 0
        residuals = np.where(known, scores - self._prior, 0.0)

        centred = hints - known * hints.sum(axis=0) / np.maximum(counts, 1)
        rungs_a_segment = max(float(counts[:-1].sum()) / len(evidence), 1.0)  # they are not independent
        stiffness = rungs_a_segment * (_OWN_SPREAD / _SLOPE_SPREAD) ** 2
        self._slope = ((centred * residuals).sum() + stiffness * _SLOPE) / ((centred**2).sum() + stiffness)

        means = (residuals - self._slope * hints).sum(axis=0)[seen] / counts[seen]
        shared = (known.T.astype(np.float64) @ known)[np.ix_(seen, seen)]
        scatter = self._own_cov + self._noise[Effort.PROBE] ** 2 * self._noise_likeness
        error = scatter[np.ix_(seen, seen)] * shared / np.outer(counts[seen], counts[seen])
        weights = np.linalg.solve(self._title_cov[np.ix_(seen, seen)] + error, means)
        self._mean = self._prior + self._title_cov[:, seen] @ weights

    def predict(self, segment: int, size_hint: float, nearby: Sequence[Evidence]) -> list[float]:
        """The likeliest VMAF at every rung. `nearby` may include the segment itself."""
        expected = self._mean + self._slope * _limited(size_hint) * self._below_top
        if nearby:
            hints = np.outer(_limited([item.size_hint for item in nearby]), self._below_top)
            scores = to_angle([item.observation.quality for item in nearby])
            residuals = scores - self._mean - self._slope * hints
            which, rung = np.nonzero(~np.isnan(residuals))
            offsets = np.array([item.segment - segment for item in nearby])[which]
            noise = np.array([self._noise[item.observation.effort] for item in nearby])[which]
            cov = self._own_cov[rung][:, rung] * _NEIGHBOUR_LIKENESS ** np.abs(offsets[:, None] - offsets)
            cov += self._noise_likeness[rung][:, rung] * (which[:, None] == which) * noise**2
            weights = np.linalg.solve(cov, residuals[which, rung])
            expected += self._own_cov[:, rung] @ (weights * _NEIGHBOUR_LIKENESS ** np.abs(offsets))
        quality: list[float] = to_vmaf(expected).tolist()
        return quality

    def most_telling(self, importance: Sequence[float], count: int) -> list[int]:
        """The `count` rungs below the top whose scores leave the least doubt about the important ones."""
        cov = self._own_cov[:-1, :-1]
        weights = np.array(importance[:-1])
        chosen: list[int] = []
        for _ in range(min(count, len(cov))):
            variance = np.diag(cov) + self._noise[Effort.PROBE] ** 2
            gain = weights @ cov**2 / variance
            gain[chosen] = -1.0
            best = int(gain.argmax())
            chosen.append(best)
            cov = cov - np.outer(cov[best], cov[best]) / variance[best]
        return sorted(chosen)


def to_angle(quality: Sequence[float] | Sequence[Sequence[float | None]]) -> Floats:
    return np.arcsin(np.sqrt(np.array(quality, dtype=np.float64) / 100))


def to_vmaf(angles: Floats) -> Floats:
    quality: Floats = 100 * np.sin(np.clip(angles, 0, np.pi / 2)) ** 2
    return quality


def _limited(hint: float | list[float]) -> Floats:
    return np.clip(np.array(hint, dtype=np.float64), -_LARGEST_HINT, _LARGEST_HINT)
