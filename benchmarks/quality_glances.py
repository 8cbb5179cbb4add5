"""The CPU time and the error of glances and probes on a 1080p ladder, which replay's model of them follows.

    python -m benchmarks.quality_glances [VIDEO[@SECOND]...]

Four seconds of each video are encoded as four rungs of the public tables' ladder. The truth is VMAF against
the top rung on every fifth frame. The default clips were not used to fit the score at half size. A clip
takes half a minute of CPU time at first, and a quarter of that once it is in the cache folder.

CPU times differ much with a machine's load. So they are given as a share of a sample's in the same run.
"""

import hashlib
import subprocess
import sys
from collections import defaultdict
from fractions import Fraction

import numpy as np

from benchmarks.quality_accuracy import FOOTAGE, PYRAMID, kept
from steadycast.directories import cache_dir
from steadycast.quality.background import simulated
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.observation import Effort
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
CLIPS = (*(f"{FOOTAGE / 'bbb_v6.mp4'}@{second}" for second in (14, 26, 38)), str(FOOTAGE / PYRAMID))
DRAWS = {Effort.GLANCE: 3, Effort.PROBE: 1, Effort.SAMPLE: 1}


def encode(ffmpeg, clip):
    folder = cache_dir() / "benchmarks" / f"glances-{hashlib.sha256(clip.encode()).hexdigest()[:16]}"
    paths = [folder / f"{rung.id}.mp4" for rung in RUNGS]
    if not (folder / "done").exists():
        folder.mkdir(parents=True, exist_ok=True)
        video, _, second = clip.partition("@")
        command = [ffmpeg.path, "-v", "error", "-y", "-stream_loop", "3", "-ss", second or "0", "-i", video]
        for rung, path in zip(RUNGS, paths, strict=True):
            rate = round(rung.bitrate_bps)
            command += [
                *f"-an -vf setpts=N/30/TB,scale={rung.width}:{rung.height},setsar=1,format=yuv420p".split(),
                *f"-r 30 -frames:v {PICTURE.frame_count} -g {PICTURE.frame_count} -sc_threshold 0".split(),
                *["-c:v", "libx264", "-threads", "1", "-preset", "veryfast"],
                *f"-b:v {rate} -maxrate {rate} -bufsize {rate}".split(),
                *("-movflags", "empty_moov+frag_keyframe+default_base_moof+skip_trailer", path),
            ]
        subprocess.run(command, check=True)
        (folder / "done").touch()
    return paths


def truth(ffmpeg, paths):
    def score():
        *lower, top = map(Clip, paths)
        frames = range(2, PICTURE.frame_count, 5)
        scores = score_frames(Runner(ffmpeg.path), lower, top, PICTURE, frames, top.path.parent, vmaf=True)
        return np.mean(scores, axis=1).tolist()

    return kept(paths[0].parent / "truth.json", score)


def split(data):
    cut = data.index(b"moof") - 4
    return data[:cut], data[cut:]


def main():
    if not sys.argv[1:] and not FOOTAGE.exists():
        sys.exit("name some videos: the public data is not there")
    ffmpeg = find_ffmpeg(filters=["libvmaf"], encoders=["libx264"])
    measurer, errors, real_s, modelled_s = Measurer(ffmpeg), *(defaultdict(list) for _ in range(3))
    for number, clip in enumerate(sys.argv[1:] or CLIPS):
        paths = encode(ffmpeg, clip)
        true, segments = truth(ffmpeg, paths), [split(path.read_bytes()) for path in paths]
        sizes = [len(media) for _, media in segments]
        for effort, draws in DRAWS.items():
            for seed in range(draws * number, draws * (number + 1)):
                before_s = measurer.cpu_s
                errors[effort].append(measurer.raw_scores(RUNGS, segments, effort, seed) - true)
                real_s[effort].append(measurer.cpu_s - before_s)
                modelled_s[effort].append(simulated.cpu_s(RUNGS, sizes, PICTURE.frame_count, effort))
        glanced = np.mean(errors[Effort.GLANCE][-DRAWS[Effort.GLANCE] :], axis=0)
        print(f"{clip[-40:]:40} truth {true.round(1)}, a glance's bias {glanced.round(1)}", flush=True)
    print("\nIn brackets, what replay assumes.")
    for effort in DRAWS:
        real, modelled = (np.mean(times[effort]) for times in (real_s, modelled_s))
        print(
            f"{effort.name.lower():7} mean error {np.abs(errors[effort]).mean():.1f}, "
            f"RMS {np.sqrt(np.mean(np.square(errors[effort]))):.1f} ({simulated.total_error(effort):.1f}), "
            f"CPU {real:.2f} s ({modelled:.2f}), of a sample's {real / np.mean(real_s[Effort.SAMPLE]):.0%} "
            f"({modelled / np.mean(modelled_s[Effort.SAMPLE]):.0%})"
        )


if __name__ == "__main__":
    main()
