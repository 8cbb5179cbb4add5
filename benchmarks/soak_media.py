"""The soak's video, and the check of what a viewer gets.

Every title is one short H.264 clip, round and round. The pictures are small, so that measuring is quick, and
filler data brings the segments to real sizes. No two have the same filler, so a byte from another shows.
"""

import random
import struct
import tempfile
import zlib
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from benchmarks import soak_containers as containers
from benchmarks.soak_containers import Frame, require
from steadycast.testbed.packaging import Encoding, Recipe, package
from steadycast.testbed.scenery import CHANGING

SEGMENT_S, FPS, REEL_SEGMENTS = 2, 24, 4
LADDER = (
    Encoding(256, 144, 100_000, "baseline", 0),
    Encoding(320, 180, 250_000, "main", 2),
    Encoding(480, 270, 700_000, "high", 3),
)
AUDIO = len(LADDER)  # its place among the rungs
_SIZES_BYTES, _LARGE = (250_000, 750_000, 2_500_000), 4  # 1 to 10 Mbit/s, and four times that
_NOISE_BYTES = 2**24
_TS_TICKS_PER_S, _TS_START_TICKS = 90_000, 900_000
_START_CODE, _DELIMITER = b"\0\0\0\1", b"\x09\xf0"


class Title(NamedTuple):
    serial: int
    live: bool
    rough: bool  # whether the origin misbehaves for it
    large: bool

    @property
    def folder(self):
        return "-".join(str(int(field)) for field in self)

    @classmethod
    def of(cls, folder):
        serial, *flags = map(int, folder.split("-"))
        return cls(serial, *map(bool, flags))

    def size_bytes(self, rung):
        return _SIZES_BYTES[rung] * (_LARGE if self.large else 1)


class Segment(NamedTuple):
    title: Title
    rung: int
    number: int  # from 1
    ts: bool = False


def _units(sample):
    at = 0
    while at < len(sample):
        size = int.from_bytes(sample[at : at + 4])
        yield sample[at + 4 : at + 4 + size]
        at += 4 + size


def _parameter_sets(configuration):
    sps_bytes = int.from_bytes(configuration[6:8])
    pps_at = 11 + sps_bytes
    pps_bytes = int.from_bytes(configuration[pps_at - 2 : pps_at])
    return configuration[8 : 8 + sps_bytes], configuration[pps_at : pps_at + pps_bytes]


class Media:
    def __init__(self):
        recipe = Recipe(LADDER, REEL_SEGMENTS * SEGMENT_S, SEGMENT_S, FPS, audio=True)
        with tempfile.TemporaryDirectory(prefix="steadycast-") as name:
            folder = package(CHANGING, Path(name), recipe).parent
            self.inits = [(folder / f"init-{rung}.mp4").read_bytes() for rung in range(AUDIO + 1)]
            files = [[f"seg-{rung}-{n + 1}.m4s" for n in range(REEL_SEGMENTS)] for rung in range(AUDIO + 1)]
            self._reel = [
                [containers.read_fragment((folder / file).read_bytes())[1] for file in row] for row in files
            ]
        self._tracks = [containers.read_init(init) for init in self.inits]
        self._noise = random.Random(0).randbytes(_NOISE_BYTES).replace(b"\0", b"\1")  # so, no start code

    def codec(self, rung):
        return "avc1." + self._tracks[rung].configuration[1:4].hex()

    def body(self, segment):
        """As the origin has it."""
        if segment.ts:
            return containers.write_transport_stream(self._ts_frames(segment))
        frames = self._mp4_frames(segment)
        track_id = self._tracks[segment.rung].track_id
        return containers.write_fragment(frames, frames[1].dts - frames[0].dts, track_id, segment.number)

    def _frames(self, segment):
        """Each frame at its place in the title, and its filler."""
        title, rung, number, _ = segment
        frames = self._reel[rung][(number - 1) % REEL_SEGMENTS]
        shift = (number - 1) * SEGMENT_S * self._tracks[rung].timescale - frames[0].dts
        chance = random.Random(zlib.crc32(repr(segment).encode()))
        each = 0 if rung == AUDIO else int(title.size_bytes(rung) * chance.uniform(0.7, 1) / len(frames))
        for one in frames:
            at = chance.randrange(_NOISE_BYTES - each)
            filler = b"".join([b"\x0c", self._noise[at : at + each], b"\x80"]) if each else b""
            yield one._replace(dts=one.dts + shift, pts=one.pts + shift), filler

    def _mp4_frames(self, segment):
        return [
            one._replace(data=b"".join([one.data, len(filler).to_bytes(4), filler])) if filler else one
            for one, filler in self._frames(segment)
        ]

    def _ts_frames(self, segment):
        track, frames = self._tracks[segment.rung], []
        sets = _parameter_sets(track.configuration)
        for one, filler in self._frames(segment):
            units = [b"", _DELIMITER, *(sets if one.sync else ()), *_units(one.data), filler]
            dts, pts = (
                _TS_START_TICKS + (ticks - track.edit) * _TS_TICKS_PER_S // track.timescale
                for ticks in one[:2]
            )
            frames.append(Frame(dts, pts, one.sync, _START_CODE.join(units)))
        return frames

    def fault_in_init(self, rung, body):
        """It may have been rewritten, but must describe that rung."""
        try:
            same = containers.read_init(body).configuration == self._tracks[rung].configuration
        except (ValueError, KeyError, struct.error) as error:
            return f"unreadable: {error}"
        return "" if same else "it has another rung's parameter sets"

    def fault_in_switched(self, segment, body, init):
        """Why `body` is not that segment, fit to play under `init`; or nothing, if it is."""
        try:
            if segment.ts:
                got, wanted = containers.read_transport_stream(body), self._ts_frames(segment)
                require(all(a.dts < b.dts <= b.pts for a, b in pairwise(got)), "decode times")
            else:
                got, wanted = self._under(containers.read_init(init), segment, body)
            require(len(got) == len(wanted), f"{len(got)} frames, not {len(wanted)}")
            for at, (one, other) in enumerate(zip(got, wanted, strict=True)):
                require(one.data == other.data and one.sync == other.sync, f"frame {at} differs")
                require(one.pts == other.pts, f"frame {at} is shown at {one.pts}, not {other.pts}")
        except (ValueError, KeyError, TypeError, IndexError, struct.error) as error:
            return str(error) or type(error).__name__
        return ""

    def _under(self, held, segment, body):
        """The frames that came, and those that should have, in the terms of the init segment that is held."""
        track_id, got = containers.read_fragment(body)
        own = self._tracks[segment.rung]
        require((track_id, own.timescale) == (held.track_id, held.timescale), "it is for another track")
        sets = b"".join(len(one).to_bytes(4) + one for one in _parameter_sets(own.configuration))
        wanted = [
            Frame(one.dts, one.pts - own.edit + held.edit, one.sync, sets * one.sync + one.data)
            for one in self._mp4_frames(segment)
        ]
        require([one.dts for one in got] == [one.dts for one in wanted], "decode times")
        return got, wanted
