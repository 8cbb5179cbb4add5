"""Gives an MPD's URLs at this instance a second place, for a player to try when the first fails."""

from steadycast.formats.dash.document import Element, children, name_of, tag_beside, text_of
from steadycast.formats.dash.editing import set_text, twin
from steadycast.formats.dash.mpd import addressing_in
from steadycast.formats.dash.rerouting import references
from steadycast.formats.urls import resolve, without_query

_DVB = "urn:dvb:dash:dash-extensions:2014-1"
_INNER = {"MPD": "Period", "Period": "AdaptationSet", "AdaptationSet": "Representation"}
_MOST_BASES = 16  # they multiply from level to level; below more, URLs stay whole


def add_fallbacks(root: Element, prefix: str, fallback: str, once: bool) -> None:
    """With `once`, each place is named once, and the URLs below it are relative: see `Layout.keep_bases`."""
    if once:
        _make_relative(root, {""}, prefix)
    for location in children(root, "Location"):
        if (url := text_of(location)).startswith(prefix):
            set_text(location, fallback + url.removeprefix(prefix))  # players try one Location only
    holders = (base.getparent() for base in root.iter(tag_beside(root, "BaseURL")))
    for holder in dict.fromkeys(holders):
        if holder is not None and any(
            text_of(base).startswith(prefix) for base in children(holder, "BaseURL")
        ):
            _add_to(holder, prefix, fallback, once)


def _make_relative(element: Element, outer: set[str], prefix: str) -> set[str]:
    """Returns the bases of the Representations in `element`, against which its templates are resolved."""
    own = children(element, "BaseURL")
    bases = {resolve(one, text_of(base)) for one in outer for base in own} or outer
    if len(bases) > _MOST_BASES:
        bases = {""}
    for base in own:
        set_text(base, _relative(text_of(base), outer, prefix))
    inner = children(element, name) if (name := _INNER.get(name_of(element))) else []
    bases = {base for one in inner for base in _make_relative(one, bases, prefix)} or bases
    for addressing in addressing_in(element).values():
        for holder, attribute in references(addressing):
            holder.set(attribute, _relative(holder.get(attribute, ""), bases, prefix))
    return bases


def _relative(url: str, bases: set[str], prefix: str) -> str:
    """`url` itself, unless one reference leads to it from all of `bases`.

    It climbs with dots, since dash.js takes a path that starts with a slash for a whole URL.
    """
    prefix += "/"
    if not all(one.startswith(prefix) for one in (url, *bases)):
        return url
    depths = {without_query(base).removeprefix(prefix).count("/") for base in bases}
    return ("../" * depths.pop() or "./") + url.removeprefix(prefix) if len(depths) == 1 else url


def _add_to(holder: Element, prefix: str, fallback: str, once: bool) -> None:
    """Media3 picks at random among BaseURLs of equal priority, and prefers one that states none."""
    namespace = holder.nsmap.get("dvb", _DVB)
    priority = f"{{{namespace}}}priority"
    bases = [_with_prefix(holder, base, namespace) for base in children(holder, "BaseURL")]
    stated = [base.get(priority, "") for base in bases]
    ranks = [int(text) if text.isdecimal() and len(text) < 9 else 1 for text in stated]
    for base, rank in zip(bases, ranks, strict=True):
        base.set(priority, str(rank))
        if (url := text_of(base)).startswith(prefix):
            base.set("serviceLocation", "steadycast-instance")
            if not once:
                twin(base)  # ffmpeg takes the last one, and never fails over
            second = twin(base)
            set_text(second, fallback + url.removeprefix(prefix))
            second.set("serviceLocation", "steadycast-fallback")
            second.set(priority, str(max(ranks) + max(rank, 1)))


def _with_prefix(holder: Element, base: Element, namespace: str) -> Element:
    """Players know the attribute by its prefix, which lxml can declare only on a new element."""
    new = holder.makeelement(base.tag, nsmap={"dvb": namespace})
    new.attrib.update(base.attrib)
    new.text, new.tail = text_of(base), base.tail
    holder.replace(base, new)
    return new
