"""Turns a SegmentBase's segment index into a list of segments, finding it and following it where need be."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from steadycast.formats.interface import MoreDocumentsError
from steadycast.formats.limits import MAX_INDEX_READS, Mp4Error
from steadycast.formats.locators import Locator, Segments
from steadycast.formats.mp4.boxes import Box, box_at, need, unpack, version_and_flags
from steadycast.formats.presentation import Representation
from steadycast.formats.timeline import from_durations

FIRST_LOOK_BYTES = 4096  # holds a usual moov and the start of what follows, or a sidx of 300 segments
_BOXES_BEFORE_INDEX = 16
_SHORT_BY = Fraction(1, 50)  # of a period, or a second: video may end a little before its sound


class _Reference(NamedTuple):
    start: int
    size_bytes: int
    duration: int
    sap_type: int
    is_index: bool


class _Index(NamedTuple):
    timescale: int
    time: int
    references: list[_Reference]


class _File:
    """The parts of a file that have been fetched. Reading asks for them in the same order at every try."""

    def __init__(self, index: Locator, documents: Sequence[bytes]) -> None:
        self._url = index.url
        self._parts = [(index.byte_range[0] if index.byte_range else 0, documents[0])]
        self._unread = list(documents[1:])

    def fetch(self, spans: Sequence[tuple[int, int]]) -> None:
        """Each span is a start and a size."""
        missing = [span for span in spans if self._held(*span) is None]
        if len(self._parts) + len(missing) > MAX_INDEX_READS:
            raise Mp4Error(f"its index is in more than the limit of {MAX_INDEX_READS} places")
        if len(missing) > len(self._unread):
            raise MoreDocumentsError([Locator(self._url, (at, at + size - 1)) for at, size in missing])
        self._parts += [(at, self._unread.pop(0)) for at, _ in missing]

    def _held(self, start: int, size: int) -> bytes | None:
        for at, data in reversed(self._parts):
            if at <= start and start + size <= at + len(data):
                return data[start - at : start - at + size]
        return None

    def read(self, start: int, size: int) -> bytes:
        self.fetch([(start, size)])
        if (data := self._held(start, size)) is None:
            raise Mp4Error("the file ends inside its index")
        return data

    def find_index(self, start: int) -> tuple[int, bytes]:
        """Where the first sidx box from there on stands, and the box."""
        for _ in range(_BOXES_BEFORE_INDEX):
            box = box_at(self.read(start, 16), 0)
            if box is None or box.kind in (b"moof", b"mdat"):
                break
            if box.kind == b"sidx":
                return start, self.read(start, box.end)
            start += box.end
        raise Mp4Error("the file has no sidx box before its media")


def with_index(rung: Representation, *documents: bytes) -> Representation:
    """The rung with its segments, given the bytes at its `index` and any that MoreDocumentsError named."""
    assert rung.index, "only for a Representation that has an index"
    file, apart = _File(rung.index, documents), rung.index.url != rung.base_url
    if rung.index_must_span_s is None:
        box = need(documents[0], None, b"sidx")
        at = rung.index.byte_range[0] if rung.index.byte_range else 0
        index = _read(documents[0], box, 0 if apart else at + box.end)
        at = index.references[0].start if apart else at
    else:
        at, data = file.find_index(0)
        index = _read(data, need(data, None, b"sidx"), at + len(data))
    references = index.references
    for depth in range(MAX_INDEX_READS + 1):
        if not any(one.is_index for one in references):
            break
        if depth == MAX_INDEX_READS:
            raise Mp4Error(f"its indexes nest deeper than the limit of {MAX_INDEX_READS}")
        if apart:
            raise Mp4Error("an index in a file of its own points to further indexes, which is not supported")
        references = _expanded(references, file, index.timescale)
    span_s, wanted_s = (
        Fraction(sum(one.duration for one in references), index.timescale),
        rung.index_must_span_s,
    )
    if wanted_s and span_s < wanted_s - max(wanted_s * _SHORT_BY, Fraction(1)):
        raise Mp4Error(f"the file's first sidx box covers {float(span_s):g} s of {float(wanted_s):g} s")
    listed = tuple(Locator(rung.base_url, (one.start, one.start + one.size_bytes - 1)) for one in references)
    timeline = from_durations(index.timescale, index.time, (one.duration for one in references))
    return replace(
        rung,
        init=rung.init or (Locator(rung.base_url, (0, at - 1)) if at else None),
        segments=Segments(timeline, listed=listed),
        start_with_sap=max(rung.start_with_sap, *(one.sap_type for one in references)),
    )


def _expanded(references: list[_Reference], file: _File, timescale: int) -> list[_Reference]:
    """With each reference to an index replaced by that index's own."""
    file.fetch([(one.start, min(one.size_bytes, FIRST_LOOK_BYTES)) for one in references if one.is_index])
    expanded = []
    for one in references:
        if not one.is_index:
            expanded.append(one)
            continue
        at, data = file.find_index(one.start)
        inner = _read(data, need(data, None, b"sidx"), at + len(data))
        last = inner.references[-1]
        # Each index lies inside what refers to it, so no byte is followed twice.
        if inner.timescale != timescale or last.start + last.size_bytes > one.start + one.size_bytes:
            raise Mp4Error("a nested sidx box disagrees with the one that refers to it")
        expanded += inner.references
    return expanded


def _read(data: bytes, box: Box, anchor: int) -> _Index:
    wide = version_and_flags(data, box)[0] > 0
    timescale, time, gap, count = unpack("8xIQQ2xH" if wide else "8xIII2xH", data, box.body, box)
    fields = unpack(f"{3 * count}I", data, box.body + (32 if wide else 24), box)
    at, references = anchor + gap, []
    for word, duration, access_point in zip(fields[0::3], fields[1::3], fields[2::3], strict=True):
        references.append(
            _Reference(at, word & 0x7FFFFFFF, duration, access_point >> 28 & 7, bool(word >> 31))
        )
        at += references[-1].size_bytes
    if not (timescale and count and all(one.size_bytes and one.duration for one in references)):
        raise Mp4Error("the sidx box has no segments, or a size or duration of 0")
    return _Index(timescale, time, references)
