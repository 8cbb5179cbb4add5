"""Rewrites one `moof` box from the terms of one track into those of another."""

import struct
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

from steadycast.formats.limits import MAX_FRAGMENT_SAMPLES, Mp4Error
from steadycast.formats.mp4.boxes import Box, boxes, make_box, need, unpack, version_and_flags
from steadycast.formats.mp4.track import Track

# Flags of tfhd and trun, from ISO/IEC 14496-12 sections 8.8.7 and 8.8.8.
_BASE_OFFSET, _DESCRIPTION, _BASE_IS_MOOF = 0x1, 0x2, 0x20000
_DEFAULTS = (0x8, 0x10, 0x20)  # duration, size, flags
_DATA_OFFSET, _FIRST_FLAGS = 0x1, 0x4
_COLUMNS = (0x100, 0x200, 0x400, 0x800)  # duration, size, flags, composition offset
_NOT_SYNC = 0x10000
_ENCRYPTION = (b"senc", b"saiz", b"saio")
_KEPT = (b"sdtp", b"sbgp", b"sgpd")  # these count samples, and know nothing of bytes or ticks


@dataclass(frozen=True, eq=False)
class Conversion:
    """From the track that a segment was made for, to the track whose init segment the player holds."""

    source: Track
    target: Track
    shift_s: Fraction = Fraction(0)  # the target's presentationTimeOffset minus the source's


class Fragment(NamedTuple):
    moof: bytes  # rewritten, for an mdat with an 8-byte header that follows at once
    data_start: int  # where the samples began, counted from the start of the original moof
    data_bytes: int
    sync_samples: list[tuple[int, int]]  # offset from the first sample, and size


def convert_fragment(moof: bytes, conversion: Conversion, file_offset: int) -> Fragment:
    """Each sync sample grows by the source's parameter sets. `file_offset` is where the moof stood."""
    top = need(moof, None, b"moof")
    trafs = [box for box in boxes(moof, top.body, top.end) if box.kind == b"traf"]
    if len(trafs) != 1:
        raise Mp4Error(f"a moof box has {len(trafs)} track fragments, not one")
    inside = list(boxes(moof, trafs[0].body, trafs[0].end))
    if any(box.kind in _ENCRYPTION for box in inside):
        raise Mp4Error("the segment is encrypted")
    base, defaults = _read_tfhd(moof, need(moof, trafs[0], b"tfhd"), conversion.source, file_offset)
    tfdt = need(moof, trafs[0], b"tfdt")
    (time,) = unpack("4xQ" if version_and_flags(moof, tfdt)[0] else "4xI", moof, tfdt.body, tfdt)
    runs = [box for box in inside if box.kind == b"trun"]
    data_start, (durations, sizes, flags, offsets) = _read_runs(moof, runs, base, defaults)

    starts = [0, *accumulate(sizes)]
    syncs = [at for at, flag in enumerate(flags) if not flag & _NOT_SYNC]
    sync_samples = [(starts[at], sizes[at]) for at in syncs]
    for at in syncs:
        sizes[at] += len(conversion.source.parameter_sets)
    time, durations, offsets = _retime(time, durations, offsets, conversion)

    mfhd = need(moof, top, b"mfhd")
    signed = min(offsets) < 0
    try:
        before = make_box(b"tfhd", struct.pack(">II", _BASE_IS_MOOF, conversion.target.id))
        before += make_box(b"tfdt", struct.pack(">IQ", 1 << 24, time))
        rows = chain.from_iterable(zip(durations, sizes, flags, offsets, strict=True))
        table = struct.pack(">" + ("IIIi" if signed else "IIII") * len(sizes), *rows)
    except struct.error:
        raise Mp4Error("a sample's time or size does not fit its field") from None
    after = b"".join(moof[box.start : box.end] for box in inside if box.kind in _KEPT)
    headers_bytes = 8 + 8 + 20 + 8  # of moof, traf, trun and mdat
    data_offset = headers_bytes + mfhd.end - mfhd.start + len(before) + len(table) + len(after)
    head = struct.pack(">III", signed << 24 | _DATA_OFFSET | sum(_COLUMNS), len(sizes), data_offset)
    traf = make_box(b"traf", before, make_box(b"trun", head, table), after)
    return Fragment(
        make_box(b"moof", moof[mfhd.start : mfhd.end], traf), data_start, starts[-1], sync_samples
    )


def _read_tfhd(data: bytes, box: Box, track: Track, file_offset: int) -> tuple[int, list[int]]:
    flags = version_and_flags(data, box)[1]
    at, base = box.body + 8, 0
    if flags & _BASE_OFFSET:
        base, at = unpack("Q", data, at, box)[0] - file_offset, at + 8
    at += 4 if flags & _DESCRIPTION else 0
    defaults = [track.default_duration, track.default_size, track.default_flags, 0]
    for column, flag in enumerate(_DEFAULTS):
        if flags & flag:
            defaults[column], at = unpack("I", data, at, box)[0], at + 4
    return base, defaults


def _read_runs(data: bytes, runs: list[Box], base: int, defaults: list[int]) -> tuple[int, list[list[int]]]:
    """Where the samples start, and a column each of durations, sizes, flags and composition offsets."""
    columns: list[list[int]] = [[], [], [], []]
    start = end = base
    for box in runs:
        flags = version_and_flags(data, box)[1]
        (count,), at, known = unpack("4xI", data, box.body, box), box.body + 8, len(columns[0])
        if known + count > MAX_FRAGMENT_SAMPLES:
            raise Mp4Error(f"a fragment has more than the limit of {MAX_FRAGMENT_SAMPLES:,} samples")
        if flags & _DATA_OFFSET:
            offset, at = base + unpack("i", data, at, box)[0], at + 4
            if known and offset != end:
                raise Mp4Error("a fragment's samples are not stored in one piece")
            start, end = start if known else offset, offset
        first_flags = None
        if flags & _FIRST_FLAGS:
            first_flags, at = unpack("I", data, at, box)[0], at + 4
        present = [column for column, flag in enumerate(_COLUMNS) if flags & flag]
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


def _retime(
    time: int, durations: list[int], offsets: list[int], conversion: Conversion
) -> tuple[int, list[int], list[int]]:
    """Times in the target's ticks, such that each picture is shown when it would have been."""
    source, target = conversion.source, conversion.target
    shift = round(conversion.shift_s * target.timescale)
    edit = round((target.edit_s - source.edit_s) * target.timescale)
    if source.timescale != target.timescale:
        # Rounding instants, not durations, keeps the error from adding up.
        def scaled(ticks: int) -> int:
            return (ticks * target.timescale + source.timescale // 2) // source.timescale

        instants = list(accumulate(durations, initial=time))
        offsets = [scaled(at + offset) - scaled(at) for at, offset in zip(instants, offsets, strict=False)]
        durations = [scaled(later) - scaled(at) for at, later in pairwise(instants)]
        time = scaled(time)
    edit += min(time + shift, 0)  # a decode time cannot be negative
    return max(time + shift, 0), durations, [offset + edit for offset in offsets] if edit else offsets
