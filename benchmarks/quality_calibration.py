"""Checks the constants of `steadycast.quality.measure.calibration`, and fits them again.

    python -m benchmarks.quality_calibration [VIDEO...]

A second of each video is encoded at many sizes and rate factors, and each encode is in turn the top rung of
the smaller ones. Without arguments it uses clips that the constants were not fitted on. It needs about half
a minute of CPU time for each clip.
"""

import subprocess
import sys
import tempfile
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from benchmarks.quality_accuracy import FOOTAGE, PYRAMID
from steadycast.quality.measure.calibration import WORST_TOP, Calibration, against_source, vmaf_from_ssim
from steadycast.quality.measure.confinement import Runner
from steadycast.quality.measure.ffmpeg import find_ffmpeg
from steadycast.quality.measure.vmaf import Clip, Picture, score_frames
from steadycast.testbed import scenery
from steadycast.testbed.packaging import Encoding, Recipe, package

RATE_FACTORS = {1080: (19, 24, 29, 35), 720: (22, 27, 33), 480: (25, 31), 360: (22, 28, 34), 240: (28, 35)}
TOP_HEIGHTS = (1080, 720, 360)
FRAME_COUNT, FRAMES = 24, (7, 16)


class Pair(NamedTuple):
    """A lower rung and a top rung."""

    clip: str
    top_truth: float
    truth: float
    against_top: float
    ssim: float
    size_ratio: float
    pixel_ratio: float

    @property
    def neighbours(self):
        return 1.25 < self.size_ratio < 3.3 and self.pixel_ratio < 5.2


def width(height):
    return 2 * round(height * 8 / 9)


def pairs_of(ffmpeg, footage, name, folder):
    source = folder / "source.mkv"
    package(footage, folder, Recipe((Encoding(1920, 1080, 1_000_000),), 1, 1, FRAME_COUNT), master=source)
    heights = {}
    for height, factors in RATE_FACTORS.items():
        for factor in factors:
            heights[path := folder / f"{height}-{factor}.mp4"] = height
            options = f"-s {width(height)}x{height} -c:v libx264 -preset veryfast -crf {factor}".split()
            subprocess.run([ffmpeg.path, "-v", "error", "-i", source, *options, path], check=True)

    def score(paths, reference, height, vmaf=True):
        picture = Picture(width(height), height, Fraction(FRAME_COUNT), FRAME_COUNT)
        clips, reference = [Clip(path) for path in paths], Clip(reference, trusted=True)
        scores = score_frames(Runner(ffmpeg.path), clips, reference, picture, FRAMES, folder, vmaf=vmaf)
        return dict(zip(paths, np.mean(scores, axis=1), strict=True))

    for height in TOP_HEIGHTS:
        size = {path: path.stat().st_size for path in heights if heights[path] <= height}
        truth = score(list(size), source, height)
        for top in size:
            lower = [path for path in size if size[path] < 0.85 * size[top]]
            if heights[top] == height and truth[top] > WORST_TOP and lower:
                vmaf, ssim = score(lower, top, height), score(lower, top, height, vmaf=False)
                for path in lower:
                    ratios = size[top] / size[path], (height / heights[path]) ** 2
                    yield Pair(name, truth[top], truth[path], vmaf[path], ssim[path], *ratios)


def top_errors(pairs, calibration):
    near = [pair for pair in pairs if pair.neighbours]
    return [against_source([p.against_top], [p.size_ratio], calibration)[1] - p.top_truth for p in near]


def lower_errors(pairs, calibration):
    """With the top rung's true score, so that this constant is fitted apart from the others."""
    return [
        p.against_top * (1 - calibration.inherited_share * (1 - p.top_truth / 100)) - p.truth for p in pairs
    ]


def ssim_errors(pairs, calibration):
    return [vmaf_from_ssim(p.ssim, p.size_ratio, p.pixel_ratio, calibration) - p.against_top for p in pairs]


PARTS = {
    "the top rung's own score": (top_errors, ("top_log_scale", "top_loss_power", "top_size_power")),
    "a lower rung's score": (lower_errors, ("inherited_share",)),
    "VMAF from SSIM": (ssim_errors, ("ssim_log_scale", "ssim_power", "ssim_size_power", "ssim_pixel_power")),
}


def fit(errors, names, pairs):
    def calibration(values):
        return replace(Calibration(), **dict(zip(names, map(float, values), strict=True)))

    start = [getattr(Calibration(), name) for name in names]
    return calibration(
        least_squares(lambda values: errors(pairs, calibration(values)), start, loss="soft_l1").x
    )


def main():
    ffmpeg = find_ffmpeg(filters=["libvmaf"], encoders=["libx264"])
    clips = {name: Path(name) for name in sys.argv[1:]}
    if not clips:
        clips = {name: FOOTAGE / name for name in ("bbb_v6.mp4", PYRAMID) if (FOOTAGE / name).exists()}
        clips |= {"simple scenery": scenery.SIMPLE, "complex scenery": scenery.COMPLEX}
    pairs = []
    for name, footage in clips.items():
        with tempfile.TemporaryDirectory() as folder:
            pairs += pairs_of(ffmpeg, footage, name, Path(folder))
    print(f"{len(pairs)} pairs of rungs from {len(clips)} clips. Mean absolute error, in VMAF:")
    for part, (errors, names) in PARTS.items():
        fitted = fit(errors, names, pairs)
        print(f"{part}: {np.abs(errors(pairs, Calibration())).mean():.2f} with the constants in use")
        print("  fitted here:", ", ".join(f"{name} {getattr(fitted, name):.3f}" for name in names))
    perfect = np.mean([100 - pair.top_truth for pair in pairs if pair.neighbours])
    print(f"Taking the top rung as perfect errs by {perfect:.2f}")


if __name__ == "__main__":
    main()
