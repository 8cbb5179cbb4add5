"""Gives rungs with and without B-frames one delay, by having pictures decoded earlier. None is shown earlier.

Web players lay segments end to end by decode time, so a swap between unlike delays makes them lose frames.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from steadycast.formats.ts.packets import (
    CLOCK_TICKS,
    PACKET_BYTES,
    PES_FIXED_BYTES,
    SAME_WITHIN_TICKS,
    Packets,
    Pes,
    TsError,
    timestamp_field,
)
from steadycast.formats.ts.stream import Stream, read_stream

_STAMP_BYTES = 5
_HAS_ADAPTATION, _HAS_PAYLOAD = 0x20, 0x10
_HAS_CLOCK, _HAS_OTHER_FIELDS = 0x10, 0x0F  # an adaptation field's flags
_CLOCK_BYTES = 6

_Table = NDArray[np.uint8]


def common_delay_ticks(streams: Iterable[Stream]) -> int:
    """What to mend every rung of the ladder to."""
    return max((one.video.delay_ticks for one in streams if one.video), default=0)


def mend(data: bytes, delay_ticks: int) -> bytes:
    """The clear segment with that delay: `data` itself if it has it. Raises TsError if its own is longer."""
    if (video := read_stream(data).video) is None:
        raise TsError("it has no clear video in H.264 or HEVC")
    if abs(earlier_ticks := delay_ticks - video.delay_ticks) <= SAME_WITHIN_TICKS // 2:
        return data
    if earlier_ticks < 0:
        raise TsError(f"its B-frame delay of {video.delay_ticks} ticks is more than its ladder's")
    packets = Packets(data)
    table, places, added = packets.table.copy(), [], b""
    for unit in packets.pes(video.pid):
        if left_over := _restamp(table, packets, unit, earlier_ticks):
            places.append(int(unit.rows[-1]) + 1)
            added += _stuffed_packet(video.pid, left_over)
    _set_clock_back(table, earlier_ticks)
    if places:
        table = np.insert(table, places, np.frombuffer(added, np.uint8).reshape(-1, PACKET_BYTES), axis=0)
        _count_again(table, video.pid)
    return table.tobytes()


def _restamp(table: _Table, packets: Packets, unit: Pes, earlier_ticks: int) -> bytes:
    """Writes the PES packet back with a new DTS, and returns what no longer fits."""
    if unit.pts is None or unit.dts is None:
        return b""
    stamps = timestamp_field(3, unit.pts) + timestamp_field(1, unit.dts - earlier_ticks)
    rows, end = unit.rows, PES_FIXED_BYTES + len(stamps)
    payload = bytearray(packets.payload(rows[:end]))
    if payload[7] & 0x40:  # it has a DTS, so nothing moves
        rows = rows[:end]
        payload[PES_FIXED_BYTES:end] = stamps
    else:
        payload = _with_room(packets.payload(rows), stamps)
    payload_at = packets.payload_at[rows]
    if len(payload) > (PACKET_BYTES - payload_at).sum() and _stuffing_bytes(table[rows[-1]]) >= _STAMP_BYTES:
        table[rows[-1], 4] -= _STAMP_BYTES
        payload_at[-1] -= _STAMP_BYTES
    block, room = table[rows], np.arange(PACKET_BYTES) >= payload_at[:, None]
    fitting_bytes = int((PACKET_BYTES - payload_at).sum())
    block[room] = np.frombuffer(payload, np.uint8, fitting_bytes)
    table[rows] = block
    return bytes(payload[fitting_bytes:])


def _with_room(pes: bytes, stamps: bytes) -> bytearray:
    """A PES packet that had a PTS alone, with both stamps."""
    if pes[8] + _STAMP_BYTES > 0xFF:
        raise TsError("a PES header has no room for a DTS")
    stated_bytes = int.from_bytes(pes[4:6])
    length = stated_bytes + _STAMP_BYTES if 0 < stated_bytes <= 0xFFFF - _STAMP_BYTES else 0  # 0 is unbounded
    fixed = pes[:4] + length.to_bytes(2) + bytes([pes[6], pes[7] | 0x40, pes[8] + _STAMP_BYTES])
    return bytearray(fixed + stamps + pes[PES_FIXED_BYTES + _STAMP_BYTES :])


def _stuffing_bytes(packet: _Table) -> int:
    control, length, flags = packet[3:6].tolist()
    if not control & _HAS_ADAPTATION or flags & _HAS_OTHER_FIELDS:
        return 0
    return int(length) - 1 - _CLOCK_BYTES * bool(flags & _HAS_CLOCK)


def _stuffed_packet(pid: int, payload: bytes) -> bytes:
    head = b"\x47" + pid.to_bytes(2) + bytes([_HAS_ADAPTATION | _HAS_PAYLOAD, 183 - len(payload), 0])
    return head + payload.rjust(PACKET_BYTES - len(head), b"\xff")


def _set_clock_back(table: _Table, ticks: int) -> None:
    """Else a picture might be due for decoding before the PCR says that it has arrived."""
    adapted = (table[:, 3] & _HAS_ADAPTATION != 0) & (table[:, 4] > _CLOCK_BYTES)
    for row in np.flatnonzero(adapted & (table[:, 5] & _HAS_CLOCK != 0)):
        field = table[row, 6 : 6 + _CLOCK_BYTES]
        clock = (int.from_bytes(field.tobytes()) - (ticks << 15)) % (CLOCK_TICKS << 15)
        field[:] = list(clock.to_bytes(_CLOCK_BYTES))


def _count_again(table: _Table, pid: int) -> None:
    """Continuity counters step at each packet with a payload."""
    rows = np.flatnonzero((table[:, 1] & 0x1F == pid >> 8) & (table[:, 2] == pid & 0xFF))
    control = table[rows, 3]
    steps = np.cumsum(control & _HAS_PAYLOAD != 0)
    table[rows, 3] = control & 0xF0 | (steps - steps[0] + control[0]) & 0x0F
