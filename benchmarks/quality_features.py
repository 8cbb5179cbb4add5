"""Checks the estimate of a frame's VMAF from its cheaper features, and fits it again on any footage.

    python -m benchmarks.quality_features [VIDEO[@SECOND[xN]]...]

The clips are those of `benchmarks.quality_glances`, whose cache it shares. The default ones were not used to
fit the weights.
"""

import numpy as np

from benchmarks.quality_accuracy import kept
from benchmarks.quality_glances import FRAMES, PICTURE, encode, named_clips, rms, truth
from steadycast.quality.measure.calibration import FEATURE_WEIGHTS, Features, vmaf_from_features
from steadycast.quality.measure.confinement import Runner
from steadycast.quality.measure.features import frame_features
from steadycast.quality.measure.ffmpeg import find_ffmpeg
from steadycast.quality.measure.vmaf import Clip


def features(ffmpeg, paths):
    """In the order of the flattened `truth`."""

    def extract():
        *lower, top = map(Clip, paths)
        return frame_features(Runner(ffmpeg.path), lower, top, PICTURE, FRAMES, top.path.parent)

    return [Features(*frame) for rung in kept(paths[0].parent / "features.json", extract) for frame in rung]


def errors(found, true, weights=FEATURE_WEIGHTS):
    return [vmaf_from_features(frame, weights) for frame in found] - true


def main():
    ffmpeg = find_ffmpeg(filters=["libvmaf"], encoders=["libx264"])
    found, true = [], np.empty(0)
    for clip in named_clips():
        paths = encode(ffmpeg, clip)
        its_found, its_true = features(ffmpeg, paths), truth(ffmpeg, paths)
        bias = errors(its_found, its_true.ravel()).reshape(its_true.shape).mean(axis=1)
        print(f"{clip[-40:]:40} truth {its_true.mean(axis=1).round(1)}, bias {bias.round(1)}", flush=True)
        found, true = found + its_found, np.append(true, its_true)
    unclipped = (true > 0) & (true < 100)
    terms = np.array([frame.terms() for frame in found])
    fitted = np.linalg.lstsq(terms[unclipped], true[unclipped], rcond=None)[0]
    print()
    for name, weights in (("As shipped", FEATURE_WEIGHTS), ("Fitted on these clips", fitted)):
        listed = ", ".join(f"{weight:.4g}" for weight in weights)
        print(f"{name}: a frame's RMS error is {rms(errors(found, true, weights)):.1f}, with ({listed})")


if __name__ == "__main__":
    main()
