"""Writes transport streams, apart from the product's code so that the two cannot share a mistake."""

import struct
from collections import Counter

VIDEO, AUDIO, MAP = 0x100, 0x101, 0x1000
FRAME_TICKS = 3000
SPS = bytes.fromhex("6764000aacd9423f9c0440000003004000000603c4896580")
SPS_10_BIT = bytes.fromhex("676e000aa6cd9423f9c044000003000400000300603c489658")
HEVC_SPS = bytes.fromhex("42010101600000030090000003000003001ea030810596566924caf016808000000300800000060400")
PPS, IDR, SLICE = b"\x68\xeb\xe3", b"\x65\x88\x84", b"\x41\x9a\x24"


def annex_b(*units):
    return b"".join(b"\0\0\0\1" + unit for unit in units)


def adts(frames, rate=3, size_bytes=40):
    head = f"{0xFFF1:016b}01{rate:04b}0{2:03b}0000{size_bytes:013b}{0x7FF:011b}00"
    return int(head, 2).to_bytes(7).ljust(size_bytes, b"a") * frames


def _stamp(prefix, ticks):
    bits = f"{ticks % 2**33:033b}"
    return int(f"{prefix:04b}{bits[:3]}1{bits[3:18]}1{bits[18:]}1", 2).to_bytes(5)


def pes(body, pts, dts=None, bounded=False):
    stamps = _stamp(2, pts) if dts is None else _stamp(3, pts) + _stamp(1, dts)
    rest = bytes([0x80, 0x80 if dts is None else 0xC0, len(stamps)]) + stamps + body
    return b"\0\0\1\xe0" + (len(rest) * bounded).to_bytes(2) + rest


def _section(table_id, body):
    return b"\0" + struct.pack(">BHH3B", table_id, 0xB000 | len(body) + 9, 1, 0xC1, 0, 0) + body + bytes(4)


def tables(streams, programmes=1):
    entries = b"".join(struct.pack(">BHH", kind, 0xE000 | pid, 0xF002) + b"\x52\0" for pid, kind in streams)
    listed = b"".join(struct.pack(">HH", 1 + at, 0xE000 | MAP + at) for at in range(programmes))
    clock = struct.pack(">HH", 0xE000 | streams[0][0], 0xF000)
    return [(0, _section(0, listed)), (MAP, _section(2, clock + entries))]


def mux(units, first_bytes=184, clock=None):
    """From (PID, bytes). With a `clock`, it is the PCR at the start of each unit."""
    packets, counts = [], Counter()
    for pid, unit in units:
        start = 0x4000
        while unit:
            fields = b"\x10" + ((clock << 15) | 0x7E00).to_bytes(6) if start and clock is not None else b""
            size = min(first_bytes if start else 184, 176 if fields else 184)
            piece, unit = unit[:size], unit[size:]
            spare = 183 - len(piece)
            adaptation = (
                b"" if spare < 0 else bytes([spare]) + (fields or b"\0").ljust(spare, b"\xff")[:spare]
            )
            control = (0x30 if adaptation else 0x10) | counts[pid] % 16
            packets.append(struct.pack(">BHB", 0x47, start | pid, control) + adaptation + piece)
            counts[pid] += 1
            start = 0
    return b"".join(packets)


def segment(
    start=9000,
    delay=0,
    opening=(SPS, PPS, IDR),
    sizes=(300, 20, 200),
    sound=None,
    sound_lead=0,
    pid=VIDEO,
    kind=0x1B,
    more=(),
    bounded=False,
    **packing,
):
    """Its first picture is shown at `start`. With a delay, the next two are shown in the other order."""
    units = tables([(pid, kind), *([(AUDIO, 0x0F)] if sound else []), *more])
    for at, size in enumerate(sizes):
        shown = 3 - at if delay and len(sizes) > 2 and at in (1, 2) else at
        body = annex_b(*([SLICE] if at else opening)) + bytes(1 + place % 250 for place in range(size))
        pts, dts = start + shown * FRAME_TICKS, start + at * FRAME_TICKS - delay
        units.append((pid, pes(body, pts, None if pts == dts else dts, bounded)))
        if sound and not at:
            units.append((AUDIO, pes(sound, start + sound_lead, bounded=True)))
    return mux(units, **packing)


def damaged(data, changes):
    spoilt = bytearray(data)
    for at, value in changes:
        spoilt[at % len(data)] = value
    return bytes(spoilt)
