"""Builds and runs the ffmpeg commands that compare renditions with a reference, frame by frame."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

from steadycast.quality.measure.confinement import Cause, MeasureError, Runner

_QUIET = ("-nostdin", "-v", "error", "-xerror", "-y", "-filter_complex_threads", "1")
_DECODERS = "h264,hevc,vp8,vp9,libvpx,libvpx-vp9,av1,libdav1d,libaom-av1,vvc,mpeg4,aac,ac3,eac3,opus,mp3"
MAX_PIXELS = 8192 * 4352
_MAX_FRAME_RATE = 300
_PADDING_FRAMES = 8  # a rung with a lower frame rate, or an open GOP, ends this many frames early at most
_SEEK_MARGIN_S = 0.5


@dataclass(frozen=True, slots=True)
class Clip:
    """A video file. One from an origin is not `trusted`: it may only be plain MP4, WebM or MPEG-TS."""

    path: Path
    trusted: bool = False
    start_s: float | None = None  # compare from this time on, rather than from the first frame
    described: bool = False  # its header says all, so ffmpeg need not decode frames to find out what it is

    def arguments(self) -> list[str]:
        arguments = ["-threads", "1", "-protocol_whitelist", "file"]
        if not self.trusted:
            arguments += ["-format_whitelist", "mov,matroska,mpegts", "-codec_whitelist", _DECODERS]
            arguments += ["-max_pixels", str(MAX_PIXELS)]
        if self.described:
            arguments += ["-nofind_stream_info"]
        if self.start_s and self.start_s > _SEEK_MARGIN_S:
            arguments += ["-ss", f"{self.start_s - _SEEK_MARGIN_S:.6f}"]
        return [*arguments, "-i", f"file:{self.path.absolute()}"]

    def on_grid(self, frame_rate: Fraction) -> str:
        """Filters after which frame n of every clip shows the same instant."""
        if self.start_s is None:
            return f"setpts=PTS-STARTPTS,fps={frame_rate},tpad=stop={_PADDING_FRAMES}:stop_mode=clone"
        return f"setpts=PTS-{min(self.start_s, _SEEK_MARGIN_S):.6f}/TB,fps={frame_rate}:start_time=0"

    def at_frames(self, frame_rate: Fraction, frames: Sequence[int], reach: int) -> str:
        """Filters that leave `frames`, each with `reach` neighbours to either side."""
        wanted = "+".join(f"between(n,{frame - reach},{frame + reach})" for frame in frames)
        return f"{self.on_grid(frame_rate)},trim=end_frame={frames[-1] + reach + 1},select='{wanted}'"


@dataclass(frozen=True, slots=True)
class Picture:
    """The size and the grid of frames on which clips are compared."""

    width: int
    height: int
    frame_rate: Fraction
    frame_count: int
    start_s: float = 0.0  # the media time of the first frame

    def fit(self) -> str:
        return f"scale={self.width}:{self.height}:flags=bicubic,format=yuv420p,setsar=1"


def read_picture(runner: Runner, clip: Clip, folder: Path) -> Picture:
    """Lists the clip's packets, which costs far less than decoding them."""
    copy = ["-map", "0:v:0", "-c", "copy", "-f", "framecrc", "packets.txt"]
    runner.run([*_QUIET, "-copyts", *clip.arguments(), *copy], folder)
    listing = (folder / "packets.txt").read_text(errors="replace")
    size = re.search(r"^#dimensions 0: ([1-9]\d*)x([1-9]\d*)", listing, re.MULTILINE)
    tick = re.search(r"^#tb 0: ([1-9]\d*/[1-9]\d*)", listing, re.MULTILINE)
    times = [int(pts) for pts in re.findall(r"^0, *-?\d+, *(-?\d+),", listing, re.MULTILINE)]
    if not (size and tick and times):
        raise MeasureError(Cause.DECODE, "ffmpeg finds no video frames in it")
    return picture_of(int(size[1]), int(size[2]), times, Fraction(tick[1]))


def picture_of(width: int, height: int, times: Sequence[int], tick_s: Fraction) -> Picture:
    span_s = (max(times) - min(times)) * tick_s
    rate = ((len(times) - 1) / span_s).limit_denominator(1001) if span_s else Fraction(25)
    if not 0 < rate <= _MAX_FRAME_RATE:
        raise MeasureError(Cause.DECODE, f"its frame rate of {float(rate):.0f} a second is not believable")
    return Picture(width, height, rate, len(times), float(min(times) * tick_s))


