"""What one whole MPEG-TS segment holds."""

from dataclasses import dataclass

from steadycast.formats.ts import sound
from steadycast.formats.ts.packets import CLOCK_TICKS, Packets, TsError, ticks_between
from steadycast.formats.ts.pictures import read_opening
from steadycast.formats.ts.programme import Elementary, Programme, read_programme

_FAMILIES = {0x1B: "h264", 0x24: "hevc"}
_SAMPLE_AES = (0xDB, 0xCF, 0xC1, 0xC2)  # H.264, AAC, AC-3 and E-AC-3


@dataclass(frozen=True, slots=True)
class Video:
    """Times are in ticks of 90 kHz, as the segment states them. Compare them with `ticks_between`."""

    pid: int
    family: str
    picture: str  # bit depth and chroma format; empty if the first picture has no SPS
    has_parameter_sets: bool  # before its first picture
    starts_with_idr: bool
    first_dts: int
    first_pts: int  # of the first picture shown
    last_pts: int  # of the last picture shown
    frames: int

    @property
    def delay_ticks(self) -> int:
        """How far decoding runs ahead of showing, to make room for B-frames."""
        return ticks_between(self.first_dts, self.first_pts)


@dataclass(frozen=True, slots=True)
class Audio:
    pid: int
    format: str
    first_pts: int | None
    length: int | None  # in frames for AAC, else in bytes; None if it is cut within a frame, or unknown


@dataclass(frozen=True, slots=True)
class Stream:
    programme: Programme
    video: Video | None = None  # None if it is encrypted, or has no pictures in H.264 or HEVC
    audio: tuple[Audio, ...] = ()
    scrambled: bool = False
    sample_aes: bool = False


def read_stream(data: bytes) -> Stream:
    """Raises TsError unless it is whole packets of one programme."""
    packets = Packets(data)
    programme = read_programme(packets)
    sample_aes = any(one.stream_type in _SAMPLE_AES for one in programme.streams)
    if packets.scrambled or sample_aes:
        return Stream(programme, scrambled=packets.scrambled, sample_aes=sample_aes)
    videos = [one for one in programme.streams if one.stream_type in _FAMILIES]
    if len(videos) > 1:
        raise TsError(f"it has {len(videos)} video streams, not one")
    audio = tuple(_audio(packets, one) for one in programme.streams if one.stream_type in sound.NAMES)
    return Stream(programme, _video(packets, videos[0]) if videos else None, audio)


def _video(packets: Packets, one: Elementary) -> Video | None:
    if not (units := packets.pes(one.pid)):
        return None
    first, family = units[0], _FAMILIES[one.stream_type]
    if first.dts is None:
        raise TsError("its first picture has no timestamp")
    opening = read_opening(family, packets.payload(first.rows)[first.header_bytes :])
    shown = [ticks_between(first.dts, unit.pts) for unit in units if unit.pts is not None]
    return Video(
        pid=one.pid,
        family=family,
        picture=opening.picture,
        has_parameter_sets=opening.has_parameter_sets,
        starts_with_idr=opening.is_idr and packets.begins_whole(one.pid),
        first_dts=first.dts,
        first_pts=(first.dts + min(shown)) % CLOCK_TICKS,
        last_pts=(first.dts + max(shown)) % CLOCK_TICKS,
        frames=len(shown),
    )


def _audio(packets: Packets, one: Elementary) -> Audio:
    if not (units := packets.pes(one.pid)):
        return Audio(one.pid, "none", None, 0 if packets.begins_whole(one.pid) else None)
    data = b"".join(packets.payload(unit.rows)[unit.header_bytes :] for unit in units)
    name, length = sound.read_sound(one.stream_type, data)
    return Audio(one.pid, name, units[0].pts, length if packets.begins_whole(one.pid) else None)
