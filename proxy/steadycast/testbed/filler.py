"""Video of any segment sizes, for a title of which only the quality table exists.

Every segment is the same tiny H.264 clip, and its last frame is followed by filler data (NAL unit type 12,
which constant-bitrate encoders use). Any player can decode it, and at next to no cost.
"""

import struct
import tempfile
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

from steadycast.formats.mp4.boxes import make_box
from steadycast.formats.mp4.track import read_track
from steadycast.quality.curves.table import Ladder, TableCurves
from steadycast.testbed.packaging import Encoding, Recipe, package
from steadycast.testbed.recording import Recording
from steadycast.testbed.scenery import SIMPLE

_RECIPE = Recipe((Encoding(64, 36, 4000, "baseline"),), duration_s=10, segment_s=10, fps=12)
_SYNC, _NOT_SYNC = 0x02000000, 0x01010000
_SMALLEST_FILLER_BYTES = 6  # its length, its header and the stop bit


@dataclass(frozen=True, slots=True)
class TinyClip:
    """One closed group of pictures without B-frames, so any start of it can be decoded."""

    init: bytes
    codec: str
    samples: tuple[bytes, ...]


@cache
def make_tiny_clip() -> TinyClip:
    with tempfile.TemporaryDirectory(prefix="steadycast-") as folder:
        recording = Recording(package(SIMPLE, Path(folder), _RECIPE))
        samples = tuple(sample for _, sample in recording.samples(0, 0))
    return TinyClip(recording.init(0), recording.rungs[0].codec, samples)


class Filler:
    """Segments of a ladder's sizes and durations. A size too small for one frame is exceeded."""

    def __init__(self, ladder: Ladder, clip: TinyClip) -> None:
        self.rungs = tuple(replace(rung, codec=clip.codec) for rung in ladder.rungs)
        self.duration_s = ladder.duration_s
        self._curves, self._clip, self._track = TableCurves(ladder), clip, read_track(clip.init)

    def init(self, rung: int) -> bytes:
        return self._clip.init

    def segment(self, rung: int, segment: int, start_s: float) -> bytes:
        curve = self._curves.curve(segment)
        assert curve, "a segment of the ladder"
        samples = list(self._clip.samples[: max(1, round(curve.duration_s * _RECIPE.fps))])
        while True:
            bare = self._fragment(samples, start_s, curve.duration_s)
            lacking = round(curve.size_bytes[rung]) - len(bare)
            if lacking >= _SMALLEST_FILLER_BYTES:
                break
            if len(samples) == 1:
                return bare
            del samples[len(samples) // 2 :]
        ones = b"\xff" * (lacking - _SMALLEST_FILLER_BYTES)
        samples[-1] += struct.pack(">IB", lacking - 4, 12) + ones + b"\x80"
        return self._fragment(samples, start_s, curve.duration_s)

    def _fragment(self, samples: list[bytes], start_s: float, duration_s: float) -> bytes:
        count, timescale = len(samples), self._track.timescale
        times = [round((start_s + duration_s * at / count) * timescale) for at in range(count + 1)]
        rows = b"".join(
            struct.pack(">III", times[at + 1] - times[at], len(sample), _NOT_SYNC if at else _SYNC)
            for at, sample in enumerate(samples)
        )

        def moof(data_offset: int) -> bytes:
            traf = make_box(
                b"traf",
                make_box(b"tfhd", struct.pack(">II", 0x20000, self._track.id)),  # offsets are from the moof
                make_box(b"tfdt", struct.pack(">IQ", 1 << 24, times[0])),
                make_box(b"trun", struct.pack(">III", 0x701, count, data_offset), rows),
            )
            return make_box(b"moof", make_box(b"mfhd", struct.pack(">II", 0, 1 + round(start_s * 10))), traf)

        return moof(len(moof(0)) + 8) + make_box(b"mdat", *samples)