def score_every_frame(
    runner: Runner, clips: Sequence[Clip], reference: Clip, picture: Picture, folder: Path, *, vmaf: bool
) -> list[list[float]]:
    """For each clip, the VMAF (or else the SSIM) of every frame. The reference is decoded once."""
    count = len(clips)

    def chain(clip: Clip) -> str:
        return f"{clip.on_grid(picture.frame_rate)},trim=end_frame={picture.frame_count},{picture.fit()}"

    graph = [f"[{count}:v:0]{chain(reference)},split={count}{labels('r', count)}"]
    for i, clip in enumerate(clips):
        graph += [f"[{i}:v:0]{chain(clip)}[d{i}]", f"[d{i}][r{i}]{_metric(vmaf, f'{i}.log', 1)}[o{i}]"]
    run_graph(runner, [*clips, reference], graph, count, folder)
    scores = [_read_log(folder / f"{i}.log", vmaf, 1) for i in range(count)]
    for frames in scores:
        if len(frames) < max(1, picture.frame_count - _PADDING_FRAMES):
            message = f"only {len(frames)} of {picture.frame_count} frames could be compared"
            raise MeasureError(Cause.DECODE, message)
    return scores


def score_frames(
    runner: Runner,
    clips: Sequence[Clip],
    reference: Clip,
    picture: Picture,
    frames: Sequence[int],
    folder: Path,
    *,
    vmaf: bool,
) -> list[list[float]]:
    """For each clip, the VMAF (or else the SSIM) of `frames`, which are three or more apart, none at an end.

    VMAF's motion feature looks one frame back and one ahead in the reference. So each reference frame goes in
    with its neighbours, each of a clip's goes in three times, and libvmaf scores every third. All clips pass
    through one libvmaf, one after another, to start it only once. Its first frame can have no past, so that
    one is a throw-away. Decoding stops after the last frame needed.
    """
    count = len(clips)

    def chain(clip: Clip, reach: int) -> str:
        return f"{clip.at_frames(picture.frame_rate, frames, reach)},{picture.fit()}"

    join, lead_in = f"concat=n={count},settb=1/25", "loop=loop=2:size=1,setpts=N"
    graph = [f"[{i}:v:0]{chain(clip, 0)}[d{i}]" for i, clip in enumerate(clips)]
    graph += [
        f"[{count}:v:0]{chain(reference, 1)},split={count}{labels('r', count)}",
        f"{labels('d', count)}{join},setpts=N,tpad=stop=1:stop_mode=clone,setpts=3*N,fps=25,{lead_in}[d]",
        f"{labels('r', count)}{join},setpts=N,{lead_in}[r]",
        f"[d][r]{_metric(vmaf, '0.log', 3)}[o0]",
    ]
    run_graph(runner, [*clips, reference], graph, 1, folder)
    scores = _read_log(folder / "0.log", vmaf, 3)[1:]
    if len(scores) != count * len(frames):
        raise MeasureError(Cause.DECODE, "a rung, or the reference, has fewer frames than the top rung")
    return [scores[i * len(frames) : (i + 1) * len(frames)] for i in range(count)]


def labels(prefix: str, count: int) -> str:
    return "".join(f"[{prefix}{i}]" for i in range(count))


def _metric(vmaf: bool, log_name: str, step: int) -> str:
    if vmaf:
        return f"libvmaf=shortest=1:n_subsample={step}:log_fmt=csv:log_path={log_name}"
    return f"ssim=shortest=1:stats_file={log_name}"


def run_graph(runner: Runner, clips: Sequence[Clip], graph: list[str], outputs: int, folder: Path) -> None:
    """The graph's outputs are [o0], [o1]…, and their logs 0.log, 1.log…"""
    inputs = [argument for clip in clips for argument in clip.arguments()]
    maps = [argument for i in range(outputs) for argument in ("-map", f"[o{i}]")]
    for i in range(outputs):
        (folder / f"{i}.log").unlink(missing_ok=True)
    runner.run([*_QUIET, *inputs, "-filter_complex", ";".join(graph), *maps, "-f", "null", "-"], folder)


def read_columns(path: Path, names: Sequence[str]) -> list[list[float]]:
    """For each frame in a log of libvmaf's, these values."""
    try:
        return [[float(row[name]) for name in names] for row in csv.DictReader(path.read_text().splitlines())]
    except (OSError, KeyError, TypeError, ValueError):
        raise MeasureError(Cause.DECODE, "ffmpeg compared no frames") from None


def _read_log(path: Path, vmaf: bool, step: int) -> list[float]:
    try:
        if vmaf:
            scores = [score for (score,) in read_columns(path, ["vmaf"])]
        else:
            scores = [float(score) for score in re.findall(r" Y:(\S+)", path.read_text())][::step]
    except (OSError, ValueError):
        raise MeasureError(Cause.DECODE, "ffmpeg compared no frames") from None
    if not all(-1 <= score <= 100 for score in scores):
        raise MeasureError(Cause.DECODE, "ffmpeg gave a score that is not a number")
    return scores
