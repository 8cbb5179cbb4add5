"""Whether the same segment of several rungs can be swapped under a player that believes it has one rung."""

from collections.abc import Sequence

from steadycast.formats.obstacles import SAMPLES_ENCRYPTED, UNALIGNED, Obstacle
from steadycast.formats.ts.packets import SAME_WITHIN_TICKS, ticks_between
from steadycast.formats.ts.stream import Audio, Stream, Video

_ID3, _SCTE_35 = 0x15, 0x86  # metadata, which does not run on from one segment to the next


def obstacle(streams: Sequence[Stream], *, mended: bool = False) -> Obstacle | None:
    """Why they cannot be shown safe to swap, or None if they can. `mended` is a promise to call `mend`.

    Continuity counters jump at a swap, as they may at any change of variant. No player tried minds.
    """
    if any(one.scrambled or one.sample_aes for one in streams):
        return SAMPLES_ENCRYPTED
    videos = [one.video for one in streams if one.video]
    if len(videos) < len(streams):
        return "codec", "a segment has no video in H.264 or HEVC"
    return (
        _in_pictures(videos)
        or _in_programmes(streams)
        or _in_timing(videos, mended)
        or next(filter(None, map(_in_sound, zip(*(one.audio for one in streams), strict=True))), None)
    )


def _in_pictures(videos: Sequence[Video]) -> Obstacle | None:
    if len(families := {one.family for one in videos}) > 1:
        return "mixed_codecs", f"the rungs differ in codec ({', '.join(sorted(families))})"
    if not all(one.starts_with_idr for one in videos):
        return "open_gop", "segments do not start with a closed group of pictures"
    if not all(one.has_parameter_sets for one in videos):
        return "no_init", "a segment does not start with its own parameter sets"
    if len(pictures := {one.picture for one in videos}) > 1:
        return "mixed_pictures", f"the rungs differ in picture format ({'; '.join(sorted(pictures))})"
    return None


def _in_programmes(streams: Sequence[Stream]) -> Obstacle | None:
    if len({one.programme for one in streams}) > 1:
        return "container", "the rungs differ in their MPEG-TS programme, PIDs or stream types"
    for stream in streams:
        understood = {one.pid for one in (stream.video, *stream.audio) if one}
        for pid, stream_type in stream.programme.streams:
            if pid not in understood and stream_type not in (_ID3, _SCTE_35):
                return "multiplexed", f"the segments also carry a stream of type {stream_type:#04x}"
    return None


def _in_timing(videos: Sequence[Video], mended: bool) -> Obstacle | None:
    if _differ([one.first_pts for one in videos]):
        return UNALIGNED
    if not mended and _differ([one.first_dts for one in videos]):
        return "unaligned", "the rungs differ in B-frame delay"
    return None


def _in_sound(tracks: Sequence[Audio]) -> Obstacle | None:
    if len(formats := {one.format for one in tracks}) > 1:
        return "multiplexed", f"the rungs differ in audio format ({'; '.join(sorted(formats))})"
    lengths = {one.length for one in tracks}
    if None in lengths:
        return "multiplexed", "the audio cannot be shown to be cut between its frames"
    if len(lengths) > 1 or _differ([one.first_pts for one in tracks if one.first_pts is not None]):
        return "multiplexed", "the audio is cut at different times in different rungs"
    return None


def _differ(times: Sequence[int]) -> bool:
    leads = [ticks_between(times[0], time) for time in times]
    return max(leads, default=0) - min(leads, default=0) > SAME_WITHIN_TICKS
