"""What a manifest says, whatever its format: sets of rungs, each with segments that can be addressed.

It may be spread over several documents. A rung whose segments are listed elsewhere has an `index` and no
`segments`, until its format's `with_segments` has been given that document.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from steadycast.formats.locators import Locator, Segments
from steadycast.formats.obstacles import Obstacle
from steadycast.formats.timeline import Timeline

Reachable = Callable[[str], bool]
_MAX_TEMPLATE = 4096  # characters


@dataclass(frozen=True)
class Representation:
    """One encoding of a set's content. In a set that is steered, it is a rung."""

    at: int  # its place in the set, in the manifest's order
    id: str
    bandwidth_bps: int
    width: int
    height: int
    codecs: str
    mime_type: str
    base_url: str
    transfer: str = ""  # the CICP transfer characteristics, where the manifest states them
    start_with_sap: int = 0
    dependent: bool = False  # an enhancement layer or a trick-play rendition, not a rung of its own
    offset_s: Fraction = Fraction(0)  # the media time at which its period starts
    lag: int = 0  # in live HLS, by how much its segments' numbers exceed the top rung's
    init: Locator | None = None
    segments: Segments | None = None  # None until `index` is read, or if there is no segment index at all
    index: Locator | None = None  # another document that lists its segments
    index_must_span_s: Fraction | None = None  # set where `index` is only the place to start looking for one


@dataclass(frozen=True)
class QueryRule:
    """A query that players are to add to the URLs of segments."""

    template: str  # `$querypart$` is the source, `$query:NAME$` a value in it, `$header:NAME$` a header's
    source: str
    from_manifest_url: bool  # the source begins with the query of the manifest's own URL

    def query(self, manifest_query: str, manifest_headers: Mapping[str, str]) -> str:
        source = "&".join(filter(None, (manifest_query if self.from_manifest_url else "", self.source)))
        values = {
            f"query:{name}": value for name, _, value in (one.partition("=") for one in source.split("&"))
        }
        values |= {"querypart": source, "": "$"}

        def fill(found: re.Match[str]) -> str:
            kind, _, name = found[1].partition(":")
            return manifest_headers.get(name, "") if kind == "header" else values.get(found[1], "")

        return re.sub(r"\$([^$]*)\$", fill, self.template[:_MAX_TEMPLATE])


@dataclass(frozen=True)
class MediaSet:
    """Encodings of the same content, among which a player chooses."""

    period_at: int
    at: int  # its place in the period, in the manifest's order
    period_id: str  # stable across refreshes, and unique in the manifest
    id: str  # unique in its period
    kind: str  # video, audio, text, image or other
    representations: tuple[Representation, ...] = ()  # lowest bandwidth first
    encrypted: bool = False
    trick_mode: bool = False
    alternatives: frozenset[str] = frozenset()  # ids of sets that a player moves to and from
    roles: frozenset[str] = frozenset()  # other than main
    layered: bool = False  # a Representation in another set cannot be decoded without one of this set's
    unaligned: bool = False  # the manifest says outright that segments are not aligned
    fixed_addressing: bool = False  # byte ranges could not be offered as files
    own_failover: bool = False  # it, or a Representation, has several base URLs that the proxy can reach
    self_contained: bool = False  # a transport stream's segments each play alone, with no init segment
    aligned: bool = False  # its format has compared the rungs' segments, and states any fault as an obstacle
    obstacle: Obstacle | None = None  # one that only its format sees
    problem: str = ""  # why the set could not be read
    query_rules: tuple[QueryRule, ...] = ()

    @property
    def key(self) -> str:
        """Names the set within its manifest, also across refreshes."""
        return f"{self.period_id}/{self.id}"


@dataclass(frozen=True)
class Manifest:
    url: str
    live: bool
    update_period_s: float  # 0 if it is never refreshed
    sets: tuple[MediaSet, ...]  # of all periods, in the document's order
    epoch: str = ""  # when live, what its times count from; another one means that the encoder restarted
    links: tuple[str, ...] = field(default=(), kw_only=True)  # URLs of parts of it that are kept elsewhere


def with_lags(one: MediaSet, lags: Sequence[int]) -> MediaSet:
    """The set itself if there are none."""
    if not lags:
        return one
    rungs = (replace(rung, lag=lag) for rung, lag in zip(one.representations, lags, strict=True))
    return replace(one, representations=tuple(rungs))


def timeline_of(rung: Representation) -> Timeline:
    assert rung.segments, "only for a rung whose segments are known"
    return rung.segments.timeline


def start_s(rung: Representation, position: int) -> Fraction:
    """When a segment starts, counted from the start of its period."""
    timeline = timeline_of(rung)
    return Fraction(timeline.start(position), timeline.timescale) - rung.offset_s - rung.lag


def position_in(rung: Representation, time_s: Fraction) -> int:
    """The rung's segment that starts nearest to a time in the period."""
    timeline = timeline_of(rung)
    return timeline.nearest((time_s + rung.offset_s + rung.lag) * timeline.timescale)
