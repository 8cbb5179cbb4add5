"""Turns the Cues of a WebM file into a list of segments, as `sidx` does for MP4."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from math import isfinite

from steadycast.formats.limits import Mp4Error
from steadycast.formats.locators import Locator, Segments
from steadycast.formats.presentation import Representation
from steadycast.formats.timeline import from_durations

# Element IDs, from RFC 9559 section 5.
_SEGMENT, _INFO, _TIMESTAMP_SCALE, _DURATION = 0x18538067, 0x1549A966, 0x2AD7B1, 0x4489
_CUES, _CUE_POINT, _CUE_TIME, _POSITIONS, _CLUSTER_POSITION = 0x1C53BB6B, 0xBB, 0xB3, 0xB7, 0xF1
_NANOSECONDS = 10**9
_DEFAULT_SCALE = (10**6).to_bytes(3)


def with_cues(representation: Representation, init: bytes, data: bytes) -> Representation:
    """The Representation with its segments, given the bytes at its `init` and its `index`."""
    index = representation.index
    assert index and index.byte_range, "only for a Representation that has an index"
    body, end = next(((body, end) for kind, body, end in _elements(init) if kind == _SEGMENT), (0, 0))
    info = _child(init[body:], _INFO)
    scale = _number(_child(info, _TIMESTAMP_SCALE, _DEFAULT_SCALE))
    cues = _child(data, _CUES)
    points = [cues[start:stop] for kind, start, stop in _elements(cues) if kind == _CUE_POINT]
    times = [_number(_child(point, _CUE_TIME)) for point in points]
    places = [body + _number(_child(_child(point, _POSITIONS), _CLUSTER_POSITION)) for point in points]
    if not (points and scale):
        raise Mp4Error("the WebM index has no cue points, or a timestamp scale of 0")
    # Cues stand before the clusters or after them.
    places.append(index.byte_range[0] if index.byte_range[0] > places[-1] else end)
    times.append(max(_duration(_child(info, _DURATION)), times[-1] + 1))
    if any(later <= earlier for column in (times, places) for earlier, later in pairwise(column)):
        raise Mp4Error("the WebM index does not have one cue point for each cluster, in order")
    durations = ((later - earlier) * scale for earlier, later in pairwise(times))
    listed = tuple(Locator(index.url, (first, following - 1)) for first, following in pairwise(places))
    timeline = from_durations(_NANOSECONDS, times[0] * scale, durations)
    return replace(representation, segments=Segments(timeline, listed=listed))


def _elements(data: bytes) -> Iterator[tuple[int, int, int]]:
    """Each element's ID, and where its body starts and ends. The last may end beyond `data`."""
    at = 0
    while at < len(data):
        kind, size_at = _variable(data, at)
        size, body = _variable(data, size_at)
        at = body + (size ^ 1 << 7 * (body - size_at))
        yield kind, body, at


def _variable(data: bytes, at: int) -> tuple[int, int]:
    """An integer whose leading zeros give its length, with its marker bit; and where it ends."""
    if at >= len(data) or not data[at]:
        raise Mp4Error("a WebM element is cut short or malformed")
    end = at + 9 - data[at].bit_length()
    return int.from_bytes(data[at:end]), end


def _child(data: bytes, wanted: int, default: bytes | None = None) -> bytes:
    found = next((data[body:end] for kind, body, end in _elements(data) if kind == wanted), default)
    if found is None:
        raise Mp4Error(f"the WebM element {wanted:#X} is missing")
    return found


def _number(data: bytes) -> int:
    if len(data) > 8:
        raise Mp4Error("a WebM integer is longer than 8 bytes")
    return int.from_bytes(data)


def _duration(data: bytes) -> int:
    value = struct.unpack(">f" if len(data) == 4 else ">d", data)[0] if len(data) in (4, 8) else -1
    if not (isfinite(value) and 0 <= value < 2**64):
        raise Mp4Error("the WebM file's duration is not a time")
    return round(float(value))
