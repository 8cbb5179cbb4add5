"""Encodes footage into a ladder and packages it as DASH, with ffmpeg.

mpd = package(scenery.CHANGING, folder, Recipe(MIXED_LADDER, duration_s=12, addressing="time", audio=True))
"""

import contextlib
import re
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal

from steadycast.errors import SteadycastError
from steadycast.quality.measure.ffmpeg import Ffmpeg, find_ffmpeg
from steadycast.testbed.scenery import Scenery, draw

MPD_NAME = "manifest.mpd"
PLAYLIST_NAME = "master.m3u8"
_BEST_CRF = 14  # past what an eye can tell, so nearly every segment meets its rung's cap


@dataclass(frozen=True, slots=True)
class Encoding:
    """How to encode one rung in H.264. The baseline profile has no B-frames."""

    width: int
    height: int
    bitrate_bps: int
    profile: Literal["baseline", "main", "high"] = "high"
    b_frames: int = 2


@dataclass(frozen=True, slots=True)
class Recipe:
    """Representation ids are positions in the ladder, from "0"; audio takes the next one."""

    ladder: tuple[Encoding, ...]
    duration_s: float = 24  # a shorter file is packaged whole
    segment_s: float = 2
    fps: int = 24
    addressing: Literal["number", "time"] = "number"
    audio: bool = False  # a tone under scenery; a file's own sound, if it has any
    hls: bool = False  # also `master.m3u8` and `media_<id>.m3u8`, for the same segments


# Neighbours differ in size, profile and B-frames, which makes every switch a hard one.
MIXED_LADDER = (
    Encoding(160, 90, 60_000, "baseline", 0),
    Encoding(256, 144, 150_000, "main", 2),
    Encoding(320, 180, 300_000, "high", 0),
    Encoding(480, 270, 600_000, "high", 3),
)


def package(
    footage: Scenery | Path,
    folder: Path,
    recipe: Recipe,
    *,
    ffmpeg: Ffmpeg | None = None,
    master: Path | None = None,
    progress: Callable[[float], None] = lambda done: None,
) -> Path:
    """Writes `manifest.mpd`, `init-<id>.mp4` and `seg-<id>-<number or time>.m4s`; returns the MPD's path.

    `master` names a Matroska file to get the unencoded frames, at the top rung's size, for scoring.
    It blocks, and calls `progress` with the fraction done. If that raises, ffmpeg is stopped.
    """
    ffmpeg = ffmpeg or find_ffmpeg(encoders=["libx264"])
    top = max(recipe.ladder, key=lambda encoding: encoding.height)
    if isinstance(footage, Path):
        name = str(footage)
        has_sound = _probe(ffmpeg, footage)
        inputs = ["-i", f"file:{footage.resolve()}"]
        sound = "0:a:0" if recipe.audio and has_sound else None
    else:
        name = "synthetic scenery"
        inputs = f"-f rawvideo -pix_fmt yuv420p -s {top.width}x{top.height} -r {recipe.fps} -i -".split()
        inputs += ["-f", "lavfi", "-i", "sine=220:sample_rate=48000,volume=0.2"] if recipe.audio else []
        sound = "1:a:0" if recipe.audio else None
    command = [ffmpeg.path, "-v", "error", "-y", *inputs]
    command += [*_encoding(recipe, top, master is not None), *_muxing(recipe, sound)]
    if master:
        lossless = f"-map [in{len(recipe.ladder)}] -t {recipe.duration_s} -c:v ffvhuff -f matroska"
        command += [*lossless.split(), f"file:{master.resolve()}"]
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile() as complaints:
        drawing = isinstance(footage, Scenery)
        with subprocess.Popen(
            command if drawing else [*command[:1], "-progress", "pipe:1", *command[1:]],
            cwd=folder,  # so that no `$` or `%` in the folder's name reaches ffmpeg's templates
            stdin=subprocess.PIPE if drawing else subprocess.DEVNULL,
            stdout=subprocess.DEVNULL if drawing else subprocess.PIPE,
            stderr=complaints,
        ) as process:
            try:
                if isinstance(footage, Scenery) and process.stdin:
                    _feed(process.stdin, footage, top, recipe, progress)
                for line in process.stdout or ():
                    if done := re.match(rb"out_time_us=(\d+)", line):
                        progress(min(1.0, int(done[1]) / 1e6 / recipe.duration_s))
            except BaseException:
                process.kill()
                raise
        if process.returncode or not any(folder.glob("seg-0-*.m4s")):
            complaints.seek(0)
            raise SteadycastError(f"{name}: ffmpeg could not encode it: {_last_line(complaints.read())}")
    for early in folder.glob("seg-*--*.m4s"):  # ffmpeg names AAC's first segment by a time its MPD calls 0
        renamed = early.replace(folder / re.sub(r"--\d+", "-0", early.name))
        for playlist in folder.glob("media_*.m3u8"):
            playlist.write_text(playlist.read_text().replace(early.name, renamed.name))
    progress(1.0)
    return folder / MPD_NAME


