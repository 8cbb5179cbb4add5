"""Reads a multivariant playlist into sets of rungs, whose segments are listed in other playlists."""

import re
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import NamedTuple

from steadycast.formats.hls.playlist_text import Scope, attributes, split_lines, tag_of, whole_number
from steadycast.formats.hls.references import Leads, Reference, references_in
from steadycast.formats.limits import MAX_VARIANTS, ManifestError
from steadycast.formats.locators import Locator
from steadycast.formats.mp4.track import FAMILIES
from steadycast.formats.presentation import Manifest, MediaSet, Representation
from steadycast.formats.urls import without_query

_MULTIVARIANT = re.compile(rb"#EXT-X-(?:I-FRAME-)?STREAM-INF[ \t]*:|#EXT-X-MEDIA[ \t]*:")
_RESOLUTION = re.compile(r"([0-9]{1,6})[xX]([0-9]{1,6})")
_SOUND = ("mp4a", "ac-3", "ec-3", "ac-4", "opus", "flac", "alac", "mp3", "mha", "mhm", "dts", "apac", "iamf")
_TEXT = ("wvtt", "stpp")
_TRANSFERS = {"PQ": "16", "HLG": "18"}
_KINDS = {"AUDIO": "audio", "SUBTITLES": "text"}
_ALTERNATES = "alternate_video", "the player may choose other video renditions, which would go unswitched"


class Variant(NamedTuple):
    line: int  # of its EXT-X-STREAM-INF
    reference: Reference
    said: Mapping[str, str]
    bandwidth_bps: int

    @property
    def codecs(self) -> list[str]:
        return [codec for codec in map(str.strip, self.said.get("CODECS", "").split(",")) if codec]

    @property
    def video_codec(self) -> str:
        return next((codec for codec in self.codecs if not codec.lower().startswith(_SOUND + _TEXT)), "")

    @property
    def size(self) -> tuple[int, int]:
        found = _RESOLUTION.fullmatch(self.said.get("RESOLUTION", ""))
        return (int(found[1]), int(found[2])) if found else (0, 0)

    @property
    def has_video(self) -> bool:
        """One that says nothing of itself most likely has."""
        return bool(self.video_codec or self.size[1] or not self.codecs)


@dataclass(frozen=True)
class Multivariant(Manifest):
    """Its video sets come first. A rung's `index` is its media playlist."""

    lines: Sequence[str] = ()
    references: Sequence[Reference] = ()
    variables: Mapping[str, str] = field(default_factory=dict)
    # By set and by `Representation.at`: the variants that offer a rung, each with other audio.
    variants: Sequence[Sequence[Sequence[Variant]]] = ()
    sound_only: Sequence[Variant] = ()


def is_multivariant(data: bytes) -> bool:
    return bool(_MULTIVARIANT.search(data))


def read_multivariant(data: bytes, url: str, plain: Callable[[str], str] = without_query) -> Multivariant:
    """`plain` takes the tokens out of a URL, for the rungs' ids. Raises ManifestError."""
    lines, scope = split_lines(data), Scope(url, {})
    references: list[Reference] = []
    variants: list[Variant] = []
    renditions: list[dict[str, str]] = []
    waiting: tuple[int, dict[str, str], int] | None = None
    for at, line in enumerate(lines):
        name, value = tag_of(line)
        try:
            references += (found := references_in(at, name, value, scope))
            if name == "#EXT-X-DEFINE":
                scope.define(attributes(value))
            elif name == "#EXT-X-STREAM-INF":
                said = attributes(scope.fill(value))
                waiting = at, said, whole_number(said.get("BANDWIDTH", ""), "BANDWIDTH")
            elif name == "#EXT-X-MEDIA":
                renditions.append(attributes(scope.fill(value)) | {"URI": found[0].url if found else ""})
            elif name == "#EXTINF":
                raise ManifestError("a multivariant playlist cannot list segments")
            elif value and not name:
                if waiting is None:
                    raise ManifestError("a URI has no EXT-X-STREAM-INF before it")
                references.append(Reference(at, "", scope.fill(value), scope.url(value), Leads.PLAYLIST))
                variants.append(Variant(waiting[0], references[-1], *waiting[1:]))
                waiting = None
            if len(references) + len(renditions) > MAX_VARIANTS:
                raise ManifestError(
                    f"there are more than the limit of {MAX_VARIANTS:,} variants and renditions"
                )
        except ManifestError as error:
            raise ManifestError(f"line {at + 1}: {error}") from None
    ladders = _ladders([one for one in variants if one.has_video])
    sets = [_video_set(at, ladder, _names(ladder, plain), renditions) for at, ladder in enumerate(ladders)]
    sounds = [one for one in variants if not one.has_video]
    sets += _other_sets(len(sets), sounds, renditions)
    return Multivariant(
        without_query(url), False, 0.0, tuple(sets), "", lines, references, scope.variables, ladders, sounds
    )


