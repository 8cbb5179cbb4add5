"""A packaged title on disk: its video segments, and its quality table scored against the footage."""

import struct
import tempfile
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from itertools import accumulate, pairwise, product
from pathlib import Path
from statistics import fmean
from urllib.parse import urlsplit
from urllib.request import url2pathname

from steadycast.errors import SteadycastError
from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.dash.sidx import with_index
from steadycast.formats.locators import Locator
from steadycast.formats.mp4.boxes import boxes, need, version_and_flags
from steadycast.formats.mp4.fragment import Conversion, convert_fragment
from steadycast.formats.mp4.track import read_track
from steadycast.formats.presentation import Representation
from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.table import Ladder, Row, Table, table_path, write_table
from steadycast.quality.measure.confinement import Runner
from steadycast.quality.measure.ffmpeg import Ffmpeg, find_ffmpeg
from steadycast.quality.measure.vmaf import Clip, Picture, score_every_frame, score_frames
from steadycast.testbed.packaging import Recipe, package
from steadycast.testbed.scenery import Scenery

_MOST_CHOSEN_FRAMES = 72  # for one run of ffmpeg, whose expressions take about a hundred terms


class Recording:
    """The first video adaptation set of a static MPD whose media are local files."""

    def __init__(self, mpd: Path) -> None:
        self._name = str(mpd)
        parsed = parse_mpd(self._read(Locator(mpd.resolve().as_uri())), mpd.resolve().as_uri())
        video = next((one for one in parsed.sets if one.kind == "video" and one.representations), None)
        if video is None or parsed.live:
            raise SteadycastError(f"{mpd}: it is not a static MPD with video")
        self._representations = [self._indexed(one) for one in video.representations]
        self._segments = [one.segments for one in self._representations if one.segments and one.init]
        if len(self._segments) < len(video.representations) or not self._segments[0].count:
            raise SteadycastError(f"{mpd}: its video has no init segment or no list of segments")
        self.rungs = tuple(
            Rung(one.id, one.bandwidth_bps, one.width, one.height, one.codecs)
            for one in self._representations
        )
        timeline = self._segments[0].timeline
        self._inits = [self._read(one.init) for one in self._representations]
        self._tracks = [replace(read_track(init), parameter_sets=b"") for init in self._inits]
        # An MPD with a fixed @duration does not say that its last segment is short.
        last = self._segments[0].count - 1
        last_s = sum(ticks for ticks, _ in self.samples(0, last)) / self._tracks[0].timescale
        self.duration_s = (*(timeline.duration_s(at) for at in range(last)), last_s)

    def init(self, rung: int) -> bytes:
        return self._inits[rung]

    def stored(self, rung: int, segment: int) -> bytes:
        return self._read(self._segments[rung].locator(segment))

    def samples(self, rung: int, segment: int) -> list[tuple[int, bytes]]:
        """Each frame's duration in ticks, and its bytes."""
        data, track, samples = self.stored(rung, segment), self._tracks[rung], []
        for box in boxes(data):
            if box.kind == b"moof":
                # Converted, a fragment states four fields for every sample, whatever its packager left out.
                plain = convert_fragment(data[box.start : box.end], Conversion(track, track), box.start)
                trun, at = need(plain.moof, None, b"moof", b"traf", b"trun"), box.start + plain.data_start
                for ticks, size, _, _ in struct.iter_unpack(">4I", plain.moof[trun.body + 12 : trun.end]):
                    samples.append((ticks, data[at : at + size]))
                    at += size
        return samples

    def segment(self, rung: int, segment: int, start_s: float) -> bytes:
        """The segment, of unchanged size, moved to begin at `start_s`."""
        timeline = self._segments[rung].timeline
        shift_s = start_s - Fraction(timeline.start(segment), timeline.timescale)
        data = bytearray(self.stored(rung, segment))
        view = memoryview(data)
        for box in list(boxes(view)):
            if box.kind == b"sidx":  # it would still state the old time
                data[box.start + 4 : box.start + 8] = b"free"
            elif box.kind == b"moof":
                tfdt = need(view, box, b"traf", b"tfdt")
                layout = ">Q" if version_and_flags(view, tfdt)[0] else ">I"
                (time,) = struct.unpack_from(layout, data, tfdt.body + 4)
                time = max(0, time + round(shift_s * self._tracks[rung].timescale))
                struct.pack_into(layout, data, tfdt.body + 4, time)
        return bytes(data)

    def _indexed(self, one: Representation) -> Representation:
        return with_index(one, self._read(one.index)) if one.index else one

    def _read(self, locator: Locator | None) -> bytes:
        if locator is None or (url := urlsplit(locator.url)).scheme != "file":
            raise SteadycastError(f"{self._name}: its media are not files on this machine")
        path = Path(url2pathname(url.path))
        try:
            with path.open("rb") as file:
                file.seek(locator.byte_range[0] if locator.byte_range else 0)
                return file.read(locator.size_bytes)
        except OSError as error:
            raise SteadycastError(f"{path}: cannot read it: {error.strerror}") from error


