"""Reads an MPD into a `Manifest`, with inheritance and URLs resolved."""

import re
from dataclasses import replace
from fractions import Fraction
from math import ceil

from steadycast.formats.dash.addressing import TemplateSegments, bind_template, fill_template, read_byte_range
from steadycast.formats.dash.document import (
    ADDRESSING,
    XLINK_HREF,
    Element,
    Inherited,
    child,
    children,
    parse_document,
    tag_beside,
    text_of,
)
from steadycast.formats.dash.expansion import check_expansion
from steadycast.formats.dash.segment_timeline import read_timeline, stated_numbers
from steadycast.formats.dash.sidx import FIRST_LOOK_BYTES
from steadycast.formats.dash.url_queries import query_rules
from steadycast.formats.dash.xlink import link_urls
from steadycast.formats.limits import ManifestError
from steadycast.formats.locators import Locator, Segments
from steadycast.formats.presentation import Manifest, MediaSet, Reachable, Representation
from steadycast.formats.timeline import Timeline, regular
from steadycast.formats.treatment import MPEG_TS, WEBM
from steadycast.formats.urls import resolve, without_query

_VIDEO_CODECS = ("avc", "hev", "hvc", "vp8", "vp9", "vp0", "av01", "dvh", "dva", "dav1", "vvc", "vvi", "mp4v")
_TEXT_CODECS = ("stpp", "wvtt")
_MIME_PARAMETERS = re.compile(r"[;\s].*", re.DOTALL)
_TRICK_MODE = "http://dashif.org/guidelines/trickmode"
_SWITCHING = "urn:mpeg:dash:adaptation-set-switching:2016"
_MP4 = ("video/mp4", "")
_TRANSFER = "urn:mpeg:mpegB:cicp:TransferCharacteristics"


def parse_mpd(data: bytes, url: str, reachable: Reachable = lambda url: True) -> Manifest:
    """Reads an MPD fetched from `url`. Of several BaseURLs the first `reachable` one is used.

    Raises ManifestError only for the document as a whole. A set that cannot be read has a `problem`.
    """
    root = parse_document(data)
    check_expansion(root)
    live = root.get("type") == "dynamic"
    base_url = base_of(root, url, reachable)
    periods = children(root, "Period")
    if not periods:
        raise ManifestError("the MPD has no Period")
    sets: list[MediaSet] = []
    period_ids: set[str] = set()
    for at, (period, duration_s) in enumerate(zip(periods, _durations_s(root, periods), strict=True)):
        period_id = _unique(period.get("id") or (live and period.get("start")) or str(at), at, period_ids)
        reader = _PeriodReader(period, url, base_of(period, base_url, reachable), duration_s, reachable)
        fixed = live or bool(addressing_in(period))
        set_ids: set[str] = set()
        for set_at, element in enumerate(children(period, "AdaptationSet")):
            set_id = _unique(element.get("id") or str(set_at), set_at, set_ids)
            named = MediaSet(at, set_at, period_id, set_id, _kind(element), fixed_addressing=fixed)
            sets.append(reader.read(element, named))
    update_period_s = Inherited(root).duration_s("minimumUpdatePeriod") if live else None
    epoch = root.get("availabilityStartTime", "") if live else ""
    return Manifest(url, live, float(update_period_s or 0), tuple(sets), epoch, links=link_urls(root, url))


def base_of(element: Element, inherited: str, reachable: Reachable) -> str:
    """The base URL in force inside `element`."""
    urls = [resolve(inherited, text_of(base)) for base in children(element, "BaseURL")]
    return next(filter(reachable, urls), urls[0] if urls else inherited)


def _unique(name: str, at: int, taken: set[str]) -> str:
    while name in taken:
        name += f"#{at}"
    taken.add(name)
    return name


def _durations_s(root: Element, periods: list[Element]) -> list[Fraction | None]:
    starts = [Inherited(period).duration_s("start") for period in periods]
    starts.append(Inherited(root).duration_s("mediaPresentationDuration"))
    starts[0] = starts[0] or Fraction(0)
    durations: list[Fraction | None] = []
    for at, period in enumerate(periods):
        start, end, duration = starts[at], starts[at + 1], Inherited(period).duration_s("duration")
        if duration is None and start is not None and end is not None:
            duration = max(end - start, Fraction(0))
        if end is None and start is not None and duration is not None:
            starts[at + 1] = start + duration
        durations.append(duration)
    return durations


