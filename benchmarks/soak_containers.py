"""Writes and reads the soak's segments. It shares no code with the proxy, so no fault can be in both.

The readers account for every byte, and raise ValueError or struct.error for one that is out of place.
"""

import struct
from itertools import pairwise
from typing import NamedTuple

import numpy as np

_SYNC, _NOT_SYNC = 0x02000000, 0x01010000
_PMT_PID, _VIDEO_PID = 0x1000, 0x100
_CLOCK_LEAD_TICKS = 45_000


class Frame(NamedTuple):
    dts: int
    pts: int
    sync: bool
    data: bytes


class Init(NamedTuple):
    track_id: int
    timescale: int
    edit: int  # the media time that is shown first
    configuration: bytes  # the body of avcC, if it is video


def require(holds, fault):
    if not holds:
        raise ValueError(fault)


def _box(kind, *parts):
    return b"".join([struct.pack(">I4s", 8 + sum(map(len, parts)), kind), *parts])


def _children(data):
    found, at, view = {}, 0, memoryview(data)
    while at < len(view):
        size, kind = struct.unpack_from(">I4s", view, at)
        require(8 <= size <= len(view) - at and kind not in found, f"a bad or second {kind} box")
        found[kind], at = view[at + 8 : at + size], at + size
    return found


def read_init(data):
    trak = _children(_children(_children(data)[b"moov"])[b"trak"])
    mdia = _children(trak[b"mdia"])
    edit = 0
    if b"edts" in trak:
        elst = _children(trak[b"edts"])[b"elst"]
        (edit,) = struct.unpack(">q4x" if elst[0] else ">i4x", elst[-12 if elst[0] else -8 :])
    stsd = _children(_children(mdia[b"minf"])[b"stbl"])[b"stsd"]
    ((kind, entry),) = _children(stsd[8:]).items()
    track_id, timescale = (
        struct.unpack_from(">I", box, 20 if box[0] else 12)[0] for box in (trak[b"tkhd"], mdia[b"mdhd"])
    )
    return Init(track_id, timescale, edit, bytes(_children(entry[78:])[b"avcC"]) if b"avc" in kind else b"")


def write_fragment(frames, duration, track_id, number):
    rows = b"".join(
        struct.pack(">4I", duration, len(one.data), _SYNC if one.sync else _NOT_SYNC, one.pts - one.dts)
        for one in frames
    )

    def moof(data_offset):
        tfhd = _box(b"tfhd", struct.pack(">II", 0x20000, track_id))
        tfdt = _box(b"tfdt", struct.pack(">IQ", 1 << 24, frames[0].dts))
        trun = _box(b"trun", struct.pack(">III", 0xF01, len(frames), data_offset), rows)
        return _box(b"moof", _box(b"mfhd", struct.pack(">II", 0, number)), _box(b"traf", tfhd, tfdt, trun))

    return moof(len(moof(0)) + 8) + _box(b"mdat", *(one.data for one in frames))


def read_fragment(data):
    """The track's id and the frames of a segment with one run of samples."""
    top = _children(data)
    require([*top][-2:] == [b"moof", b"mdat"] and {*top} <= {b"styp", b"sidx", b"moof", b"mdat"}, "odd boxes")
    traf, mdat = _children(_children(top[b"moof"])[b"traf"]), top[b"mdat"]
    tfhd, tfdt, trun = (traf[kind] for kind in (b"tfhd", b"tfdt", b"trun"))
    flags, track_id, *words = struct.unpack(f">{len(tfhd) // 4}I", tfhd)
    defaults = dict(zip((bit for bit in (0x2, 0x8, 0x10, 0x20) if flags & bit), words, strict=True))
    dts = int.from_bytes(tfdt[4:])
    flags, count, offset, *words = struct.unpack(f">{len(trun) // 4}i", trun)
    require(flags & 1 and offset == len(top[b"moof"]) + 16, "the samples do not begin where the mdat does")
    first_flags = words.pop(0) if flags & 0x4 else None
    columns = [bit for bit in (0x100, 0x200, 0x400, 0x800) if flags & bit]
    require(len(words) == count * len(columns), "the trun's size is not its count's")
    frames, at = [], 0
    for index in range(count):
        row = dict(zip(columns, words[index * len(columns) : (index + 1) * len(columns)], strict=True))
        size, kind = row.get(0x200, defaults.get(0x10)), row.get(0x400, defaults.get(0x20, 0))
        kind = kind if index or first_flags is None else first_flags
        frames.append(Frame(dts, dts + row.get(0x800, 0), not kind & 0x10000, bytes(mdat[at : at + size])))
        dts, at = dts + row.get(0x100, defaults.get(0x8)), at + size
    require(at == len(mdat), "the samples do not fill the mdat")
    return track_id, frames


