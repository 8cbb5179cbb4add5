"""MPEG-TS rungs as tracks, so that a ladder deals with them as with MP4. An edit is their B-frame delay."""

from fractions import Fraction

from steadycast.formats.mp4.fragment import Conversion
from steadycast.formats.mp4.track import Track
from steadycast.formats.ts.mending import mend
from steadycast.formats.ts.packets import TICKS_PER_S, TsError
from steadycast.formats.ts.stream import Stream, read_stream

_CLEAR, _ENCRYPTED = "MPEG-TS", "MPEG-TS under AES-128"
_AES_BLOCK_BYTES = 16


def track_for(stream: Stream, encrypted: bool) -> Track:
    assert stream.video, "a stream without video is not swapped"
    return Track(
        id=stream.video.pid,
        timescale=TICKS_PER_S,
        edit_s=Fraction(stream.video.delay_ticks, TICKS_PER_S),
        family=_ENCRYPTED if encrypted else _CLEAR,
        picture=stream.video.picture,
        nal_length_bytes=0,
        parameter_sets=b"",
        default_duration=0,
        default_size=0,
        default_flags=0,
    )


def is_transport(track: Track) -> bool:
    return track.family in (_CLEAR, _ENCRYPTED)


def swapped(data: bytes, conversion: Conversion) -> tuple[bytes, bool]:
    """A whole segment as it is to be sent, and whether it plays without the one before. Raises TsError."""
    source = conversion.source
    if source.family == _ENCRYPTED:
        if not data or len(data) % _AES_BLOCK_BYTES:
            raise TsError(f"its {len(data)} bytes are not whole blocks of AES-128")
        return data, True
    video = read_stream(data).video
    if video is None or video.pid != source.id:
        raise TsError("its video is not where the rung's other segments have it")
    delay_ticks = round(conversion.target.edit_s * TICKS_PER_S)
    mended = data if video.delay_ticks == delay_ticks else mend(data, delay_ticks)
    return mended, video.starts_with_idr and video.has_parameter_sets
