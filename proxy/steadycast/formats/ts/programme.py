"""The programme that a segment's PAT and PMT describe."""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from steadycast.formats.ts.packets import Packets, TsError

_LONGEST_SECTION_BYTES = 1024
_SECTION_HEADER_BYTES, _CRC_BYTES = 8, 4


class Elementary(NamedTuple):
    pid: int
    stream_type: int


@dataclass(frozen=True, slots=True)
class Programme:
    number: int
    map_pid: int
    clock_pid: int
    streams: tuple[Elementary, ...]


def read_programme(packets: Packets) -> Programme:
    association = _section(packets, 0, 0, "PAT")
    if len(association) % 4:
        raise TsError("its PAT ends within an entry")
    # Number 0 names the network's table, and is no programme.
    listed = [(number, pid & 0x1FFF) for number, pid in struct.iter_unpack(">HH", association) if number]
    if len(listed) != 1:
        raise TsError(f"it has {len(listed)} programmes, not one")
    number, map_pid = listed[0]
    body, streams = _section(packets, map_pid, 2, "PMT"), []
    try:
        clock_pid, described_bytes = struct.unpack_from(">HH", body)
        at = 4 + (described_bytes & 0xFFF)
        while at != len(body):
            stream_type, pid, described_bytes = struct.unpack_from(">BHH", body, at)
            streams.append(Elementary(pid & 0x1FFF, stream_type))
            at += 5 + (described_bytes & 0xFFF)
    except struct.error as error:
        raise TsError("its PMT ends within an entry") from error
    if len({one.pid for one in streams}) < len(streams):
        raise TsError("its PMT lists a PID twice")
    return Programme(number, map_pid, clock_pid & 0x1FFF, tuple(streams))


def _section(packets: Packets, pid: int, table_id: int, name: str) -> bytes:
    """The first one, without its header and checksum."""
    if not (units := packets.units(pid)):
        raise TsError(f"it has no {name}")
    payload = packets.payload(units[0][:_LONGEST_SECTION_BYTES])
    section = payload[1 + payload[0] :]
    size_bytes = 3 + (int.from_bytes(section[1:3]) & 0xFFF)
    if not _SECTION_HEADER_BYTES + _CRC_BYTES <= size_bytes <= len(section):
        raise TsError(f"its {name} is cut short")
    if section[0] != table_id:
        raise TsError(f"it has table {section[0]} in the place of its {name}")
    return section[_SECTION_HEADER_BYTES : size_bytes - _CRC_BYTES]
