"""Which Representations of a set a viewer sees, and what is declared of them."""

import re
from collections.abc import Sequence

from lxml import etree

from steadycast.formats.caps import covering_codecs, fits_under
from steadycast.formats.dash.document import Element, children, tag_beside
from steadycast.formats.dash.editing import insert, make, remove
from steadycast.formats.dash.mpd import addressing_in
from steadycast.formats.dash.rerouting import adopt
from steadycast.formats.presentation import Representation, timeline_of
from steadycast.formats.showing import INIT_NAME, SEGMENT_SUFFIX, Offer, SteeredSet

_ON_DEMAND = "urn:mpeg:dash:profile:isoff-on-demand:2011"
_MAIN = "urn:mpeg:dash:profile:isoff-main:2011"
_PLACEHOLDER = re.compile(r"\$(?:Bandwidth(?:%0([0-9]{1,2})d)?|([^$]*))\$")


def keep_only(element: Element, kept: Sequence[Representation]) -> None:
    places = {rung.at for rung in kept}
    for at, representation in enumerate(children(element, "Representation")):
        if at not in places:
            remove(representation)
    # Players size their decoders by these, so they must not promise more than is left.
    for attribute, most in (
        ("maxWidth", max(rung.width for rung in kept)),
        ("maxHeight", max(rung.height for rung in kept)),
        ("maxBandwidth", max(rung.bandwidth_bps for rung in kept)),
    ):
        if (stated := element.get(attribute, "")).isdecimal() and 0 < most < int(stated[:20]):
            element.set(attribute, str(most))


def show_switched(element: Element, steering: SteeredSet) -> None:
    keep_only(element, _offered(steering))
    shown = _shown(element, steering)
    if "codecs" in element.attrib:
        element.set("codecs", covering_codecs(steering.behind))
    for place, rung, representation in shown:
        if "codecs" in representation.attrib:
            under = [one for one in steering.behind[: place + 1] if fits_under(one, rung)]
            representation.set("codecs", covering_codecs(under))
        if steering.offer is Offer.FLAT:
            _declare_bandwidth(representation, rung, steering.flat_bps(place))
    if steering.offer is Offer.FLAT and "maxBandwidth" in element.attrib:
        element.set("maxBandwidth", str(max(map(steering.flat_bps, range(len(shown))))))
    if not steering.folder:
        for holder in (element, *children(element, "Representation")):
            for addressing in addressing_in(holder).values():
                addressing.attrib.pop("indexRange", "")  # a switched segment has no sidx


def offer_as_files(root: Element, element: Element, steering: SteeredSet, whole_urls: bool) -> None:
    holders = (element, *children(element, "Representation"))
    for holder in holders:
        for old in (*addressing_in(holder).values(), *children(holder, "BaseURL")):
            remove(old)
    if not whole_urls:
        insert(element, make(element, "BaseURL", steering.folder))
    folder = steering.folder if whole_urls else ""
    for place, rung, representation in _shown(element, steering):
        insert(representation, _template(element, rung, folder + steering.subfolders[place]))
    for holder in (root, *holders):
        if _ON_DEMAND in (profiles := holder.get("profiles", "")):  # that profile forbids templates
            holder.set("profiles", profiles.replace(_ON_DEMAND, _MAIN))


def _offered(steering: SteeredSet) -> Sequence[Representation]:
    return steering.behind[-1:] if steering.offer is Offer.SINGLE else steering.behind


def _shown(element: Element, steering: SteeredSet) -> list[tuple[int, Representation, Element]]:
    """For each Representation that `keep_only` left: its place in `behind`, its rung and its element."""
    places = list(enumerate(steering.behind))[-len(_offered(steering)) :]
    places.sort(key=lambda pair: pair[1].at)
    return [(*pair, one) for pair, one in zip(places, children(element, "Representation"), strict=True)]


def _declare_bandwidth(representation: Element, rung: Representation, bandwidth_bps: int) -> None:
    """A template that names files by their bandwidth must go on naming the same files."""
    representation.set("bandwidth", str(bandwidth_bps))
    levels = (representation, *representation.iterancestors())
    own, *outer = (addressing_in(level).get("SegmentTemplate") for level in levels)
    templates = [one for one in (own, *outer) if one is not None]
    if not any("$Bandwidth" in value for template in templates for value in template.values()):
        return
    for inherited in outer:
        if inherited is not None:
            own = adopt(representation, own, inherited)
    assert own is not None

    def filled(match: re.Match[str]) -> str:
        return match[0] if match[2] is not None else str(rung.bandwidth_bps).zfill(int(match[1] or 0))

    for name, value in own.items():
        own.set(name, _PLACEHOLDER.sub(filled, str(value)))


def _template(beside: Element, rung: Representation, subfolder: str) -> Element:
    timeline = timeline_of(rung)
    names = {"initialization": f"{subfolder}/{INIT_NAME}", "media": f"{subfolder}/$Time${SEGMENT_SUFFIX}"}
    template = make(beside, "SegmentTemplate", None, **names, timescale=str(timeline.timescale))
    if rung.offset_s:
        template.set("presentationTimeOffset", str(round(rung.offset_s * timeline.timescale)))
    entries = etree.SubElement(template, tag_beside(beside, "SegmentTimeline"))
    count = timeline.count or 0
    for run, until in zip(timeline.runs, [*(run.first for run in timeline.runs[1:]), count], strict=True):
        if (repeats := min(until, count) - run.first - 1) >= 0:
            times = {"t": str(run.start), "d": str(round(run.duration)), "r": str(repeats)}
            etree.SubElement(entries, tag_beside(beside, "S"), times)
    return template