def _feed(
    pipe: IO[bytes], scenery: Scenery, top: Encoding, recipe: Recipe, progress: Callable[[float], None]
) -> None:
    count = round(recipe.duration_s * recipe.fps)
    with contextlib.suppress(BrokenPipeError), pipe:  # ffmpeg's own message says why it left
        for done, frame in enumerate(draw(scenery, top.width, top.height, recipe.fps, count)):
            pipe.write(frame)
            progress(done / count)


def _probe(ffmpeg: Ffmpeg, path: Path) -> bool:
    """Whether the file has sound. Raises unless it has a picture."""
    if not path.is_file():
        raise SteadycastError(f"{path}: {'it is not a file' if path.exists() else 'no such file'}")
    command = [ffmpeg.path, "-hide_banner", "-i", f"file:{path.resolve()}"]
    report = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=False).stderr
    if not re.search(rb"^ +Stream #0:\d+.*: Video: (?!.*attached pic)", report, re.MULTILINE):
        cause = "it has no video stream" if b"Input #0" in report else _last_line(report)
        raise SteadycastError(f"{path}: not a video that ffmpeg can read: {cause}")
    return bool(re.search(rb"^ +Stream #0:\d+.*: Audio: ", report, re.MULTILINE))


def _encoding(recipe: Recipe, top: Encoding, with_master: bool) -> list[str]:
    copies = len(recipe.ladder) + with_master
    fit = f"min({top.width}/dar,{top.height})"  # the height at which the picture fits the top rung
    graph = [
        f"[0:V:0]fps={recipe.fps},setpts=PTS-STARTPTS,scale='2*round({fit}*dar/2)':'2*round({fit}/2)',"
        f"format=yuv420p,pad={top.width}:{top.height}:-1:-1,split={copies}"
        + "".join(f"[in{i}]" for i in range(copies))
    ]
    arguments = []
    for i, rung in enumerate(recipe.ladder):
        graph.append(f"[in{i}]scale={rung.width}:{rung.height},setdar={top.width}/{top.height}[out{i}]")
        options = {
            "b": rung.bitrate_bps,  # what the MPD declares
            "maxrate": rung.bitrate_bps,
            "bufsize": rung.bitrate_bps,
            "profile": rung.profile,
            "bf": 0 if rung.profile == "baseline" else rung.b_frames,
        }
        arguments += ["-map", f"[out{i}]"]
        arguments += [word for key, value in options.items() for word in (f"-{key}:v:{i}", str(value))]
    frames = round(recipe.segment_s * recipe.fps)
    # Constant quality under each rung's cap: an average bitrate would make a scene pay for the one before.
    arguments += f"-c:v libx264 -preset veryfast -crf {_BEST_CRF} -threads 1".split()
    arguments += f"-g {frames} -keyint_min {frames} -sc_threshold 0".split()
    return ["-filter_complex", ";".join(graph), *arguments]


def _muxing(recipe: Recipe, sound: str | None) -> list[str]:
    by_time = recipe.addressing == "time"
    options = {
        "t": recipe.duration_s,
        "map_metadata": -1,
        "f": "dash",
        "seg_duration": recipe.segment_s,
        "hls_playlist": int(recipe.hls),
        "use_template": 1,
        "use_timeline": int(by_time),
        "init_seg_name": "init-$RepresentationID$.mp4",
        "media_seg_name": f"seg-$RepresentationID$-${'Time' if by_time else 'Number'}$.m4s",
        "adaptation_sets": "id=0,streams=v" + (" id=1,streams=a" if sound else ""),
    }
    audio = ["-map", sound, "-c:a", "aac", "-b:a", "48k", "-ac", "2", "-ar", "48000"] if sound else []
    return [*audio, *(word for key, value in options.items() for word in (f"-{key}", str(value))), MPD_NAME]


def _last_line(output: bytes) -> str:
    lines = output.decode(errors="replace").strip().splitlines()
    return lines[-1] if lines else "it gave no frames"