def make_title(
    footage: Scenery | Path,
    folder: Path,
    recipe: Recipe,
    *,
    scored_frames: int | None = None,
    ffmpeg: Ffmpeg | None = None,
    progress: Callable[[float], None] = lambda done: None,
) -> Path:
    """As `package`, and writes a quality table beside the MPD.

    VMAF is against the footage at the top rung's size, on every frame or on `scored_frames` of each segment.
    """
    ffmpeg = ffmpeg or find_ffmpeg(filters=["libvmaf"], encoders=["libx264"])
    with tempfile.TemporaryDirectory(prefix="steadycast-") as name:
        master = Path(name, "master.mkv")
        mpd = package(
            footage, folder, recipe, ffmpeg=ffmpeg, master=master, progress=lambda x: progress(x / 2)
        )
        recording, runner = Recording(mpd), Runner(ffmpeg.path)
        count = len(recording.duration_s)
        step = max(1, _MOST_CHOSEN_FRAMES // scored_frames) if scored_frames else count
        stretches = [range(first, min(first + step, count)) for first in range(0, count, step)]
        rungs = range(len(recording.rungs))
        qualities: list[list[float | None]] = [[] for _ in rungs]
        for done, (stretch, rung) in enumerate(product(stretches, rungs), 1):
            qualities[rung] += _score(runner, recording, rung, stretch, master, recipe.fps, scored_frames)
            progress(0.5 + done / len(stretches) / len(rungs) / 2)
    rows = tuple(
        Row(rung, tuple(len(recording.stored(at, segment)) for segment in range(count)), tuple(qualities[at]))
        for at, rung in enumerate(recording.rungs)
    )
    method = f"vmaf against the source, {scored_frames or 'all'} frames of each segment"
    write_table(table_path(mpd), Table((Ladder(rows, recording.duration_s, method=method),)))
    return mpd


def _score(
    runner: Runner,
    recording: Recording,
    rung: int,
    stretch: range,
    master: Path,
    fps: int,
    scored_frames: int | None,
) -> list[float | None]:
    """The VMAF of each segment in the stretch, or None for one too short to sample."""
    durations_s = [recording.duration_s[segment] for segment in stretch]
    edges = [round(end_s * fps) for end_s in accumulate(durations_s, initial=0.0)]
    chosen = [range(first, end) for first, end in pairwise(edges)]
    if scored_frames:
        chosen = [_spread(span, scored_frames) for span in chosen]
    if not (frames := [frame for some in chosen for frame in some]):
        return [None] * len(stretch)
    clips = [Clip(master.with_name("rendition.mp4"), trusted=True)]
    clips[0].path.write_bytes(recording.init(rung) + b"".join(recording.stored(rung, at) for at in stretch))
    source = Clip(master, trusted=True, start_s=sum(recording.duration_s[: stretch.start]) or None)
    top = max(recording.rungs, key=lambda one: one.height)
    picture = Picture(top.width, top.height, Fraction(fps), edges[-1])
    if scored_frames:
        (found,) = score_frames(runner, clips, source, picture, frames, master.parent, vmaf=True)
    else:
        (found,) = score_every_frame(runner, clips, source, picture, master.parent, vmaf=True)
    scores = dict(zip(frames, found, strict=True))
    return [fmean(scores[frame] for frame in some) if some else None for some in chosen]


def _spread(span: range, count: int) -> range:
    """Up to `count` frames, evenly spaced, three or more apart and not at an end."""
    step = max(3, len(span) // count)
    return span[step // 2 : -1 : step][:count]
