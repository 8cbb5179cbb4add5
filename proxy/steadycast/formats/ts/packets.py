"""The 188-byte packets of a transport stream, and the PES packets that they carry (ISO/IEC 13818-1)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from steadycast.errors import SteadycastError

PACKET_BYTES = 188
TICKS_PER_S = 90_000
CLOCK_TICKS = 2**33  # timestamps roll over here, every 26.5 hours
SAME_WITHIN_TICKS = TICKS_PER_S // 250  # muxers round one instant differently; no frame is this short
_SYNC = 0x47
_PES_START = b"\0\0\1"
PES_FIXED_BYTES = 9
_LONGEST_PES_HEADER_BYTES = PES_FIXED_BYTES + 255
_COLUMNS = np.arange(PACKET_BYTES, dtype=np.int16)

Rows = NDArray[np.intp]


class TsError(SteadycastError):
    """An MPEG-TS segment cannot be understood."""


def ticks_between(earlier: int, later: int) -> int:
    """The shorter way round the clock, so it may be negative."""
    return (later - earlier + CLOCK_TICKS // 2) % CLOCK_TICKS - CLOCK_TICKS // 2


class Pes(NamedTuple):
    rows: Rows  # the packets that carry it
    header_bytes: int
    pts: int | None
    dts: int | None  # the PTS, where none is stated


class Packets:
    """A segment as a table with a row for each packet."""

    def __init__(self, data: bytes) -> None:
        if not data or data[0] != _SYNC:
            raise TsError("it is not MPEG-TS: it does not begin with the sync byte 0x47")
        if spare := len(data) % PACKET_BYTES:
            raise TsError(f"it ends {spare} bytes into a packet of {PACKET_BYTES}")
        self.data = data
        self.table = np.frombuffer(data, np.uint8).reshape(-1, PACKET_BYTES)
        sync, high, low, control, adaptation_bytes = self.table[:, :5].T.astype(np.int16, order="C")
        _refuse(sync != _SYNC, "has no sync byte")
        _refuse(high & 0x80 != 0, "is marked as damaged")
        self.pids = (high & 0x1F) << 8 | low
        self.scrambled = bool((control & 0xC0).any())
        self._starts = high & 0x40 != 0
        self.payload_at = np.where(control & 0x20, 5 + adaptation_bytes, 4)
        _refuse(self.payload_at > PACKET_BYTES, "has an adaptation field longer than itself")
        self._has_payload = (control & 0x10 != 0) & (self.payload_at < PACKET_BYTES)

    def rows(self, pid: int) -> Rows:
        """The packets of that PID that have a payload."""
        return np.flatnonzero((self.pids == pid) & self._has_payload)

    def units(self, pid: int) -> list[Rows]:
        """The rows of each PES packet or section that begins in this segment."""
        rows = self.rows(pid)
        return np.split(rows, np.flatnonzero(self._starts[rows]))[1:]

    def begins_whole(self, pid: int) -> bool:
        """False if its first bytes end something that the segment before began."""
        return bool(self._starts[self.rows(pid)[:1]].all())

    def payload(self, rows: Rows) -> bytes:
        return self.table[rows][self.payload_at[rows, None] <= _COLUMNS].tobytes()

    def pes(self, pid: int) -> list[Pes]:
        return [self._pes(rows) for rows in self.units(pid)]

    def _pes(self, rows: Rows) -> Pes:
        at = int(rows[0]) * PACKET_BYTES
        head = self.data[at + int(self.payload_at[rows[0]]) : at + PACKET_BYTES]
        if not _holds_header(head):
            head = self.payload(rows[:_LONGEST_PES_HEADER_BYTES])
        if not head.startswith(_PES_START) or not _holds_header(head):
            raise TsError(f"the packet at byte {at} does not begin a PES packet, though it says so")
        stamps = (0, 0, 1, 2)[head[7] >> 6]
        if 5 * stamps > head[8]:
            raise TsError(f"the PES header at byte {at} is too short for its timestamps")
        pts = _timestamp(head[9:14]) if stamps else None
        return Pes(rows, PES_FIXED_BYTES + head[8], pts, _timestamp(head[14:19]) if stamps == 2 else pts)


def _holds_header(head: bytes) -> bool:
    return len(head) >= PES_FIXED_BYTES and len(head) >= PES_FIXED_BYTES + head[8]


def _timestamp(field: bytes) -> int:
    """Its 33 bits stand in three pieces, each followed by a marker bit."""
    bits = int.from_bytes(field)
    return (bits >> 33 & 7) << 30 | (bits >> 17 & 0x7FFF) << 15 | bits >> 1 & 0x7FFF


def timestamp_field(prefix: int, ticks: int) -> bytes:
    ticks %= CLOCK_TICKS
    pieces = (ticks >> 30) << 33 | (ticks >> 15 & 0x7FFF) << 17 | (ticks & 0x7FFF) << 1
    return (prefix << 36 | pieces | 0x1_0001_0001).to_bytes(5)


def _refuse(faulty: NDArray[np.bool_], fault: str) -> None:
    if faulty.any():
        raise TsError(f"the packet at byte {int(faulty.argmax()) * PACKET_BYTES} {fault}")
