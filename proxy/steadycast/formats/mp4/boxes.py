"""ISO base media file format boxes: finding them and writing them."""

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from steadycast.formats.limits import MAX_HEADER_BOX_BYTES, MAX_MDAT_BYTES, Mp4Error

Buffer = bytes | memoryview


class Box(NamedTuple):
    """Offsets into the data that the box was found in."""

    kind: bytes
    start: int
    body: int
    end: int


def unpack(layout: str, data: Buffer, at: int, within: Box) -> tuple[Any, ...]:
    """Big-endian fields at `at`, which must lie inside the box."""
    if at + struct.calcsize(">" + layout) > within.end:
        raise Mp4Error(f"the {label(within.kind)} box is cut short")
    return struct.unpack_from(">" + layout, data, at)


def label(kind: bytes) -> str:
    return ascii(kind.decode("latin-1"))


def box_at(data: Buffer, at: int) -> Box | None:
    """The box that starts at `at`, which may end beyond `data`. None if its header is not all there."""
    if at + 8 > len(data):
        return None
    size, kind = struct.unpack_from(">I4s", data, at)
    body = at + 8
    if size == 1:
        if at + 16 > len(data):
            return None
        size, body = struct.unpack_from(">Q", data, body)[0], at + 16
    if size < body - at:
        raise Mp4Error(f"the {label(kind)} box has the impossible size {size}")
    if size > (limit := MAX_MDAT_BYTES if kind == b"mdat" else MAX_HEADER_BOX_BYTES):
        raise Mp4Error(f"the {label(kind)} box of {size:,} bytes is over the limit of {limit // 2**20} MiB")
    return Box(kind, at, body, at + size)


def boxes(data: Buffer, start: int = 0, end: int | None = None) -> Iterator[Box]:
    end = len(data) if end is None else end
    while start + 8 <= end:  # QuickTime pads some lists of boxes with four zero bytes
        box = box_at(data, start)
        if box is None or box.end > end:
            raise Mp4Error(f"the box at byte {start} is cut short")
        yield box
        start = box.end


def find(data: Buffer, parent: Box | None, *path: bytes) -> Box | None:
    """The first box at `path` below `parent`, or below the top if that is None."""
    for kind in path:
        inside = boxes(data, parent.body, parent.end) if parent else boxes(data)
        if (parent := next((box for box in inside if box.kind == kind), None)) is None:
            return None
    return parent


def need(data: Buffer, parent: Box | None, *path: bytes) -> Box:
    if (box := find(data, parent, *path)) is None:
        raise Mp4Error(f"there is no {b'/'.join(path).decode()} box")
    return box


def version_and_flags(data: Buffer, box: Box) -> tuple[int, int]:
    (word,) = unpack("I", data, box.body, box)
    return word >> 24, word & 0xFFFFFF


def make_box(kind: bytes, *parts: bytes) -> bytes:
    body = b"".join(parts)
    return struct.pack(">I4s", 8 + len(body), kind) + body
