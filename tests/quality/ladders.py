"""Made-up ladders, and one real title that is encoded once for each test process."""

import atexit
import functools
import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from steadycast.errors import SteadycastError
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.observation import Effort, Observation
from steadycast.quality.curves.table import Ladder, Row
from steadycast.quality.measure.confinement import Runner
from steadycast.quality.measure.ffmpeg import NoFfmpegError, find_ffmpeg
from steadycast.quality.measure.vmaf import Clip, Picture, read_picture, score_every_frame
from steadycast.testbed.packaging import Encoding, Recipe, package
from steadycast.testbed.scenery import DUSK, Scenery, Shot
from tests import needs

RUNGS = (
    Rung("low", 400e3, 640, 360, "avc1"),
    Rung("mid", 1200e3, 960, 540, "avc1"),
    Rung("high", 2400e3, 1280, 720, "avc1"),
    Rung("top", 4800e3, 1920, 1080, "avc1"),
)
SIZES = (100_000, 300_000, 600_000, 1_200_000)  # 2 s at the declared bitrates

REAL_LADDER = (
    Encoding(160, 90, 60_000, "baseline"),
    Encoding(256, 144, 160_000),
    Encoding(320, 180, 400_000),
)
REAL_RUNGS = tuple(
    Rung(str(at), one.bitrate_bps, one.width, one.height) for at, one in enumerate(REAL_LADDER)
)
REAL_SEGMENTS, REAL_FRAMES = 4, 24  # two easy segments, then two hard ones


@dataclass
class FakeMedia:
    rungs: tuple = RUNGS
    segment_count: int | None = 100
    key: str = "http://origin.invalid/a.mpd#0/0"
    mpd_url: str = "http://origin.invalid/a.mpd"
    media_url: str = "http://origin.invalid/$Number$.m4s"
    period: str = "0"
    encrypted: bool = False
    private: bool = False
    segment_s: float = 2.0
    sizes: dict = field(default_factory=dict)  # by (segment, rung)
    bodies: dict = field(default_factory=dict)
    fetched: list = field(default_factory=list)
    twin_of: str = ""

    @property
    def files(self):
        return self.twin_of or f"{self.key} {self.media_url}"

    def duration_s(self, segment):
        return self.segment_s

    def known_size(self, segment, rung):
        return self.sizes.get((segment, rung))

    async def fetch(self, segment, rung):
        self.fetched.append((segment, rung))
        if (segment, rung) not in self.bodies:
            raise SteadycastError("the origin answers 404")
        return self.bodies[segment, rung]


def seen(quality=(40, 60, 75, 90), sizes=SIZES, effort=Effort.SAMPLE):
    return Observation(effort, tuple(sizes), tuple(quality))


def flat_ladder(count=100, quality=(41, 61, 76, 91), rungs=RUNGS, **fields):
    rows = (
        Row(rung, (size,) * count, (q,) * count) for rung, size, q in zip(rungs, SIZES, quality, strict=True)
    )
    return Ladder(tuple(rows), (2.0,) * count, **fields)


@functools.cache
def ffmpeg():
    try:
        return find_ffmpeg(filters=["libvmaf"], encoders=["libx264"])
    except NoFfmpegError:
        return needs.missing("an ffmpeg with libvmaf and libx264")


@functools.cache
def real_title():
    """A folder with `manifest.mpd`, its segments, and the source as `source.mkv`. Do not write in it."""
    folder = Path(tempfile.mkdtemp(prefix="steadycast-test-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    footage = Scenery((Shot(2, 0.1), Shot(2, 0.8)), DUSK)
    recipe = Recipe(REAL_LADDER, duration_s=REAL_SEGMENTS, segment_s=1, fps=REAL_FRAMES)
    package(footage, folder, recipe, ffmpeg=ffmpeg(), master=folder / "source.mkv")
    for rung in range(len(REAL_LADDER)):
        parts = [folder / f"init-{rung}.mp4", *sorted(folder.glob(f"seg-{rung}-*.m4s"))]
        (folder / f"whole-{rung}.mp4").write_bytes(b"".join(part.read_bytes() for part in parts))
    return folder


def real_segment(segment, rung):
    folder = real_title()
    return (folder / f"init-{rung}.mp4").read_bytes(), (folder / f"seg-{rung}-{segment + 1}.m4s").read_bytes()


def real_media(**fields):
    pairs = [(segment, rung) for segment in range(REAL_SEGMENTS) for rung in range(len(REAL_RUNGS))]
    bodies = {pair: real_segment(*pair) for pair in pairs}
    return FakeMedia(REAL_RUNGS, REAL_SEGMENTS, segment_s=1.0, bodies=bodies, **fields)


@functools.cache
def true_frames(rung):
    """VMAF of every frame against the source, scored as one whole file and not by segments."""
    runner = Runner(ffmpeg().path)
    clip, source = (Clip(real_title() / name, trusted=True) for name in (f"whole-{rung}.mp4", "source.mkv"))
    with tempfile.TemporaryDirectory() as name:
        own, whole = (read_picture(runner, one, Path(name)) for one in (clip, source))
        picture = Picture(whole.width, whole.height, own.frame_rate, own.frame_count)
        return score_every_frame(runner, [clip], source, picture, Path(name), vmaf=True)[0]


def true_quality(segment, rung):
    return sum(true_frames(rung)[segment * REAL_FRAMES : (segment + 1) * REAL_FRAMES]) / REAL_FRAMES


def script(path, body):
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)
