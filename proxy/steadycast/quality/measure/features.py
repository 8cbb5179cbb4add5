"""Has ffmpeg work out only what VMAF mostly rests on, for a third of its cost.

VMAF is a function of three things: lost detail (ADM), lost information at four scales (VIF), and the
reference's motion. VIF takes most of the time, at its two finest scales, which count for least. So here ADM
is taken at full size, and VIF and motion at a quarter of the width and height.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from steadycast.quality.measure.calibration import Features
from steadycast.quality.measure.confinement import Cause, MeasureError, Runner
from steadycast.quality.measure.vmaf import Clip, Picture, labels, read_columns, run_graph

_SHRINK = 4


def has_features(runner: Runner, folder: Path) -> bool:
    """Whether libvmaf gives single features. In ffmpeg before 5.1 it does not."""
    graph = ["color=size=64x64:duration=0.04,split=5[dadm][radm][dvif][rvif][m]", *_extractors()]
    try:
        run_graph(runner, [], graph, 3, folder)
        return all(_read(folder))
    except MeasureError as error:
        if error.cause is not Cause.DECODE:
            raise
        return False


def frame_features(
    runner: Runner,
    clips: Sequence[Clip],
    reference: Clip,
    picture: Picture,
    frames: Sequence[int],
    folder: Path,
) -> list[list[Features]]:
    """For each clip, those of `frames`, which are three or more apart, none at an end."""
    count = len(clips)
    small = replace(picture, width=_shrunk(picture.width), height=_shrunk(picture.height))
    middle = "select='eq(mod(n,3),1)'"
    graph = [
        f"[{count}:v:0]{reference.at_frames(picture.frame_rate, frames, 1)},split[large][small]",
        f"[large]{middle},{picture.fit()},split={count}{labels('radm', count)}",
        f"[small]{small.fit()},split[m][still]",
        f"[still]{middle},split={count}{labels('rvif', count)}",
    ]
    for i, clip in enumerate(clips):
        graph += [
            f"[{i}:v:0]{clip.at_frames(picture.frame_rate, frames, 0)},split[large{i}][small{i}]",
            f"[large{i}]{picture.fit()}[dadm{i}]",
            f"[small{i}]{small.fit()}[dvif{i}]",
        ]
    for name in ("dadm", "radm", "dvif", "rvif"):
        graph.append(f"{labels(name, count)}concat=n={count},settb=1/25,setpts=N[{name}]")
    run_graph(runner, [*clips, reference], [*graph, *_extractors()], 3, folder)

    adm, vif, moved = _read(folder)
    if not (len(adm) == len(vif) == count * len(frames) and len(moved) == 3 * len(frames)):
        raise MeasureError(Cause.DECODE, "a rung, or the reference, has fewer frames than the top rung")
    # As in VMAF, a frame's motion is the lesser of that into it and that out of it, so a cut is not motion.
    motions = list(map(min, moved[1::3], moved[2::3]))
    found = [
        Features(detail, fine, coarse, motion)
        for (detail,), (fine, coarse), motion in zip(adm, vif, motions * count, strict=True)
    ]
    if not all(math.isfinite(value) for features in found for value in features):
        raise MeasureError(Cause.DECODE, "ffmpeg gave a score that is not a number")
    return [found[i * len(frames) : (i + 1) * len(frames)] for i in range(count)]


def _shrunk(length: int) -> int:
    return length // (2 * _SHRINK) * 2


def _extractors() -> list[str]:
    return [
        *(
            f"[d{name}][r{name}]libvmaf=shortest=1:model='':feature=name={name}"
            f":log_fmt=csv:log_path={i}.log[o{i}]"
            for i, name in enumerate(("adm", "vif"))
        ),
        "[m]vmafmotion=stats_file=2.log[o2]",
    ]


def _read(folder: Path) -> tuple[list[list[float]], list[list[float]], list[float]]:
    adm = read_columns(folder / "0.log", ["integer_adm2"])
    vif = read_columns(folder / "1.log", ["integer_vif_scale0", "integer_vif_scale1"])
    moved = re.findall(r"motion:([\d.]+)", (folder / "2.log").read_text())
    return adm, vif, list(map(float, moved))
