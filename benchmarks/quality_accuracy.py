"""The measurer's error and CPU time against VMAF on every frame, on a 1080p ladder.

    python -m benchmarks.quality_accuracy

Targets: a mean absolute error of at most 2.5, for at most a tenth of the CPU time, decoding included.
None of these clips was used to choose a constant. The first run needs about ten minutes of CPU time. It
keeps its clips and true scores in the cache folder, and later runs need three. CPU times are never kept: they
are those of each clip's first segment, in this run.
"""

import asyncio
import hashlib
import json
import shutil
import subprocess
import sys
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from steadycast.directories import cache_dir
from steadycast.profile.source import open_presentation
from steadycast.quality.background import simulated
from steadycast.quality.curves.observation import Effort
from steadycast.quality.curves.prior import prior_quality
from steadycast.quality.measure.calibration import against_source
from steadycast.quality.measure.ffmpeg import find_ffmpeg
from steadycast.quality.measure.measurer import Measurer
from steadycast.quality.measure.vmaf import Clip
from steadycast.testbed.packaging import MPD_NAME, Encoding, Recipe, package
from steadycast.testbed.scenery import FJORD, Scenery, Shot
from tests.needs import DATA

LADDER = (
    Encoding(426, 240, 300_000, b_frames=3),
    Encoding(640, 360, 750_000, b_frames=3),
    Encoding(960, 540, 1_500_000, b_frames=3),
    Encoding(1280, 720, 2_800_000, b_frames=3),
    Encoding(1920, 1080, 5_000_000, b_frames=3),
)
FOOTAGE = DATA / "media" / "source-clips"
PYRAMID = "bbb_800x640_768kbps_30fps_avc_pyramid_3b.mp4"
# Name, footage, where it starts, and how it is packaged. Scenes change inside segments.
CLIPS = (
    ("bunny, 2 s segments", FOOTAGE / "bbb_v6.mp4", 5, Recipe(LADDER, 6, 2, 24)),
    ("bunny, 4 s segment", FOOTAGE / "bbb_v6.mp4", 14, Recipe(LADDER, 4, 4, 24)),
    ("bunny at 30 frames/s", FOOTAGE / PYRAMID, 0, Recipe(LADDER, 4, 2, 30)),
    ("made scenery", Scenery((Shot(2.8, 0.2), Shot(2, 0.7)), FJORD, seed=7), 0, Recipe(LADDER, 4, 2, 24)),
)
DRAWS = 3  # of frames, for each segment
MOST_ERROR, MOST_CPU = 2.5, 0.1


def encode(ffmpeg, footage, start_s, recipe):
    name = hashlib.sha256(repr((ffmpeg.version, footage, start_s, recipe)).encode()).hexdigest()[:16]
    folder = cache_dir() / "benchmarks" / f"accuracy-{name}"
    if (folder / "done").exists():
        return folder / MPD_NAME
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    if isinstance(footage, Path):
        cut = folder / "cut.mkv"
        options = ["-t", str(recipe.duration_s), "-vf", "crop=iw:iw*9/16,setsar=1", "-c:v", "ffvhuff"]
        subprocess.run(
            [ffmpeg.path, "-v", "error", "-ss", str(start_s), "-i", footage, *options, cut], check=True
        )
        footage = cut
    mpd = package(footage, folder, recipe, ffmpeg=ffmpeg, master=folder / "master.mkv")
    (folder / "done").touch()
    return mpd


