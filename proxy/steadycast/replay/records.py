"""What a player saw. The simulator and a live replay both give these, and every report is made from them."""

from dataclasses import dataclass
from typing import NamedTuple


class SegmentRecord(NamedTuple):
    """One downloaded segment. Times count from the start of the run."""

    segment: int  # from 0, in the order played
    rung: int
    bitrate_bps: float  # as the ladder declares it
    size_bytes: float
    duration_s: float
    quality: float
    requested_s: float
    arrived_s: float
    buffer_s: float  # just after it arrived
    stall_s: float = 0.0  # spent waiting for it, once playback had started
    held_s: float = 0.0  # how long the proxy paced it


@dataclass(frozen=True)
class Session:
    """One viewer in one run. Only the first `played_s` seconds of its segments are scored."""

    title: str
    trace: str
    segments: tuple[SegmentRecord, ...]
    startup_s: float  # from arrival to the first picture, or to the end if none came
    played_s: float
    stall_s: float  # including a stall that was still going on at the end
    stalls: int
