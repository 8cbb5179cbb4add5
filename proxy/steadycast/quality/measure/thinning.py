"""Drops the frames of a segment that a sample does not need, since decoding is most of its cost.

A frame goes if it is not wanted and its NAL headers say that no other frame is predicted from it, or if it
is decoded after the last wanted one. The wanted frames decode to the same pixels at the same times.
"""

import math
import struct
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from time import sleep
from typing import NamedTuple

from steadycast.formats.limits import Mp4Error
from steadycast.formats.mp4.boxes import boxes, make_box, need, unpack
from steadycast.formats.mp4.fragment import Conversion, convert_fragment
from steadycast.formats.mp4.track import Track, read_track
from steadycast.quality.measure.vmaf import MAX_PIXELS, Picture, picture_of

_MOST_SAMPLES = 4000  # bounds the time in Python; a longer segment is decoded as it is
_MOST_UNITS = 300  # in one sample
_TIE = 0.01  # of a frame: ffmpeg may round a time that is half-way to either side
_TRUN_FLAGS = 1 << 24 | 0xF01  # version 1, with a data offset and all four columns
_BASE_IS_MOOF = 0x20000
_PICTURE_SIZE_AT = 40  # in the body of an stsd box, for its first entry


class _Sample(NamedTuple):
    decode_time: int
    show_time: int
    duration: int
    flags: int
    data: memoryview


def thin(init: bytes, media: bytes, frames: Sequence[int], frame_rate: Fraction) -> bytes:
    """A segment that still has `frames`, counted at `frame_rate`. Only H.264 and HEVC in MP4 get thinner."""
    try:
        track = read_track(init)
        if not track.nal_length_bytes:
            return media
        samples = _read(media, track)
        wanted = _wanted(samples, sorted(frames), float(frame_rate) / track.timescale)
        spare = _spare(samples[: max(wanted) + 1], track)
        return _write(
            [samples[at] for at, unneeded in enumerate(spare) if at in wanted or not unneeded], track
        )
    except (Mp4Error, struct.error):
        return media


def listed_picture(init: bytes, media: bytes) -> Picture | None:
    """What `read_picture` would find, without a process. None unless it is H.264 or HEVC in MP4."""
    try:
        track = read_track(init)
        times = [sample.show_time for sample in _read(media, track)]
        stsd = need(init, None, b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd")
        width, height = struct.unpack_from(">HH", init, stsd.body + _PICTURE_SIZE_AT)
    except (Mp4Error, struct.error):
        return None
    if not (track.nal_length_bytes and 0 < width * height <= MAX_PIXELS):
        return None
    return picture_of(width, height, times, Fraction(1, track.timescale))


def _give_way() -> None:
    """This runs in a thread of the proxy, whose event loop must not wait for the interpreter's lock."""
    sleep(0)


def _read(media: bytes, track: Track) -> list[_Sample]:
    bare = replace(track, parameter_sets=b"")
    samples: list[_Sample] = []
    for box in boxes(media):
        if box.kind != b"moof":
            continue
        # Converting a fragment to its own track spells out every field of every sample, in one layout.
        fragment = convert_fragment(media[box.start : box.end], Conversion(bare, bare), box.start)
        tfdt, trun = (need(fragment.moof, None, b"moof", b"traf", kind) for kind in (b"tfdt", b"trun"))
        (time,) = unpack("4xQ", fragment.moof, tfdt.body, tfdt)
        at = box.start + fragment.data_start
        if at < 0 or at + fragment.data_bytes > len(media):
            raise Mp4Error("the samples lie outside the segment")
        for duration, size, flags, offset in struct.iter_unpack(
            ">IIIi", fragment.moof[trun.body + 12 : trun.end]
        ):
            samples.append(_Sample(time, time + offset, duration, flags, memoryview(media)[at : at + size]))
            time, at = time + duration, at + size
            _give_way()
            if len(samples) > _MOST_SAMPLES:
                raise Mp4Error("the segment has too many samples to thin")
    if not samples:
        raise Mp4Error("the segment has no samples")
    return samples


def _wanted(samples: list[_Sample], frames: list[int], frames_a_tick: float) -> set[int]:
    """The first sample to be shown, from which frames are counted, and those on screen at `frames`."""
    shown = sorted(range(len(samples)), key=lambda at: samples[at].show_time)
    if shown[0] != 0:
        raise Mp4Error("the segment opens with frames that may need the one before it")
    places = [(samples[at].show_time - samples[0].show_time) * frames_a_tick for at in shown]
    wanted = {0}
    for at, (place, next_place) in zip(shown, pairwise([*places, math.inf]), strict=True):
        first = bisect_left(frames, place - 0.5 - _TIE)
        if first < len(frames) and frames[first] < next_place - 0.5 + _TIE:
            wanted.add(at)
    return wanted


def _spare(samples: list[_Sample], track: Track) -> list[bool]:
    """For each sample, whether no other needs it. One that carries parameter sets is needed."""
    headers = [list(_nal_headers(sample.data, track.nal_length_bytes)) for sample in samples]
    if track.family == "h264":  # nal_ref_idc is 0 in every unit
        return [not any(first & 0x60 for first, _ in units) for units in headers]
    # In HEVC the even types below 16 are not references within their temporal layer, so in the highest.
    highest = max((second & 7 for units in headers for _, second in units), default=0)

    def unneeded(kind: int, layer: int) -> bool:
        return kind in (35, 38, 39, 40) or (
            kind < 16 and kind % 2 == 0 and layer == highest
        )  # AUD, filler, SEI

    return [all(unneeded(first >> 1 & 63, second & 7) for first, second in units) for units in headers]


def _nal_headers(data: memoryview, length_bytes: int) -> Iterator[tuple[int, int]]:
    _give_way()
    at = 0
    for _ in range(_MOST_UNITS):
        size, at = int.from_bytes(data[at : at + length_bytes]), at + length_bytes
        if size == 0 or at + size > len(data):
            break
        yield data[at], data[at + min(size - 1, 1)]
        at += size
        if at == len(data):
            return
    raise Mp4Error("a sample is not a list of NAL units")


def _write(samples: list[_Sample], track: Track) -> bytes:
    ends = [later.decode_time for later in samples[1:]] + [samples[-1].decode_time + samples[-1].duration]
    table = b"".join(
        struct.pack(">IIIi", end - one.decode_time, len(one.data), one.flags, one.show_time - one.decode_time)
        for one, end in zip(samples, ends, strict=True)
    )

    def moof(data_offset: int) -> bytes:
        traf = make_box(
            b"traf",
            make_box(b"tfhd", struct.pack(">II", _BASE_IS_MOOF, track.id)),
            make_box(b"tfdt", struct.pack(">IQ", 1 << 24, samples[0].decode_time)),
            make_box(b"trun", struct.pack(">III", _TRUN_FLAGS, len(samples), data_offset), table),
        )
        return make_box(b"moof", make_box(b"mfhd", struct.pack(">II", 0, 1)), traf)

    return moof(len(moof(0)) + 8) + make_box(b"mdat", b"".join(sample.data for sample in samples))