def _section(pid, table_id, body):
    data = struct.pack(">BHHBBB", table_id, 0xB000 | len(body) + 9, 1, 0xC1, 0, 0) + body
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte << 24
        for _ in range(8):
            crc = (crc << 1) ^ (0x104C11DB7 if crc >> 31 else 0)
    return (struct.pack(">BHBB", 0x47, 0x4000 | pid, 0x10, 0) + data + crc.to_bytes(4)).ljust(188, b"\xff")


_TABLES = _section(0, 0, struct.pack(">HH", 1, 0xE000 | _PMT_PID)) + _section(
    _PMT_PID, 2, struct.pack(">HHBHH", 0xE000 | _VIDEO_PID, 0xF000, 0x1B, 0xE000 | _VIDEO_PID, 0xF000)
)


def _stamp(prefix, ticks):
    return struct.pack(
        ">BHH", prefix << 4 | ticks >> 29 & 0xE | 1, ticks >> 14 & 0xFFFE | 1, ticks << 1 & 0xFFFE | 1
    )


def _ticks(stamp):
    high, middle, low = struct.unpack(">BHH", stamp)
    return (high & 0xE) << 29 | middle >> 1 << 15 | low >> 1


def write_transport_stream(frames):
    """Each frame is a PES packet, whose first transport packet has the clock and any stuffing."""
    payloads, starts = [], []
    for one in frames:
        stamps = _stamp(2, one.pts) if one.pts == one.dts else _stamp(3, one.pts) + _stamp(1, one.dts)
        flags = 0x80 if one.pts == one.dts else 0xC0
        pes = b"\0\0\1\xe0\0\0\x80" + bytes([flags, len(stamps)]) + stamps + one.data
        first = min(176, (len(pes) - 32) % 184 + 32)  # so that the header is not split
        field = bytes([0x50 if one.sync else 0x10]) + ((one.dts - _CLOCK_LEAD_TICKS) << 15 | 0x7E00).to_bytes(
            6
        )
        starts.append(sum(map(len, payloads)) // 184)
        payloads += [bytes([183 - first]) + field.ljust(183 - first, b"\xff") + pes[:first]]
        if spare := -(len(pes) - first) % 184:
            payloads += [(bytes([spare - 1]) + b"\0".ljust(spare, b"\xff"))[:spare]]
            starts.append(-starts[-1] - 1)
        payloads.append(pes[first:])
    payload = np.frombuffer(b"".join(payloads), np.uint8).reshape(-1, 184)
    table = np.empty((len(payload), 188), np.uint8)
    table[:, :3], table[:, 4:] = (0x47, _VIDEO_PID >> 8, _VIDEO_PID & 0xFF), payload
    table[:, 3] = 0x10 | np.arange(len(table)) & 0xF
    table[[abs(row) for row in starts], 3] |= 0x20  # a negative one has stuffing alone
    table[[row for row in starts if row >= 0], 1] |= 0x40
    return _TABLES + table.tobytes()


def read_transport_stream(data):
    require(data.startswith(_TABLES), "the PAT or the PMT differs")
    table = np.frombuffer(data, np.uint8, offset=len(_TABLES)).reshape(-1, 188)
    require((table[:, :3] & (0xFF, 0xBF, 0xFF) == (0x47, 1, 0)).all(), "a packet is not the video's")
    counters = table[table[:, 3] & 0x10 > 0, 3] & 0xF
    require((np.diff(counters) & 0xF == 1).all(), "the continuity counter jumps")
    frames, starts = [], np.flatnonzero(table[:, 1] & 0x40)
    require(len(starts) and starts[0] == 0, "it begins inside a frame")
    for start, end in pairwise([*starts, len(table)]):
        parts, at = [], start
        for row in start + np.flatnonzero(table[start:end, 3] & 0x20):
            parts += [table[at:row, 4:].tobytes(), table[row, 5 + int(table[row, 4]) :].tobytes()]
            at = row + 1
        pes = b"".join([*parts, table[at:end, 4:].tobytes()])
        require(pes.startswith(b"\0\0\1\xe0"), "a frame has no PES header")
        pts, sync = _ticks(pes[9:14]), bool(table[start, 3] & 0x20 and table[start, 5] & 0x40)
        frames.append(Frame(_ticks(pes[14:19]) if pes[7] & 0x40 else pts, pts, sync, pes[9 + pes[8] :]))
    return frames
