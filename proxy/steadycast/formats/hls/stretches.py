"""Joins the rungs' media playlists into one set for each stretch, and says what speaks against switching."""

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from steadycast.formats.hls.listed_segments import AES_128, ListedSegments, Numbered
from steadycast.formats.hls.media_playlist import MediaPlaylist, Stretch
from steadycast.formats.limits import MAX_REPRESENTATIONS
from steadycast.formats.obstacles import SAMPLES_ENCRYPTED, UNALIGNED, Obstacle
from steadycast.formats.presentation import MediaSet, Representation, position_in, start_s
from steadycast.formats.treatment import MPEG_TS
from steadycast.formats.urls import without_query

INIT_CHANGES = "no_init", "the init segment changes where there is no discontinuity"
_DRIFT = 0.25  # of a segment, that rounded durations may add up to
_EDGES_WITHIN = 2  # segments by which live playlists that are numbered alike may be ahead of each other


def join_playlists(one: MediaSet, playlists: Sequence[MediaPlaylist], live: bool) -> list[MediaSet]:
    """`playlists` is in the order of the rungs. Live, a stretch that some rung lacks is left out."""
    numbers = [
        number for number in playlists[-1].stretches if all(number in it.stretches for it in playlists)
    ]
    if any(playlist.i_frames_only for playlist in playlists):
        return [replace(one, trick_mode=True)]
    if not live and any(len(playlist.stretches) != len(numbers) for playlist in playlists):
        return [replace(one, problem="the variants' discontinuities do not match")]
    if len(numbers) * len(playlists) > MAX_REPRESENTATIONS:
        return [replace(one, problem=f"rungs times stretches are over the limit of {MAX_REPRESENTATIONS:,}")]
    if not numbers:
        return [replace(one, problem="the variants list no segments under one discontinuity number")]
    if live and any(playlist.low_latency for playlist in playlists):
        one = replace(one, obstacle=("low_latency", "a segment's parts are asked for before it is whole"))
    return [
        _stretch_set(replace(one, period_at=at, period_id=str(number)), playlists, number, live)
        for at, number in enumerate(numbers)
    ]


def _stretch_set(one: MediaSet, playlists: Sequence[MediaPlaylist], number: int, live: bool) -> MediaSet:
    stretches = [playlist.stretches[number] for playlist in playlists]
    rungs = tuple(
        replace(
            rung,
            mime_type=_container(stretch),
            init=stretch.init,
            segments=stretch.live_segments if live else stretch.segments,
        )
        for rung, stretch in zip(one.representations, stretches, strict=True)
    )
    one = replace(
        one,
        representations=rungs,
        encrypted=any(any(stretch.keys) for stretch in stretches),
        self_contained=not any(rung.init for rung in rungs),
        fixed_addressing=live,
        aligned=True,
    )
    found = one.obstacle or _in_files(one, stretches) or (None if live else unlike_segments(one))
    return replace(one, obstacle=found)


def _container(stretch: Stretch) -> str:
    is_mp4 = stretch.init and not without_query(stretch.init.url).lower().endswith(".ts")
    return "video/mp4" if is_mp4 else MPEG_TS


def _in_files(one: MediaSet, stretches: Sequence[Stretch]) -> Obstacle | None:
    if any(len(stretch.inits) > 1 for stretch in stretches):
        return INIT_CHANGES
    if len({locator.byte_range is None for stretch in stretches for locator in stretch.locators}) > 1:
        return "byte_ranges", "some segments are byte ranges, and others are files"
    rungs, methods = one.representations, key_methods(one)
    if rungs[-1].mime_type == MPEG_TS and methods - {AES_128}:
        return SAMPLES_ENCRYPTED
    if rungs[-1].mime_type != MPEG_TS and not all(method.startswith("SAMPLE-AES") for method in methods):
        return "encrypted", "MP4 segments that are encrypted whole cannot be rewritten"
    return None


def key_methods(one: MediaSet) -> set[str]:
    """Empty for a set that is clear, or is not from HLS."""
    lists = (rung.segments for rung in one.representations if isinstance(rung.segments, ListedSegments))
    return {key.method for segments in lists for keys in set(segments.keys) for key in keys}


def listed(rung: Representation) -> ListedSegments:
    assert isinstance(rung.segments, ListedSegments)
    return rung.segments


def is_live(one: MediaSet) -> bool:
    return isinstance(listed(one.representations[-1]).timeline, Numbered)


def with_past(one: MediaSet, earlier: MediaSet) -> MediaSet:
    """A live set whose rungs still know the segments that an earlier version listed before theirs."""
    if not all(isinstance(it.representations[-1].segments, ListedSegments) for it in (one, earlier)):
        return one
    pairs = zip(one.representations, earlier.representations, strict=True)
    rungs = (replace(rung, segments=listed(rung).after(listed(old))) for rung, old in pairs)
    return replace(one, representations=tuple(rungs))


def ends(one: MediaSet) -> list[Fraction]:
    """By rung, when the segment after its last would start."""
    return [start_s(rung, len(listed(rung).listed)) for rung in one.representations]


def guessed_lags(one: MediaSet) -> tuple[int, ...]:
    """By how much each live rung's numbers exceed the top rung's, going by where the playlists end."""
    edges = ends(one)
    lags = tuple(int(end - edges[-1]) for end in edges)
    return lags if max(map(abs, lags)) > _EDGES_WITHIN else (0,) * len(lags)


def unlike_segments(one: MediaSet) -> Obstacle | None:
    """Compares each segment with the top rung's of the same time. Live rungs must have their lags."""
    top, live = one.representations[-1], is_live(one)
    ours = listed(top)
    for rung in one.representations[:-1]:
        theirs, shift = listed(rung), position_in(rung, start_s(top, 0))
        if not live and len(theirs.listed) != len(ours.listed):
            return UNALIGNED
        for at in range(max(-shift, 0), min(len(ours.listed), len(theirs.listed) - shift)):
            if (live or at + 1 < len(ours.listed)) and not ours.lasts_as(at, theirs, at + shift):
                return UNALIGNED
            if (ours.keys[at] or theirs.keys[at + shift]) and ours.keys_at(at) != theirs.keys_at(at + shift):
                return "encrypted", "the rungs differ in their keys or IVs"
        last = len(ours.listed) - 1
        drift_s = 0 if live else abs(start_s(top, last) - start_s(rung, last))
        if drift_s > _DRIFT * ours.timeline.duration_s(last - 1):
            return UNALIGNED
    return None
