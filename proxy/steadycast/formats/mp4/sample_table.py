"""Reads one `moof` box: its samples' times, sizes and encryption."""

from typing import NamedTuple

from steadycast.formats.limits import MAX_FRAGMENT_SAMPLES, Mp4Error
from steadycast.formats.mp4.boxes import Box, boxes, need, unpack, version_and_flags
from steadycast.formats.mp4.protection import Protection, SampleCipher, protection_by_sample, read_ciphers
from steadycast.formats.mp4.track import Track

# Flags of tfhd and trun, from ISO/IEC 14496-12 sections 8.8.7 and 8.8.8.
_BASE_OFFSET, DESCRIPTION, BASE_IS_MOOF = 0x1, 0x2, 0x20000
_DEFAULTS = (0x8, 0x10, 0x20)  # duration, size, flags
DATA_OFFSET, _FIRST_FLAGS = 0x1, 0x4
COLUMNS = (0x100, 0x200, 0x400, 0x800)  # duration, size, flags, composition offset
ENCRYPTION_BOXES = (b"senc", b"saiz", b"saio")


class Samples(NamedTuple):
    top: Box
    inside: list[Box]  # the boxes of its one traf
    time: int
    data_start: int  # counted from the start of the moof
    durations: list[int]
    sizes: list[int]
    flags: list[int]
    offsets: list[int]  # of composition
    protections: list[Protection]  # empty under a clear sample entry
    ciphers: list[SampleCipher]


def read_samples(moof: bytes, track: Track, file_offset: int) -> Samples:
    """`file_offset` is where the moof stood."""
    top = need(moof, None, b"moof")
    trafs = [box for box in boxes(moof, top.body, top.end) if box.kind == b"traf"]
    if len(trafs) != 1:
        raise Mp4Error(f"a moof box has {len(trafs)} track fragments, not one")
    inside = list(boxes(moof, trafs[0].body, trafs[0].end))
    base, entry, defaults = _read_tfhd(moof, need(moof, trafs[0], b"tfhd"), track, file_offset)
    if not track.protection and any(box.kind in ENCRYPTION_BOXES for box in inside):
        raise Mp4Error("the segment is encrypted, and its init segment is not")
    if (
        track.clear_entry
        and track.encrypted_entry
        and entry not in (track.clear_entry, track.encrypted_entry)
    ):
        raise Mp4Error(f"a fragment names sample entry {entry}, which the init segment lacks")
    time = decode_time(moof, need(moof, trafs[0], b"tfdt"))
    runs = [box for box in inside if box.kind == b"trun"]
    data_start, (durations, sizes, flags, offsets) = _read_runs(moof, runs, base, defaults)
    protections, ciphers = [], []
    if track.protection and not (track.clear_entry and entry == track.clear_entry):
        protections = protection_by_sample(moof, inside, len(sizes), track.protection, track.key_groups)
        ciphers = read_ciphers(moof, inside, protections)
    return Samples(top, inside, time, data_start, durations, sizes, flags, offsets, protections, ciphers)


def decode_time(data: bytes, tfdt: Box) -> int:
    return int(unpack("4xQ" if version_and_flags(data, tfdt)[0] else "4xI", data, tfdt.body, tfdt)[0])


def _read_tfhd(data: bytes, box: Box, track: Track, file_offset: int) -> tuple[int, int, list[int]]:
    """Where data is counted from, the sample entry, and the defaults of each column."""
    flags = version_and_flags(data, box)[1]
    at, base, entry = box.body + 8, 0, track.default_entry
    if flags & _BASE_OFFSET:
        base, at = unpack("Q", data, at, box)[0] - file_offset, at + 8
    if flags & DESCRIPTION:
        entry, at = unpack("I", data, at, box)[0], at + 4
    defaults = [track.default_duration, track.default_size, track.default_flags, 0]
    for column, flag in enumerate(_DEFAULTS):
        if flags & flag:
            defaults[column], at = unpack("I", data, at, box)[0], at + 4
    return base, entry, defaults


def _read_runs(data: bytes, runs: list[Box], base: int, defaults: list[int]) -> tuple[int, list[list[int]]]:
    """Where the samples start, and a column each of durations, sizes, flags and composition offsets."""
    columns: list[list[int]] = [[], [], [], []]
    start = end = base
    for box in runs:
        flags = version_and_flags(data, box)[1]
        (count,), at, known = unpack("4xI", data, box.body, box), box.body + 8, len(columns[0])
        if known + count > MAX_FRAGMENT_SAMPLES:
            raise Mp4Error(f"a fragment has more than the limit of {MAX_FRAGMENT_SAMPLES:,} samples")
        if flags & DATA_OFFSET:
            offset, at = base + unpack("i", data, at, box)[0], at + 4
            if known and offset != end:
                raise Mp4Error("a fragment's samples are not stored in one piece")
            start, end = start if known else offset, offset
        first_flags = None
        if flags & _FIRST_FLAGS:
            first_flags, at = unpack("I", data, at, box)[0], at + 4
        present = [column for column, flag in enumerate(COLUMNS) if flags & flag]
        # Packagers write negative composition offsets under version 0 too, and players read them so.
        values = unpack(f"{count * len(present)}i", data, at, box)
        for column, default in enumerate(defaults):
            stated = column in present
            columns[column] += values[present.index(column) :: len(present)] if stated else [default] * count
        if first_flags is not None and count:
            columns[2][known] = first_flags
        end += sum(columns[1][known:])
    if not columns[0] or min(columns[1]) <= 0:
        raise Mp4Error("a fragment has no samples, or an empty one")
    return start, columns