def _kind(element: Element) -> str:
    attributes = Inherited(child(element, "Representation"), element)
    codecs = attributes.text("codecs").lower()
    if codecs.startswith(_TEXT_CODECS) or "ttml" in attributes.text("mimeType"):
        return "text"
    for kind in (attributes.text("contentType"), attributes.text("mimeType").partition("/")[0]):
        if kind.lower() in ("video", "audio", "text", "image"):
            return kind.lower()
    return "video" if codecs.startswith(_VIDEO_CODECS) else "other"


def _properties(element: Element) -> dict[str, str]:
    found = children(element, "SupplementalProperty") + children(element, "EssentialProperty")
    return {descriptor.get("schemeIdUri", ""): descriptor.get("value", "") for descriptor in found}


class _PeriodReader:
    def __init__(
        self, period: Element, mpd_url: str, base_url: str, duration_s: Fraction | None, reachable: Reachable
    ):
        self._mpd_url = mpd_url
        self._base_url = base_url
        self._duration_s = duration_s
        self._reachable = reachable
        self._addressing = addressing_in(period)
        self._encrypted = child(period, "ContentProtection") is not None
        self._needed_ids = {
            name
            for one in period.iter(tag_beside(period, "Representation"))
            for name in one.get("dependencyId", "").split()
        }
        # Representations share an inherited SegmentTimeline, which is read once.
        self._timelines: dict[tuple[Element, int, Fraction | None], Timeline] = {}

    def read(self, element: Element, named: MediaSet) -> MediaSet:
        if element.get(XLINK_HREF):
            return replace(named, problem="the set is a remote element (XLink)")
        elements = children(element, "Representation")
        base_url = base_of(element, self._base_url, self._reachable)
        properties, inherited = _properties(element), [addressing_in(element), self._addressing]
        try:
            representations = [
                self._representation(at, Inherited(one, element), base_url, properties, inherited)
                for at, one in enumerate(elements)
            ]
        except ManifestError as error:
            return replace(named, problem=str(error))
        ids = [one.id for one in representations]
        alignment = {element.get("segmentAlignment"), element.get("subsegmentAlignment")}
        protected = any(child(one, "ContentProtection") is not None for one in (element, *elements))
        return replace(
            named,
            representations=tuple(sorted(representations, key=lambda one: (one.bandwidth_bps, one.height))),
            encrypted=self._encrypted or protected,
            alternatives=frozenset(properties.get(_SWITCHING, "").replace(",", " ").split()),
            trick_mode=_TRICK_MODE in properties,
            roles=frozenset(role.get("value", "") for role in children(element, "Role")) - {"main"},
            layered=not self._needed_ids.isdisjoint(ids)
            and not any(one.dependent for one in representations),
            unaligned=alignment - {None} == {"false"},
            query_rules=query_rules(element),
            own_failover=self._fails_over(element, self._base_url)
            or any(self._fails_over(one, base_url) for one in elements),
        )

    def _fails_over(self, element: Element, inherited: str) -> bool:
        urls = {resolve(inherited, text_of(base)) for base in children(element, "BaseURL")}
        return len(urls) > 1 and sum(map(self._reachable, urls)) > 1

    def _representation(
        self,
        at: int,
        attributes: Inherited,
        base_url: str,
        properties: dict[str, str],
        inherited: list[dict[str, Element]],
    ) -> Representation:
        element = attributes.elements[0]
        if not (bandwidth_bps := Inherited(element).integer("bandwidth", 0)):
            raise attributes.error("bandwidth", "is missing or 0")
        representation = Representation(
            at=at,
            id=element.get("id", str(at)),
            bandwidth_bps=bandwidth_bps,
            width=attributes.integer("width", 0),
            height=attributes.integer("height", 0),
            codecs=attributes.text("codecs"),
            mime_type=_MIME_PARAMETERS.sub("", attributes.text("mimeType")).lower(),
            base_url=base_of(element, base_url, self._reachable),
            transfer=_properties(element).get(_TRANSFER) or properties.get(_TRANSFER, ""),
            start_with_sap=attributes.integer(
                "startWithSAP", attributes.integer("subsegmentStartsWithSAP", 0)
            ),
            dependent=bool(element.get("dependencyId")) or attributes.ratio("maxPlayoutRate") > 1,
        )
        name, addressing = addressing_of([addressing_in(element), *inherited])
        return self._addressed(representation, name or "SegmentBase", addressing)

    def _addressed(self, one: Representation, name: str, addressing: Inherited) -> Representation:
        if addressing.owner(XLINK_HREF) is not None:
            raise ManifestError(f"{name} is a remote element (XLink)")
        timescale = addressing.integer("timescale", 1, least=1)
        offset = addressing.integer("presentationTimeOffset", 0)
        one = replace(one, offset_s=Fraction(offset, timescale), init=_init(one, addressing))
        if name == "SegmentBase":
            return self._indexed(one, addressing)
        start_number = addressing.integer("startNumber", 1)
        if name == "SegmentList":
            lists = (children(element, "SegmentURL") for element in addressing.elements)
            entries = next(filter(None, lists), [])
            listed = tuple(_locator(one.base_url, entry, "media", "mediaRange") for entry in entries)
            timeline = self._timeline(addressing, timescale, offset, len(listed))
            count = min(len(listed), len(listed) if timeline.count is None else timeline.count)
            segments = Segments(replace(timeline, count=count), start_number, listed=listed[:count])
            return replace(one, segments=segments)
        if not (media := addressing.text("media")):
            raise addressing.error("media", "is missing")
        template = bind_template(media, one.base_url, one.id, one.bandwidth_bps)
        end_number = addressing.integer("endNumber", -1)
        stated = max(end_number - start_number + 1, 0) if end_number >= 0 else None
        timeline = self._timeline(addressing, timescale, offset, stated)
        numbers = stated_numbers(addressing.child("SegmentTimeline"), timeline, start_number)
        return replace(one, segments=TemplateSegments(timeline, start_number, template, numbers=numbers))

    def _indexed(self, one: Representation, addressing: Inherited) -> Representation:
        index_range = read_byte_range(addressing.text("indexRange"), "SegmentBase@indexRange")
        index = Locator(one.base_url, index_range) if index_range else None
        if index is None and (element := addressing.child("RepresentationIndex")) is not None:
            index = _locator(one.base_url, element, "sourceURL", "range")
        if index and index.url != one.base_url:
            return replace(one, index=index) if one.mime_type in (*_MP4, MPEG_TS) else one
        if index and index.byte_range and one.mime_type in (*_MP4, WEBM):
            before_index = Locator(one.base_url, (0, start - 1)) if (start := index.byte_range[0]) else None
            return replace(one, init=one.init or before_index, index=index)
        names_a_file = not without_query(one.base_url).endswith("/") and one.base_url != self._mpd_url
        if names_a_file and one.mime_type in _MP4 and self._duration_s is not None:
            first_look = Locator(one.base_url, (0, FIRST_LOOK_BYTES - 1))
            return replace(one, index=first_look, index_must_span_s=self._duration_s)
        return one

    def _timeline(self, addressing: Inherited, timescale: int, offset: int, count: int | None) -> Timeline:
        span = None if self._duration_s is None else self._duration_s * timescale
        if (element := addressing.child("SegmentTimeline")) is not None:
            key = element, timescale, None if span is None else offset + span
            if key not in self._timelines:
                self._timelines[key] = read_timeline(*key)
            return self._timelines[key]
        if not (duration := addressing.ratio("duration") or span):
            raise addressing.error("duration", "is missing, and there is no SegmentTimeline")
        if count is None and span is not None:
            count = ceil(span / duration)
        return regular(timescale, offset, duration, count)


