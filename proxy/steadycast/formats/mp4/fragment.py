"""Rewrites one `moof` box from the terms of one track into those of another."""

import struct
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

from steadycast.formats.limits import Mp4Error
from steadycast.formats.mp4.boxes import boxes, make_box, need
from steadycast.formats.mp4.protection import (
    KeyRotationError,
    SampleCipher,
    cipher_boxes,
    is_key_group,
    is_piff_senc,
    key_group_boxes,
)
from steadycast.formats.mp4.sample_table import (
    BASE_IS_MOOF,
    COLUMNS,
    DATA_OFFSET,
    DESCRIPTION,
    Samples,
    read_samples,
)
from steadycast.formats.mp4.track import Track

_NOT_SYNC = 0x10000
_HEADERS_BYTES = 8 + 8 + 20  # of moof, traf and trun
_KEPT = (b"sdtp", b"sbgp", b"sgpd")  # these count samples, and know nothing of bytes or ticks


@dataclass(frozen=True, eq=False)
class Conversion:
    """From the track that a segment was made for, to the track whose init segment the player holds."""

    source: Track
    target: Track
    shift_s: Fraction = Fraction(0)  # the target's presentationTimeOffset minus the source's
    asked_for: bool = False  # the player asked for this very rung, so whatever keys it names are its own


class Fragment(NamedTuple):
    moof: bytes  # rewritten, for an mdat with an 8-byte header that follows at once
    data_start: int  # where the samples began, counted from the start of the original moof
    data_bytes: int
    sync_samples: list[tuple[int, int]]  # offset from the first sample, and size
    clear_bytes: list[int]  # with which each of those starts


def convert_fragment(moof: bytes, conversion: Conversion, file_offset: int) -> Fragment:
    """Each sync sample grows by the source's parameter sets. `file_offset` is where the moof stood."""
    samples = read_samples(moof, conversion.source, file_offset)
    sizes, ciphers = list(samples.sizes), list(samples.ciphers)
    starts = [0, *accumulate(sizes)]
    syncs = [at for at, flag in enumerate(samples.flags) if not flag & _NOT_SYNC]
    sync_samples = [(starts[at], sizes[at]) for at in syncs]
    clear_bytes = [_clear_start_bytes(samples, at) for at in syncs]
    added_bytes = len(conversion.source.parameter_sets)
    for at in syncs if added_bytes else ():
        sizes[at] += added_bytes
        if ciphers and (ciphers[at].subsamples or samples.protections[at].protected):
            ciphers[at] = ciphers[at].with_clear_start(added_bytes)
    time, durations, offsets = _retime(samples.time, samples.durations, samples.offsets, conversion)

    signed = min(offsets) < 0
    try:
        before = _tfhd(conversion.target, encrypted=bool(samples.protections))
        before += make_box(b"tfdt", struct.pack(">IQ", 1 << 24, time))
        rows = chain.from_iterable(zip(durations, sizes, samples.flags, offsets, strict=True))
        table = struct.pack(">" + ("IIIi" if signed else "IIII") * len(sizes), *rows)
    except struct.error:
        raise Mp4Error("a sample's time or size does not fit its field") from None
    box = need(moof, samples.top, b"mfhd")
    mfhd, pssh = moof[box.start : box.end], b""
    after = b"".join(moof[box.start : box.end] for box in samples.inside if box.kind in _KEPT)
    before_bytes = _HEADERS_BYTES + len(mfhd) + len(before) + len(table)
    if conversion.source.protection or conversion.target.protection:
        protecting, pssh = _protecting(moof, samples, ciphers, conversion, before_bytes + len(after))
        after += protecting
    data_offset = before_bytes + len(after) + len(pssh) + 8
    head = struct.pack(">III", signed << 24 | DATA_OFFSET | sum(COLUMNS), len(sizes), data_offset)
    traf = make_box(b"traf", before, make_box(b"trun", head, table), after)
    moof = make_box(b"moof", mfhd, traf, pssh)
    return Fragment(moof, samples.data_start, starts[-1], sync_samples, clear_bytes)


def _clear_start_bytes(samples: Samples, at: int) -> int:
    spans = samples.ciphers[at].spans if samples.ciphers else []
    return spans[0][0] if spans else samples.sizes[at]


def _tfhd(target: Track, encrypted: bool) -> bytes:
    if not target.protection:
        return make_box(b"tfhd", struct.pack(">II", BASE_IS_MOOF, target.id))
    entry = target.encrypted_entry if encrypted else target.clear_entry
    return make_box(b"tfhd", struct.pack(">III", BASE_IS_MOOF | DESCRIPTION, target.id, entry))


def _protecting(
    moof: bytes, samples: Samples, ciphers: list[SampleCipher], conversion: Conversion, moof_offset: int
) -> tuple[bytes, bytes]:
    """The boxes of encryption for the traf, to stand that far into the moof, and those for the moof."""
    source, target, top = conversion.source, conversion.target, samples.top
    if not source.protection or source.tier != target.tier:
        raise Mp4Error("the segment is under another key than the init segment that the player holds")
    pssh = b"".join(
        moof[box.start : box.end] for box in boxes(moof, top.body, top.end) if box.kind == b"pssh"
    )
    restated = source.protection != target.protection
    names_keys = pssh or any(is_key_group(moof, box) for box in samples.inside)
    if names_keys and (restated or not conversion.asked_for):
        raise KeyRotationError("its segments name their own keys, as with key rotation")
    if not ciphers:
        return b"", pssh
    group = key_group_boxes(source.protection, len(ciphers)) if restated else b""
    piff = any(is_piff_senc(moof, box) for box in samples.inside)
    return group + cipher_boxes(ciphers, moof_offset + len(group), piff), pssh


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
