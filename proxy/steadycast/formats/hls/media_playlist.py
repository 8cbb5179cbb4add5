"""Reads a media playlist into stretches of segments."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from steadycast.formats.hls.listed_segments import TICKS_PER_S, Key, ListedSegments, Numbered
from steadycast.formats.hls.playlist_text import Scope, attributes, split_lines, tag_of, whole_number
from steadycast.formats.hls.references import Leads, Reference, references_in
from steadycast.formats.limits import MAX_KEY_SYSTEMS, ManifestError
from steadycast.formats.locators import Locator
from steadycast.formats.timeline import Run, Timeline, from_durations
from steadycast.formats.urls import without_query

_DURATION = re.compile(r"[0-9]{1,7}(?:\.[0-9]{0,40})?|\.[0-9]{1,40}")
_IV = re.compile(r"0[xX]([0-9a-fA-F]{1,32})")
_BREAKS = ("#EXT-X-CUE", "#EXT-X-SCTE35", "#EXT-SCTE35", "#EXT-OATCLS-SCTE35", "#EXT-X-SPLICEPOINT")


@dataclass
class Stretch:
    """The segments between two discontinuities."""

    first_number: int
    locators: list[Locator] = field(default_factory=list)
    durations_s: list[float] = field(default_factory=list)
    keys: list[tuple[Key, ...]] = field(default_factory=list)
    gaps: set[int] = field(default_factory=set)
    inits: dict[Locator | None, None] = field(default_factory=dict)  # in their order

    @property
    def init(self) -> Locator | None:
        return next(iter(self.inits))

    @cached_property
    def segments(self) -> ListedSegments:
        """On demand: timed from the start of the stretch."""
        ticks = (round(duration_s * TICKS_PER_S) for duration_s in self.durations_s)
        return self._on(from_durations(TICKS_PER_S, 0, ticks))

    @cached_property
    def live_segments(self) -> ListedSegments:
        runs = (Run(0, self.first_number, 1),)
        return self._on(Numbered(1, runs, len(self.locators), tuple(self.durations_s)))

    def _on(self, timeline: Timeline) -> ListedSegments:
        listed, keys, gaps = tuple(self.locators), tuple(self.keys), frozenset(self.gaps)
        segments = ListedSegments(timeline, self.first_number, "", listed, keys, gaps)
        segments.position("")  # builds its index now, in the thread that reads playlists
        return segments


@dataclass(eq=False)
class MediaPlaylist:
    url: str
    lines: Sequence[str]
    references: list[Reference] = field(default_factory=list)
    stretches: dict[int, Stretch] = field(default_factory=dict)  # by discontinuity number
    range_lines: list[int] = field(default_factory=list)  # where EXT-X-BYTERANGE stands
    parts: dict[str, int] = field(default_factory=dict)  # by URL without its query, their segments' numbers
    next_number: int = 0  # of the segment after its last
    target_s: float = 0.0
    ended: bool = False
    low_latency: bool = False
    i_frames_only: bool = False
    has_breaks: bool = False  # it shows discontinuities or cues, so other content may be spliced in

    @property
    def count(self) -> int:
        return sum(len(stretch.locators) for stretch in self.stretches.values())


def read_media(data: bytes, url: str, imported: Mapping[str, str] | None = None) -> MediaPlaylist:
    """`imported` has the multivariant playlist's variables. Raises ManifestError."""
    reader = _Reader(MediaPlaylist(url, split_lines(data)), Scope(url, imported or {}))
    for at, line in enumerate(reader.playlist.lines):
        try:
            reader.read(at, *tag_of(line))
        except ManifestError as error:
            raise ManifestError(f"line {at + 1}: {error}") from None
    return reader.playlist


