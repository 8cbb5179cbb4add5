"""A steerable adaptation set at run time: which segment a request means, and where each rung has it."""

import asyncio
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache

from steadycast.formats.caps import Caps, fits_under
from steadycast.formats.hls.stretches import with_past
from steadycast.formats.interface import Format
from steadycast.formats.locators import Locator, same_file
from steadycast.formats.mp4.fragment import Conversion
from steadycast.formats.mp4.track import Track, common_target, switchable_init
from steadycast.formats.presentation import MediaSet, Representation, position_in, start_s, with_lags
from steadycast.formats.treatment import MPEG_TS, Treatment, Verdict
from steadycast.formats.urls import sendable
from steadycast.server.origin.cache import Key
from steadycast.server.origin.client import key_of
from steadycast.server.titles.findings import Findings
from steadycast.server.titles.segment_index import Title, locator_at, segments_of
from steadycast.server.titles.sources import Source
from steadycast.server.titles.tokens import with_players_tokens, with_query
from steadycast.server.titles.transport_tracks import is_transport

_REMEMBERED = 512  # remembered for one ladder; viewers of a popular title ask for the same ones
NOT_PROBED = Verdict(Treatment.HINT, "unreachable", "its init segments did not arrive in time")

# Equal conversions become one object, under which cached segments keep their rewritten form.
_conversion = lru_cache(maxsize=4096)(Conversion)


@dataclass(frozen=True, slots=True)
class RungCopy:
    """One rung's copy of a segment, with all that is needed to send it in place of the shown rung's."""

    locator: Locator
    key: Key
    conversion: Conversion
    lines: str


@dataclass(slots=True)
class AskedSegment:
    """What a request asks for."""

    rung: int
    url: str = ""
    time_s: Fraction | None = None  # None for an init segment, and for a segment that the MPD does not have
    segment: int = -1
    is_init: bool = False
    is_part: bool = False  # only the first low-latency part of the segment
    query: str = ""  # that the player added to a name which the proxy made up
    copies: dict[int, RungCopy | None] = field(default_factory=dict)
    target: Track | None = None  # what the player holds, if that is not what it would be sent now


