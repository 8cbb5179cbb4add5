"""Rewrites an MPD as the proxy does, and finds what that changed."""

from dataclasses import replace
from fractions import Fraction

from lxml import etree

from steadycast.formats.caps import Caps
from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.dash.rewrite import rewrite_mpd
from steadycast.formats.locators import Locator, Segments
from steadycast.formats.showing import Layout, Offer, SteeredSet
from steadycast.formats.timeline import regular
from steadycast.formats.treatment import Treatment, judge_set
from tests.formats.mpds import URL, on_origin

OWN_URL = "http://proxy/a/b.mpd"
FOLDER = "http://proxy/files/"


def route(role, reachable):
    def routed(url):
        return f"http://proxy/{role}/{url.replace('://', '/', 1)}" if reachable(url) else None

    return routed


def unrouted(url):
    """The role in one of the proxy's URLs, and the origin's URL for which it stands."""
    if not url.startswith("http://proxy/"):
        return None, url
    role, scheme, rest = url.removeprefix("http://proxy/").split("/", 2)
    return role, f"{scheme}://{rest}"


def rewritten(data, reachable=on_origin, strongest=Treatment.SWITCH, caps=None, offer=Offer.SINGLE, **layout):
    """The new MPD, and how each set was steered. An index is taken to list five segments."""
    mpd, steered, caps = parse_mpd(data, URL, reachable), {}, caps or Caps()
    for one in mpd.sets:
        treatment = judge_set(one, reachable).treatment
        if treatment is strongest is Treatment.SWITCH:
            rungs = caps.within(one.representations)
            shown = rungs[-1]
            ranged = shown.segments is None or any(entry.byte_range for entry in shown.segments.listed)
            indexed = Segments(regular(1, 0, Fraction(2), 5), listed=(Locator(URL, (0, 1)),) * 5)
            behind = tuple(replace(rung, segments=rung.segments or indexed) for rung in rungs)
            files = FOLDER if ranged else "", tuple(map(str, range(len(rungs))))
            steered[one.key] = SteeredSet(route("switch", reachable), behind, *files, offer)
        elif treatment is not Treatment.PASS:
            steered[one.key] = SteeredSet(route("hint", reachable))
    refresh = route("refresh", reachable) if mpd.live and steered else None
    given = Layout(OWN_URL, route("plain", reachable), refresh, caps=caps, **layout)
    return rewrite_mpd(data, mpd, steered, given), steered


def _name(node):
    return etree.QName(node).localname if isinstance(node.tag, str) else "comment"


def _identity(node):
    return node.tag, node.prefix, node.get("id") if _name(node) == "Representation" else None


def changes(before, after):
    """Words such as `-Representation`, `+BaseURL`, `BaseURL text` and `Representation@codecs`."""
    found, name = set(), _name(before)
    if (before.text or "").strip() != (after.text or "").strip():
        found.add(f"{name} text")
    if (before.tail or "").strip() != (after.tail or "").strip():
        found.add(f"text after {name}")
    if not isinstance(before.tag, str):
        return found
    if before.nsmap != after.nsmap:
        found.add(f"{name} namespaces")
    found |= {f"{name}@{key}" for key in {*before.attrib, *after.attrib} if before.get(key) != after.get(key)}
    left = list(after)
    for old in before:
        at = next((at for at, new in enumerate(left) if _identity(new) == _identity(old)), None)
        if at is None:
            found.add(f"-{_name(old)}")
            continue
        found |= {f"+{_name(new)}" for new in left[:at]} | changes(old, left[at])
        left = left[at + 1 :]
    return found | {f"+{_name(new)}" for new in left}