async def compare(ffmpeg, mpd, fps, results):
    """Adds each segment's errors, and the first one's CPU times, to the lists in `results`."""
    measurer = Measurer(ffmpeg)
    without_vmaf = Measurer(replace(ffmpeg, filters=ffmpeg.filters - {"libvmaf"}))
    async with open_presentation(str(mpd)) as presentation:
        (video,) = presentation.sets
        first = await measurer.picture(await video.fetch(0, len(LADDER) - 1))
        source = Clip(mpd.parent / "master.mkv", trusted=True, start_s=-first.start_s)
        for segment, duration_s in enumerate(video.duration_s):
            rungs = [await video.fetch(segment, rung) for rung in range(len(LADDER))]
            sizes = [len(media) for _, media in rungs]
            ratios = [sizes[-1] / size for size in sizes[:-1]]
            score = partial(measurer.raw_scores, video.rungs, rungs)
            truth = kept(mpd.parent / f"source-{segment}.json", partial(score, Effort.EXACT, 0, source))
            against_top = mpd.parent / f"top-{segment}.json"
            if segment == 0:
                against_top.unlink(missing_ok=True)
            before_s = measurer.cpu_s
            every_frame = kept(against_top, partial(score, Effort.EXACT, 0))
            cpu_s = defaultdict(list, {"EXACT cpu": [measurer.cpu_s - before_s]})
            for seed, effort in product(
                range(DRAWS * segment, DRAWS * (segment + 1)), simulated.SAMPLING_ERROR
            ):
                before_s = measurer.cpu_s
                scores = score(effort, seed)
                cpu_s[f"{effort.name} cpu"].append(measurer.cpu_s - before_s)
                modelled_s = simulated.cpu_s(video.rungs, sizes, round(duration_s * fps), effort)
                cpu_s[f"{effort.name} modelled cpu"].append(modelled_s)
                results[f"{effort.name} top"].append(scores - every_frame)
                results[f"{effort.name} source"].append(against_source(scores, ratios) - truth)
            if segment == 0:
                results.update(cpu_s)
            results["reference"].append(score(Effort.SAMPLE, segment, source) - truth)
            by_ssim = without_vmaf.raw_scores(video.rungs, rungs, Effort.SAMPLE, segment)
            results["ssim"].append(against_source(by_ssim, ratios) - truth)
            results["prior"].append(prior_quality(video.rungs) - truth)
            results["top as perfect"].append(100 - truth[-1])


def kept(path, work):
    if not path.exists():
        path.write_text(json.dumps(work()))
    return np.array(json.loads(path.read_text()))


def error(values):
    return float(np.abs(values).mean())


def cpu_share(results, effort="SAMPLE"):
    return float(np.mean(results[f"{effort} cpu"]) / np.mean(results["EXACT cpu"]))


def row(name, results):
    errors = [error(results[key]) for key in ("SAMPLE top", "SAMPLE source", "reference")]
    print(f"{name:24}" + "".join(f"{e:14.2f}" for e in errors) + f"{cpu_share(results):10.1%}", flush=True)


def main():
    ffmpeg = find_ffmpeg(filters=["libvmaf"], encoders=["libx264"])
    print("Mean absolute error of a sample, in VMAF, against every frame scored against:")
    print(f"{'':24}{'the top rung':>14}{'the source':>14}{'(--reference)':>14}{'CPU':>10}")
    every = defaultdict(list)
    for name, footage, start_s, recipe in CLIPS:
        if isinstance(footage, Path) and not footage.exists():
            print(f"{name:24}left out: the public data is not there")
            continue
        results = defaultdict(list)
        asyncio.run(compare(ffmpeg, encode(ffmpeg, footage, start_s, recipe), recipe.fps, results))
        row(name, results)
        for key, values in results.items():
            every[key] += values
    row("all", every)

    top = np.array(every["SAMPLE source"])[:, -1]
    print(
        f"\nThe top rung's own score: {error(top):.2f}; {error(every['top as perfect']):.2f} if taken as 100"
    )
    print(
        f"Against the source: SSIM mapped {error(every['ssim']):.2f}, the prior {error(every['prior']):.2f}"
    )
    for effort in simulated.SAMPLING_ERROR:
        errors = np.array(every[f"{effort.name} top"])
        real_s, modelled_s = (
            np.mean(every[f"{effort.name} cpu"]),
            np.mean(every[f"{effort.name} modelled cpu"]),
        )
        print(
            f"{effort.name.lower()}: error {error(errors):.2f}, RMS {np.sqrt(np.mean(errors**2)):.2f} "
            f"(replay assumes {simulated.SAMPLING_ERROR[effort]}), {real_s:.2f} s of CPU ({modelled_s:.2f}), "
            f"{cpu_share(every, effort.name):.1%} of every frame's"
        )
    worst = max(error(every["SAMPLE top"]), error(every["SAMPLE source"]))
    met = worst <= MOST_ERROR and cpu_share(every) <= MOST_CPU
    print(f"\nTarget (error at most {MOST_ERROR}, CPU at most {MOST_CPU:.0%}): {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