class Ladder:
    def __init__(
        self, key: str, mpd_url: str, form: Format, one: MediaSet, verdict: Verdict, live: bool, slot: int
    ):
        self.key = key
        self.format = form
        self.mpd_url = mpd_url
        self.live = live
        self.slot = slot  # its place among its period's steerable sets: a player may play several at once
        self.declared = one  # as the MPD has it
        self.declared_verdict = verdict
        self.findings = Findings(one, NOT_PROBED)
        self.demoted: Verdict | None = None  # what serving it showed; holds for new viewers
        self.title: Title | None = None  # None until it is probed
        self.audio_bps = (0, 0)  # the least and the most in its period
        self.probing: asyncio.Task[None] | None = None
        self.probed_s = self.used_s = float("-inf")
        self.sources: dict[str, tuple[Source, ...]] = {}  # of its findings, by rung
        self.outdated = False  # they have changed, and it has yet to be probed again
        self.closed = False
        self.identity = key  # the same for ladders that differ in nothing but their tokens
        self.probed_as = 0  # the mark of the authority that it was last probed with
        self.shelved_s = float("-inf")
        self.asked_before: dict[object, AskedSegment] = {}
        self._vouched: dict[str, None] = {}

    @property
    def verdict(self) -> Verdict:
        return self.demoted or self.findings.verdict

    @property
    def rungs(self) -> tuple[Representation, ...]:
        return self.findings.media_set.representations

    @property
    def encrypted(self) -> bool:
        return self.declared.encrypted or any(track and track.protection for track in self.findings.tracks)

    @property
    def encrypted_alike(self) -> bool:
        """Whether the rungs agree in key, IV and pattern, or are all clear."""
        return len({(track.tier, track.protection) for track in self.findings.tracks if track}) < 2

    @property
    def ranged(self) -> bool:
        """Whether segments are byte ranges, which players cannot be told in advance under switch."""
        return any(one.byte_range for rung in self.rungs for one in segments_of(rung).listed[:1])

    def settle(self, findings: Findings) -> None:
        if self.live and not findings.tracks:  # whatever new viewers get, others hold a switched MPD
            findings = replace(findings, tracks=self.findings.tracks)
            findings = replace(findings, lags=self.findings.lags) if findings.tracks else findings
        one = findings.media_set
        if self.live and not self.outdated:
            one = with_past(one, self.findings.media_set)
        findings = replace(findings, media_set=with_lags(one, findings.lags))
        self.findings, self.asked_before = findings, {}
        if self.title is not None:
            self.title.update(findings.media_set)

    def behind(self, caps: Caps, shown: int | None = None) -> tuple[int, ...]:
        """The rungs that may be sent under switch, up to the one that is shown, which is the last."""
        usable = [at for at, track in enumerate(self.findings.tracks) if track]
        if shown is None:
            shown = max((at for at in usable if caps.admit(self.rungs[at])), default=usable[0])
        lower = (at for at in usable if at < shown and caps.admit(self.rungs[at]))
        return (*(at for at in lower if fits_under(self.rungs[at], self.rungs[shown])), shown)

    def stand_ins(self, caps: Caps, asked: int) -> tuple[int, ...]:
        """Those behind the rung that are under its key. A player that asks for it may hold no other."""
        tiers = [track and track.tier for track in self.findings.tracks]
        return tuple(at for at in self.behind(caps, asked) if tiers[at] == tiers[asked])

    def floors(self, behind: tuple[int, ...]) -> tuple[int, ...]:
        """For each of these rungs, the place among them of the lowest that is under the same key."""
        tiers = [track and track.tier for track in (self.findings.tracks[at] for at in behind)]
        return tuple(map(tiers.index, tiers))

    def target(self, shown: int) -> Track | None:
        """The track that a player holds when it is shown that rung."""
        track = self.findings.tracks[shown]
        return track and common_target(track, filter(None, self.findings.tracks))

    def shown_init(self, data: bytes, shown: int) -> bytes:
        """The origin's init segment for that rung, as the player is to get it. Raises Mp4Error."""
        return switchable_init(data, self.target(shown), self.format.empty_edits)

    def remember(self, request: object, asked: AskedSegment) -> AskedSegment:
        if len(self.asked_before) >= _REMEMBERED:
            self.asked_before.clear()
        self.asked_before[request] = asked
        return asked

    def vouch(self, url: str) -> None:
        """The origin gave this URL to a viewer of this ladder, though its signature is not the latest."""
        self._vouched[url] = None
        if len(self._vouched) > _REMEMBERED:
            del self._vouched[next(iter(self._vouched))]

    def find(self, url: str, first_byte: int = 0) -> AskedSegment | None:
        for at in reversed(range(len(self.rungs))):
            rung = self.rungs[at]
            if (position := segments_of(rung).position(url, first_byte)) is not None:
                return self._asked(at, position, url)
        inits = [(at, rung.init) for at, rung in enumerate(self.rungs) if rung.init]
        same = [(init.url == url, at) for at, init in inits if same_file(url, init.url)]
        return AskedSegment(max(same)[1], url, is_init=True) if same else None

    def find_time(self, at: int, ticks: int) -> AskedSegment | None:
        """For the names that the proxy gives to byte ranges."""
        segments = segments_of(self.rungs[at])
        position = segments.timeline.nearest(ticks)
        return self._asked(at, position, "") if segments.locator(position) else None

    def find_part(self, at: int, number: int) -> AskedSegment:
        """The segment of that number need not be listed yet."""
        return replace(self._asked(at, number - segments_of(self.rungs[at]).start_number, ""), is_part=True)

    def _asked(self, at: int, position: int, url: str) -> AskedSegment:
        assert self.title is not None
        time_s = start_s(self.rungs[at], position)
        return AskedSegment(at, url, time_s, self.title.index(time_s))

    def copy(self, asked: AskedSegment, at: int) -> RungCopy | None:
        """None if that rung has no such segment."""
        if at not in asked.copies:
            asked.copies[at] = self._copy(asked, at)
        return asked.copies[at]

    def _copy(self, asked: AskedSegment, at: int) -> RungCopy | None:
        rung, shown = self.rungs[at], self.rungs[asked.rung]
        source, target = self.findings.tracks[at], asked.target or self.target(asked.rung)
        if asked.time_s is None:
            locator = Locator(asked.url) if at == asked.rung else None
        elif at != asked.rung and not _stands_in(rung, shown, asked.time_s):
            return None
        elif (locator := locator_at(rung, asked.time_s)) and asked.url:
            own = segments_of(shown).locator(position_in(shown, asked.time_s)) or locator
            url = asked.url if at == asked.rung else with_players_tokens(locator.url, own.url, asked.url)
            url = url or (locator.url if asked.url in self._vouched else None)
            locator = None if url is None else locator._replace(url=url)
        if locator is None or source is None or target is None:
            return None
        locator = locator._replace(url=sendable(with_query(locator.url, asked.query)))
        conversion = _conversion(source, target, shown.offset_s - rung.offset_s, at == asked.rung)
        name = rung.id if rung.id.isascii() and rung.id.isprintable() else sendable(rung.id)
        kind = MPEG_TS if is_transport(source) else "video/mp4"
        lines = f"Content-Type: {kind}\r\nCache-Control: no-store\r\nSteadycast-Representation: {name}\r\n"
        return RungCopy(locator, key_of(locator), conversion, lines)


def _stands_in(rung: Representation, shown: Representation, time_s: Fraction) -> bool:
    ours, position = segments_of(rung), position_in(rung, time_s)
    return bool(ours.locator(position)) and ours.stands_in(
        position, segments_of(shown), position_in(shown, time_s)
    )


@dataclass(frozen=True, slots=True)
class Shown:
    """How a viewer sees a set."""

    verdict: Verdict
    ladder: Ladder | None = None  # unless it is passed
    behind: tuple[int, ...] = ()  # for switch
    first_top: str = ""  # the top rung that it was shown at first, once its ladder has changed