def addressing_in(element: Element) -> dict[str, Element]:
    """The segment information that `element` itself holds."""
    return {name: found for name in ADDRESSING if (found := child(element, name)) is not None}


def addressing_of(levels: list[dict[str, Element]]) -> tuple[str, Inherited]:
    """The kind of addressing in force, given `addressing_in` each level from the Representation up."""
    # A SegmentBase beside a list or a template only lends it attributes.
    names = [name for level in levels for name in level]
    name = next((name for name in names if name != "SegmentBase"), names[0] if names else "")
    if levels[0].keys() == {"SegmentBase"} and levels[0]["SegmentBase"].get("indexRange"):
        name = "SegmentBase"
    kinds = dict.fromkeys((name, "SegmentBase"))
    return name, Inherited(*(level.get(kind) for kind in kinds for level in levels))


def _locator(base_url: str, element: Element, url_attribute: str, range_attribute: str) -> Locator:
    where = f"line {element.sourceline}: @{range_attribute}"
    byte_range = read_byte_range(element.get(range_attribute, ""), where)
    return Locator(resolve(base_url, element.get(url_attribute, "").strip()), byte_range)


def _init(one: Representation, addressing: Inherited) -> Locator | None:
    if template := addressing.text("initialization"):
        return Locator(fill_template(bind_template(template, one.base_url, one.id, one.bandwidth_bps)))
    element = addressing.child("Initialization")
    return None if element is None else _locator(one.base_url, element, "sourceURL", "range")