def _ladders(variants: Sequence[Variant]) -> list[list[list[Variant]]]:
    """Players keep to one codec, dynamic range and pathway. A variant that is listed again is a spare."""
    ladders: dict[Hashable, dict[str, list[Variant]]] = {}
    homes: dict[Hashable, Hashable] = {}
    seen: Counter[Hashable] = Counter()
    for one in variants:
        name, said = one.video_codec[:4], one.said
        kind = FAMILIES.get(name.encode(errors="replace"), name), said.get("VIDEO-RANGE", "SDR")
        way = said.get("PATHWAY-ID"), said.get("REQ-VIDEO-LAYOUT"), bool(said.get("SUPPLEMENTAL-CODECS"))
        if (kind, way, one.reference.url) not in homes:
            alike = kind, way, one.bandwidth_bps, one.size, said.get("FRAME-RATE"), said.get("CODECS")
            homes[kind, way, one.reference.url] = kind, way, seen[alike]
            seen[alike] += 1
        ladder = ladders.setdefault(homes[kind, way, one.reference.url], {})
        ladder.setdefault(one.reference.url, []).append(one)
    return [list(ladder.values()) for ladder in ladders.values()]


def _video_set(
    at: int,
    ladder: Sequence[Sequence[Variant]],
    names: Sequence[str],
    renditions: Sequence[Mapping[str, str]],
) -> MediaSet:
    apart = {one.get("GROUP-ID") for one in renditions if one.get("TYPE") == "AUDIO" and one["URI"]}
    rungs = []
    for place, (offers, name) in enumerate(zip(ladder, names, strict=True)):
        one = min(offers, key=lambda offer: offer.bandwidth_bps)
        sound = (
            [] if one.said.get("AUDIO") in apart else [c for c in one.codecs if c.lower().startswith(_SOUND)]
        )
        rung = Representation(
            place,
            name,
            one.bandwidth_bps,
            *one.size,
            codecs=",".join([one.video_codec, *sound]) if one.video_codec else "",
            mime_type="",
            base_url=one.reference.url,
            transfer=_TRANSFERS.get(one.said.get("VIDEO-RANGE", ""), ""),
            index=Locator(one.reference.url),
        )
        rungs.append(rung)
    groups = {offer.said["VIDEO"] for offers in ladder for offer in offers if "VIDEO" in offer.said}
    others = {
        one["URI"] for one in renditions if one.get("TYPE") == "VIDEO" and one.get("GROUP-ID") in groups
    }
    return MediaSet(
        0,
        at,
        "0",
        str(at),
        "video",
        tuple(sorted(rungs, key=lambda rung: (rung.bandwidth_bps, rung.height))),
        self_contained=True,  # until its playlists show init segments
        obstacle=_ALTERNATES if others - {"", *(rung.base_url for rung in rungs)} else None,
    )


def _names(ladder: Sequence[Sequence[Variant]], plain: Callable[[str], str]) -> list[str]:
    """What tells the rungs' playlists apart, which leaves out a token that they share; else their places."""
    paths = [plain(offers[0].reference.url).split("/") for offers in ladder]
    folders = zip(*(path[:-1] for path in paths), strict=False)
    shared = len(list(takewhile(lambda steps: len(set(steps)) == 1, folders)))
    names = ["/".join(path[shared:]) for path in paths]
    return names if all(names) and len(set(names)) == len(names) else [*map(str, range(len(names)))]


def _other_sets(
    first: int, variants: Sequence[Variant], renditions: Sequence[Mapping[str, str]]
) -> list[MediaSet]:
    """Audio and subtitles, which pass through."""
    groups: dict[tuple[str, str], list[tuple[str, int, str]]] = {}
    for one in renditions:
        if (kind := _KINDS.get(one.get("TYPE", ""))) and one["URI"]:
            groups.setdefault((kind, one.get("GROUP-ID", "")), []).append((one.get("NAME", ""), 0, ""))
    for place, variant in enumerate(variants):
        said = str(place), variant.bandwidth_bps, ",".join(variant.codecs)
        groups.setdefault(("audio", '"'), []).append(said)  # no group can have that name
    sets = []
    for at, ((kind, _), members) in enumerate(groups.items(), first):
        each = (
            Representation(place, name, rate_bps, 0, 0, codecs, "", "")
            for place, (name, rate_bps, codecs) in enumerate(members)
        )
        sets.append(MediaSet(0, at, "0", str(at), kind, tuple(each)))
    return sets
