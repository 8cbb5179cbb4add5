"""Turns a SegmentBase's segment index into a list of segments."""

from dataclasses import replace

from steadycast.formats.limits import Mp4Error
from steadycast.formats.locators import Locator, Segments
from steadycast.formats.mp4.boxes import need, unpack, version_and_flags
from steadycast.formats.presentation import Representation
from steadycast.formats.timeline import from_durations


def with_index(representation: Representation, data: bytes) -> Representation:
    """The Representation with its segments, given the bytes at its `index`."""
    index = representation.index
    assert index and index.byte_range, "only for a Representation that has an index"
    box = need(data, None, b"sidx")
    wide = version_and_flags(data, box)[0] > 0
    timescale, start, gap, count = unpack("8xIQQ2xH" if wide else "8xIII2xH", data, box.body, box)
    fields = unpack(f"{3 * count}I", data, box.body + (32 if wide else 24), box)
    sizes, durations, access_points = fields[0::3], fields[1::3], fields[2::3]
    if not (timescale and count and all(sizes) and all(durations)):
        raise Mp4Error("the sidx box has no segments, or a size or duration of 0")
    if any(size >> 31 for size in sizes):
        raise Mp4Error("the sidx box points to further indexes, which is not supported")
    at = index.byte_range[0] + box.end + gap
    listed = []
    for size in sizes:
        listed.append(Locator(index.url, (at, at + size - 1)))
        at += size
    sap_type = max(point >> 28 & 7 for point in access_points)
    return replace(
        representation,
        segments=Segments(from_durations(timescale, start, durations), listed=tuple(listed)),
        start_with_sap=max(representation.start_with_sap, sap_type),
    )
