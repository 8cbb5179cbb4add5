"""The CPU time and the error of glances and probes on a 1080p ladder, which replay's model of them follows.

    python -m benchmarks.quality_glances [VIDEO[@SECOND[xN]]...]

Four seconds of each video are encoded as four rungs of the public tables' ladder. `xN` tiles it N by N, which
makes a sharp 1080p picture of a small one. The truth is VMAF against the top rung on every fifth frame. The
default clips were not used to fit the estimate from features. A clip takes half a minute of CPU time at
first, and a third of that once it is in the cache folder.

CPU times differ much with a machine's load. So they are also given as a share of a sample's in the same run.
"""

import hashlib
import subprocess
import sys
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from benchmarks.quality_accuracy import FOOTAGE, PYRAMID, kept
from steadycast.directories import cache_dir
from steadycast.quality.background import simulated
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.model import to_angle
from steadycast.quality.curves.observation import Effort
from steadycast.quality.measure.calibration import against_source
from steadycast.quality.measure.confinement import Runner
from steadycast.quality.measure.ffmpeg import find_ffmpeg
from steadycast.quality.measure.measurer import Measurer
from steadycast.quality.measure.vmaf import Clip, Picture, score_frames

RUNGS = (
    Rung("0", 375e3, 384, 288),
    Rung("1", 1050e3, 640, 480),
    Rung("2", 2350e3, 1280, 720),
    Rung("3", 4300e3, 1920, 1080),
)
PICTURE = Picture(1920, 1080, Fraction(30), 120)
FRAMES = range(2, PICTURE.frame_count, 5)
CLIPS = (*(f"{FOOTAGE / 'bbb_v6.mp4'}@{place}" for place in (14, 26, 38, "20x3")), str(FOOTAGE / PYRAMID))
DRAWS = {Effort.GLANCE: 4, Effort.PROBE: 2, Effort.SAMPLE: 1}


def encode(ffmpeg, clip):
    folder = cache_dir() / "benchmarks" / f"glances-{hashlib.sha256(clip.encode()).hexdigest()[:16]}"
    paths = [folder / f"{rung.id}.mp4" for rung in RUNGS]
    if not (folder / "done").exists():
        folder.mkdir(parents=True, exist_ok=True)
        video, _, place = clip.partition("@")
        second, _, tiles = place.partition("x")
        tiling = f"split={int(tiles) ** 2},xstack=grid={tiles}x{tiles}," if tiles else ""
        command = [ffmpeg.path, "-v", "error", "-y", "-stream_loop", "3", "-ss", second or "0", "-i", video]
        for rung, path in zip(RUNGS, paths, strict=True):
            rate = round(rung.bitrate_bps)
            command += [
                *("-an", "-vf"),
                f"setpts=N/30/TB,{tiling}scale={rung.width}:{rung.height},setsar=1,format=yuv420p",
                *f"-r 30 -frames:v {PICTURE.frame_count} -g {PICTURE.frame_count} -sc_threshold 0".split(),
                *["-c:v", "libx264", "-threads", "1", "-preset", "veryfast"],
                *f"-b:v {rate} -maxrate {rate} -bufsize {rate}".split(),
                *("-movflags", "empty_moov+frag_keyframe+default_base_moof+skip_trailer", path),
            ]
        subprocess.run(command, check=True)
        (folder / "done").touch()
    return paths


def truth(ffmpeg, paths):
    """By lower rung and by frame."""

    def score():
        *lower, top = map(Clip, paths)
        return score_frames(Runner(ffmpeg.path), lower, top, PICTURE, FRAMES, top.path.parent, vmaf=True)

    return np.array(kept(paths[0].parent / "frames.json", score))


def split(data):
    cut = data.index(b"moof") - 4
    return data[:cut], data[cut:]


def named_clips():
    if not sys.argv[1:] and not FOOTAGE.exists():
        sys.exit("name some videos: the public data is not there")
    return sys.argv[1:] or CLIPS


class Trial(NamedTuple):
    effort: Effort
    error: np.ndarray  # by lower rung
    angle_error: np.ndarray
    top_error: float
    real_s: float
    modelled_s: float


def trials(ffmpeg, measurer, paths, number):
    true, segments = truth(ffmpeg, paths).mean(axis=1), [split(path.read_bytes()) for path in paths]
    sizes = [len(media) for _, media in segments]
    ratios = [sizes[-1] / size for size in sizes[:-1]]
    for effort, draws in DRAWS.items():
        for seed in range(draws * number, draws * (number + 1)):
            before_s = measurer.cpu_s
            scores = measurer.raw_scores(RUNGS, segments, effort, seed)
            yield Trial(
                effort,
                scores - true,
                to_angle(scores) - to_angle(true),
                against_source(scores, ratios)[-1] - against_source(true, ratios)[-1],
                measurer.cpu_s - before_s,
                simulated.cpu_s(RUNGS, sizes, PICTURE.frame_count, effort),
            )


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def report(done):
    print("\nErrors are RMS. In brackets, what replay assumes.")
    sample_s = np.mean([(one.real_s, one.modelled_s) for one in done if one.effort is Effort.SAMPLE], axis=0)
    for effort in DRAWS:
        _, errors, angles, tops, *times_s = zip(*(one for one in done if one.effort is effort), strict=True)
        bias = simulated.FEATURES_BIAS if effort < Effort.SAMPLE else 0.0
        shared = np.corrcoef(np.transpose(angles))[np.triu_indices(len(RUNGS) - 1, 1)].mean()
        cpu_s = np.mean(times_s, axis=1)
        print(
            f"{effort.name.lower()}: error {rms(errors):.1f}, by rung {rms(errors, 0).round(1)}\n"
            f"  as angles {rms(angles, 0).round(3)} ({np.hypot(simulated.SAMPLING_ERROR[effort], bias):.3f}),"
            f" correlation of rungs {shared:.2f} ({simulated.SHARED_VARIANCE}),"
            f" top rung {rms(tops):.1f} ({simulated.TOP_ERROR[effort]})"
        )
        print("  CPU {:.2f} s ({:.2f}), of a sample's {:.0%} ({:.0%})".format(*cpu_s, *cpu_s / sample_s))


def main():
    ffmpeg = find_ffmpeg(filters=["libvmaf"], encoders=["libx264"])
    measurer, done = Measurer(ffmpeg), []
    for number, clip in enumerate(named_clips()):
        paths = encode(ffmpeg, clip)
        print(f"{clip[-40:]:40} truth {truth(ffmpeg, paths).mean(axis=1).round(1)}", flush=True)
        done += trials(ffmpeg, measurer, paths, number)
    report(done)


if __name__ == "__main__":
    main()
