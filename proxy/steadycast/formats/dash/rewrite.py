"""Writes the MPD that a viewer gets. Whatever steering does not need changed stays as it was."""

from collections.abc import Mapping

from lxml import etree

from steadycast.formats.caps import Caps
from steadycast.formats.dash.document import Element, child, children, parse_document, text_of
from steadycast.formats.dash.editing import insert, make, remove, set_text
from steadycast.formats.dash.failover import add_fallbacks
from steadycast.formats.dash.level_sets import level_sets
from steadycast.formats.dash.offering import keep_only, offer_as_files, show_switched
from steadycast.formats.dash.rerouting import Bases, Rerouter
from steadycast.formats.presentation import Manifest, MediaSet, Representation
from steadycast.formats.showing import Layout, SteeredSet
from steadycast.formats.urls import resolve

_CMCD_SCHEME = "urn:mpeg:dash:cta-5004:2023"
# ClientDataReporting is newer than the published MPD schema, which allows unknown elements only in other
# namespaces. dash.js goes by the name alone, so this turns its reports on and leaves the MPD valid.
_REPORTING_NAMESPACE = "urn:steadycast:client-data-reporting"


def rewrite_mpd(
    data: bytes, mpd: Manifest, steered: Mapping[str, SteeredSet], layout: Layout
) -> bytes | None:
    """The new MPD in UTF-8, or None if the old one will do. `steered` is by `MediaSet.key`."""
    root = parse_document(data)
    periods = [children(period, "AdaptationSet") for period in children(root, "Period")]
    elements = {one.key: periods[one.period_at][one.at] for one in mpd.sets}
    capped = _thin_out(mpd, elements, steered, layout.caps)
    routes = {elements[key]: steering.route for key, steering in steered.items()}
    keeps_bases = _keeps_bases(root, mpd, layout)
    by_template = {
        elements[one.key] for one in mpd.sets if keeps_bases and one.key in steered and _needs_no_base(one)
    }
    rerouter = Rerouter(layout.route, routes, by_template, keeps_bases)
    rerouter.run(root, Bases(mpd.url, layout.own_url), pin=bool(steered or layout.refresh))
    for key, steering in steered.items():
        if steering.folder:
            offer_as_files(root, elements[key], steering, whole_urls=keeps_bases)
    if layout.level:
        level_sets(mpd.sets, elements, steered)
    relocated = _relocate(root, mpd, layout, bool(steered))
    if not (steered or layout.refresh or capped or relocated or rerouter.changed):
        return None
    # Past the proxy, a CMCD query could break a signature.
    if steered and layout.ask_for_cmcd and rerouter.all_routed:
        _ask_for_cmcd(root)
    if layout.fallback:
        add_fallbacks(root, *layout.fallback, once=keeps_bases)
    return etree.tostring(root.getroottree(), xml_declaration=True, encoding="utf-8")


def _thin_out(
    mpd: Manifest, elements: Mapping[str, Element], steered: Mapping[str, SteeredSet], caps: Caps
) -> bool:
    """Removes what the viewer is not to see. Returns whether the caps removed anything."""
    videos = [one for one in mpd.sets if one.kind == "video" and one.representations]
    fitting = {one.key for one in videos if any(map(caps.admit, one.representations))}
    # A set goes altogether only where another has the same content: a small sign-language set does not.
    offered = {(one.period_at, one.roles) for one in videos if one.key in fitting and not one.trick_mode}
    capped = False
    for one in videos:
        if (steering := steered.get(one.key)) and steering.behind:
            show_switched(elements[one.key], steering)
        elif len(kept := caps.within(one.representations)) < len(one.representations) and not one.layered:
            keep_only(elements[one.key], kept)
            capped = True
        if one.key not in fitting and (one.period_at, one.roles) in offered and not one.layered:
            remove(elements[one.key])
            capped = True
    return capped


def _keeps_bases(root: Element, mpd: Manifest, layout: Layout) -> bool:
    """See `Layout.keep_bases`. A live MPD may gain periods, and its form must not change when it does."""
    if not layout.keep_bases:
        return False
    if mpd.live or layout.was_live or layout.fallback or len(children(root, "Period")) > 1:
        return True
    return any(len(children(one, "BaseURL")) > 1 for one in (root, *children(root, "Period")))


def _needs_no_base(one: MediaSet) -> bool:
    """Whether all of its URLs can stand whole in its segment information, with no failover lost."""
    return not one.own_failover and all(map(_names_files, one.representations))


def _names_files(rung: Representation) -> bool:
    if rung.segments is None or rung.segments.template:
        return rung.segments is not None
    return not any(
        one and (one.byte_range or one.url == rung.base_url) for one in (rung.init, *rung.segments.listed)
    )


def _relocate(root: Element, mpd: Manifest, layout: Layout, steered: bool) -> bool:
    """Keeps refreshes of the MPD coming to the proxy. Returns whether anything changed."""
    # A patch is written against the origin's MPD, and a steering server names the origin's BaseURLs.
    astray = children(root, "PatchLocation") + children(root, "ContentSteering")
    for description in children(root, "ServiceDescription"):
        astray += children(description, "ContentSteering")
    for element in astray:
        remove(element)
    route = layout.refresh or layout.route
    changed = bool(astray)
    for location in children(root, "Location"):
        meant = resolve(mpd.url, text_of(location))
        wanted = route(meant)
        if wanted is None and steered:
            remove(location)
        elif resolve(layout.own_url, text_of(location)) != (wanted or meant):
            set_text(location, wanted or meant)
            changed = True
    if layout.refresh and child(root, "Location") is None:
        insert(root, make(root, "Location", layout.refresh(mpd.url + layout.query)))
    return changed


def _ask_for_cmcd(root: Element) -> None:
    if next(root.iter("{*}ClientDataReporting"), None) is not None:
        return
    # dash.js heeds one ServiceDescription only, so a new one could displace a latency target.
    descriptions = children(root, "ServiceDescription")
    for description in descriptions or [insert(root, make(root, "ServiceDescription", id="0"))]:
        reporting = etree.SubElement(
            description,
            f"{{{_REPORTING_NAMESPACE}}}ClientDataReporting",
            {"schemeIdUri": _CMCD_SCHEME},
            nsmap={None: _REPORTING_NAMESPACE},  # type: ignore[dict-item]
        )
        parameters = {"version": "1", "mode": "query", "includeInRequests": "segment", "keys": "bl bs mtp su"}
        reporting.append(make(reporting, "CMCDParameters", schemeIdUri=_CMCD_SCHEME, **parameters))
