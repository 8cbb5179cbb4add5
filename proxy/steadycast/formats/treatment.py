"""Decides how a set can be steered: first from its manifest, then from its init segments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from fractions import Fraction

from steadycast.formats.limits import MAX_RUNGS
from steadycast.formats.mp4.track import FAMILIES, HDR_TRANSFERS, Track
from steadycast.formats.obstacles import UNALIGNED
from steadycast.formats.presentation import (
    MediaSet,
    Reachable,
    Representation,
    position_in,
    start_s,
    timeline_of,
)
from steadycast.formats.urls import host_of

# Rungs with different timescales round the same instant differently. No frame is this short.
_ALIGNED_WITHIN_S = Fraction(1, 250)
# Sizes are rounded to even numbers, which leaves pixels such as 1280:1281. An eye notices about 3%.
_PIXEL_ASPECT_WITHIN = Fraction(102, 100)
WEBM = "video/webm"
MPEG_TS = "video/mp2t"


class Treatment(StrEnum):
    SWITCH = "switch"  # one Representation is shown, and the proxy picks the rung behind it
    HINT = "hint"  # the ladder stays, and the player is steered by CMSD and pacing
    OBSERVE = "observe"  # the player chooses alone, and is scored
    PASS = "pass"  # bytes go through unchanged


@dataclass(frozen=True)
class Verdict:
    treatment: Treatment
    cause: str  # one of a few fixed words, fit for a metric label
    reason: str


SWITCHABLE = Verdict(Treatment.SWITCH, "aligned", "the rungs are aligned and of one codec")
KEY_ROTATION = Verdict(
    Treatment.HINT, "key_rotation", "its segments name their own keys, as with key rotation"
)
OPEN_GOP = Verdict(Treatment.HINT, "open_gop", "segments do not start with a closed group of pictures")


def _pass(cause: str, reason: str) -> Verdict:
    return Verdict(Treatment.PASS, cause, reason)


def _hint(cause: str, reason: str) -> Verdict:
    return Verdict(Treatment.HINT, cause, reason)


def judge_set(one: MediaSet, reachable: Reachable) -> Verdict:
    """The best treatment that the manifest allows. Segment indexes that are not read yet count as aligned."""
    return _unsteerable(one, reachable) or _unswitchable(one) or SWITCHABLE


def _unsteerable(one: MediaSet, reachable: Reachable) -> Verdict | None:
    rungs = one.representations
    if one.kind != "video":
        return _pass("not_video", f"{one.kind} is passed through, and counts as load")
    if one.problem:
        return _pass("unreadable", one.problem)
    if one.trick_mode:
        return _pass("trick_mode", "a trick-mode set is for seeking, not for watching")
    if len(rungs) < 2:
        return _pass("one_rung", "there is no other rung to choose")
    if len(rungs) > MAX_RUNGS:
        return _pass("limit", f"{len(rungs)} rungs are more than the limit of {MAX_RUNGS}")
    if one.layered or any(rung.dependent for rung in rungs):
        return _pass("layered", "a Representation is a layer of another, or is for trick play")
    for rung in rungs:
        if rung.segments is None and rung.index is None:
            return _pass("no_index", f"Representation {rung.id} has no segments, and no index to list them")
        if rung.segments and (not rung.segments.timeline.runs or rung.segments.count == 0):
            return _pass("empty", f"Representation {rung.id} has no segments")
        if (url := next((url for url in urls_of(rung) if not reachable(url)), None)) is not None:
            return _pass("other_host", f"its media is outside the configured origins, on {host_of(url)}")
    return None


def urls_of(rung: Representation) -> set[str]:
    """Every URL, or URL template, that playing the rung needs."""
    urls = {locator.url for locator in (rung.init, rung.index) if locator}
    if rung.segments:
        urls.update([rung.segments.template] if rung.segments.template else [])
        urls.update(locator.url for locator in rung.segments.listed)
    return urls


def _unswitchable(one: MediaSet) -> Verdict | None:
    rungs = one.representations
    if one.obstacle:
        return _hint(*one.obstacle)
    if one.self_contained and all(rung.mime_type in (MPEG_TS, "") for rung in rungs):
        pictures = [replace(rung, codecs=_video_codec(rung.codecs)) for rung in rungs]
        return _unlike(pictures) or _uninterchangeable(one)
    if other := next((rung for rung in rungs if rung.mime_type not in ("video/mp4", "")), None):
        if one.encrypted:
            return _hint("encrypted", "encrypted samples can be rewritten only in MP4")
        return _hint("container", f"the container is {other.mime_type}, not fragmented MP4")
    if any("," in rung.codecs for rung in rungs):
        return _hint("multiplexed", "audio and video share one Representation")
    return _unlike(rungs) or _without_init(rungs) or _uninterchangeable(one)


def _video_codec(codecs: str) -> str:
    listed = [codec.strip() for codec in codecs.split(",")]
    return next((codec for codec in listed if codec[:4].encode() in FAMILIES), listed[0])


def _unlike(rungs: Sequence[Representation]) -> Verdict | None:
    families = {FAMILIES.get(rung.codecs[:4].encode(), rung.codecs[:4]) for rung in rungs if rung.codecs}
    if len(families) > 1:
        return _hint("mixed_codecs", f"the rungs differ in codec ({', '.join(sorted(families))})")
    if not families <= set(FAMILIES.values()):
        return _hint("codec", f"the codec {families.pop()} cannot be switched")
    if len({_declared_picture(rung) for rung in rungs if rung.codecs}) > 1:
        return _hint("mixed_pictures", "the rungs differ in bit depth, chroma format or HDR type")
    return None


def _without_init(rungs: Sequence[Representation]) -> Verdict | None:
    # An index that is not read yet will show where its file's init segment ends.
    if any(rung.init is None and rung.segments for rung in rungs):
        return _hint("no_init", "a Representation has no init segment")
    if any(rung.init and rung.init.byte_range and not _has_ranges(rung) for rung in rungs):
        return _hint("no_init", "an init segment is a byte range, while the media segments are files")
    return None


def _uninterchangeable(one: MediaSet) -> Verdict | None:
    rungs = one.representations
    if one.fixed_addressing and any(map(_has_ranges, rungs)):
        return _hint("byte_ranges", "byte ranges that are live, or declared for the whole period, must stay")
    if any(rung.start_with_sap > 2 for rung in rungs):
        return OPEN_GOP
    if one.unaligned:
        return _hint("unaligned", "the manifest says that segments are not aligned")
    known = all(rung.segments for rung in rungs)
    if known and not one.aligned and not all(_aligned(rungs[-1], rung) for rung in rungs[:-1]):
        return _hint(*UNALIGNED)
    return None


def _has_ranges(rung: Representation) -> bool:
    return rung.segments is None or any(one.byte_range for one in rung.segments.listed[:1])


def _declared_picture(rung: Representation) -> tuple[str, str]:
    """Bit depth or its like from the codecs string, and the HDR type."""
    fields = [*rung.codecs.lower().split("."), "", "", ""]
    depth = fields[3]  # VP9 and AV1
    if fields[0].startswith("avc"):
        depth = fields[1][:2] if fields[1][:2] in ("6e", "7a", "f4") else ""  # High 10, 4:2:2, 4:4:4
    elif fields[0].startswith("h"):
        depth = fields[1]
    return depth, next((name for code, name in HDR_TRANSFERS.items() if rung.transfer == str(code)), "")


def judge_tracks(tracks: Sequence[Track]) -> Verdict:
    """The last word on a set that `judge_set` would switch, since manifests can be wrong."""
    if len(families := {track.family for track in tracks}) > 1:
        return _hint("mixed_codecs", f"the rungs differ in codec ({', '.join(sorted(families))})")
    if len(pictures := {track.picture for track in tracks}) > 1:
        return _hint("mixed_pictures", f"the rungs differ in picture format ({'; '.join(sorted(pictures))})")
    aspects = [track.pixel_aspect for track in tracks]
    if max(aspects) > min(aspects) * _PIXEL_ASPECT_WITHIN:  # one init segment would state it for all
        return _hint("mixed_pictures", "the rungs differ in the shape of their pixels")
    if len({track.nal_length_bytes for track in tracks}) > 1:
        return _hint("mixed_codecs", "the rungs differ in the size of NAL length fields")
    return _judge_keys(tracks) if any(track.protection for track in tracks) else SWITCHABLE


def _judge_keys(tracks: Sequence[Track]) -> Verdict:
    protections = [track.protection for track in tracks if track.protection]
    if oddity := next((one.oddity for one in protections if one.oddity), ""):
        return _hint("key_scheme", oddity)
    nameless = any(not one.protected or not any(one.key_id) for one in protections)
    if nameless or any(track.key_groups for track in tracks):
        return KEY_ROTATION
    if (tiers := len({track.tier for track in tracks})) == len(tracks):
        return _hint("key_tiers", "no two rungs are under the same key")
    keys = "under one key" if tiers == 1 else f"switched within each of {tiers} key tiers"
    return replace(SWITCHABLE, reason=f"{SWITCHABLE.reason}, and {keys}")


def _aligned(top: Representation, rung: Representation) -> bool:
    ours, theirs = timeline_of(top), timeline_of(rung)
    if ours == theirs and top.offset_s == rung.offset_s:
        return True
    # Live rungs may be a segment ahead of each other at either end.
    shift = position_in(rung, start_s(top, 0))
    first = max(0, -shift)
    counts = [count for count in (ours.count, theirs.count and theirs.count - shift) if count is not None]
    last = min(counts, default=first + 1000) - 1
    if last < first or max(counts, default=0) - min(counts, default=0) > 1 or abs(shift) > 1:
        return False
    # Between the edges of runs both starts are linear in the position, so the edges decide.
    edges = {run.first for run in ours.runs} | {run.first - shift for run in theirs.runs}
    checked = {first, last} | {at for edge in edges for at in (edge - 1, edge) if first <= at <= last}
    # A sidx may count B-frame delay into its times. That moves a whole rung, and no cut.
    lead_s = start_s(rung, first + shift) - start_s(top, first)
    if abs(lead_s) > (ours.duration_s(first) / 4 if rung.index else _ALIGNED_WITHIN_S):
        return False

    def lead(at: int) -> int:
        """In ticks of both timescales multiplied, since fractions would be ten times slower."""
        return theirs.start(at + shift) * ours.timescale - ours.start(at) * theirs.timescale

    usual, within = lead(first), int(_ALIGNED_WITHIN_S * ours.timescale * theirs.timescale)
    return all(abs(lead(at) - usual) <= within for at in checked)