class _Reader:
    def __init__(self, playlist: MediaPlaylist, scope: Scope) -> None:
        self.playlist = playlist
        self._scope = scope
        self._stretch = 0
        self._on_demand = False
        self._init: Locator | None = None
        self._keys: tuple[Key, ...] = ()
        self._last = Locator("")
        # Of the segment whose URI is yet to come:
        self._duration_s: float | None = None
        self._range = ""
        self._gap = False

    def read(self, at: int, name: str, value: str) -> None:
        if not name:
            if value:
                self._segment(at, value)
        elif name == "#EXTINF":
            self._duration_s = _duration_s(value.partition(",")[0])
        else:
            found = references_in(at, name, value, self._scope, self._stretch)
            self.playlist.references += found
            if found and found[0].leads is Leads.PART:
                self.playlist.parts[without_query(found[0].url)] = self.playlist.next_number
            self._of_segments(at, name, value, found[0].url if found else "")
            self._of_playlist(name, value)

    def _of_segments(self, at: int, name: str, value: str, url: str) -> None:
        if name == "#EXT-X-BYTERANGE":
            self._range = value
            self.playlist.range_lines.append(at)
        elif name == "#EXT-X-DISCONTINUITY":
            self._stretch += 1
            self.playlist.has_breaks = True
        elif name == "#EXT-X-GAP":
            self._gap = True
        elif name == "#EXT-X-KEY":
            self._keys = _with_key(self._keys, attributes(self._scope.fill(value)), url)
        elif name == "#EXT-X-MAP":
            if not url:
                raise ManifestError("EXT-X-MAP has no URI")
            said = self._scope.fill(attributes(value).get("BYTERANGE", ""))
            self._init = Locator(url, _byte_range(said, 0) if said else None)

    def _of_playlist(self, name: str, value: str) -> None:
        playlist = self.playlist
        if name in ("#EXT-X-MEDIA-SEQUENCE", "#EXT-X-DISCONTINUITY-SEQUENCE"):
            if playlist.stretches:
                raise ManifestError(f"{name[1:]} comes after a segment")
            if name == "#EXT-X-MEDIA-SEQUENCE":
                playlist.next_number = whole_number(value, name[1:])
            elif not self._on_demand:  # there, variants' stretches are matched in their order
                self._stretch += whole_number(value, name[1:])
                playlist.has_breaks |= self._stretch > 0
        elif name == "#EXT-X-PLAYLIST-TYPE" and value == "VOD":
            self._on_demand = playlist.ended = True
            if not playlist.stretches and all(one.leads is Leads.OTHER for one in playlist.references):
                self._stretch = 0
        elif name == "#EXT-X-ENDLIST":
            playlist.ended = True
        elif name == "#EXT-X-TARGETDURATION" and _DURATION.fullmatch(value):
            playlist.target_s = float(value)
        elif name == "#EXT-X-DEFINE":
            self._scope.define(attributes(value))
        elif name == "#EXT-X-SKIP":
            raise ManifestError("it is a delta update, which leaves out what its segments depend on")
        playlist.low_latency |= name in ("#EXT-X-PART-INF", "#EXT-X-PART")
        playlist.i_frames_only |= name == "#EXT-X-I-FRAMES-ONLY"
        playlist.has_breaks |= name.startswith(_BREAKS) or (name == "#EXT-X-DATERANGE" and "SCTE35" in value)

    def _segment(self, at: int, value: str) -> None:
        if self._duration_s is None:
            raise ManifestError("a segment has no EXTINF before it")
        playlist, url, last = self.playlist, self._scope.url(value), self._last
        follows = last.byte_range[1] + 1 if last.byte_range and last.url == url else None
        self._last = Locator(url, _byte_range(self._range, follows) if self._range else None)
        if (stretch := playlist.stretches.get(self._stretch)) is None:
            stretch = playlist.stretches[self._stretch] = Stretch(playlist.next_number)
        position = len(stretch.locators)
        written = self._scope.fill(value)
        playlist.references.append(Reference(at, "", written, url, Leads.MEDIA, self._stretch, position))
        stretch.locators.append(self._last)
        stretch.durations_s.append(self._duration_s)
        stretch.keys.append(self._keys)
        stretch.inits[self._init] = None
        if self._gap:
            stretch.gaps.add(position)
        playlist.next_number += 1
        self._duration_s, self._range, self._gap = None, "", False


def _duration_s(text: str) -> float:
    """Never 0, so that no two segments start at once."""
    if not _DURATION.fullmatch(text := text.strip()):
        raise ManifestError(f"EXTINF has no duration in seconds: {text[:40]!r}")
    return max(float(text), 1e-3)


def _byte_range(text: str, follows: int | None) -> tuple[int, int]:
    length, mark, offset = text.partition("@")
    start = whole_number(offset, "a byte range's offset") if mark else follows
    if start is None:
        raise ManifestError("a byte range has no offset, and follows no other in its file")
    if not (size_bytes := whole_number(length, "a byte range's length")):
        raise ManifestError("a byte range is empty")
    return start, start + size_bytes - 1


def _with_key(keys: tuple[Key, ...], said: Mapping[str, str], url: str) -> tuple[Key, ...]:
    if (method := said.get("METHOD", "")) == "NONE":
        return ()
    iv = None
    if "IV" in said:
        if not (digits := _IV.fullmatch(said["IV"])):
            raise ManifestError("EXT-X-KEY's IV is not a hexadecimal number of 128 bits")
        iv = int(digits[1], 16).to_bytes(16)
    key = Key(method, url, iv, said.get("KEYFORMAT", "identity"))
    if len(kept := [one for one in keys if one.system != key.system]) >= MAX_KEY_SYSTEMS:
        raise ManifestError(f"there are more than the limit of {MAX_KEY_SYSTEMS} key formats")
    return tuple(sorted([*kept, key], key=lambda one: one.system))
