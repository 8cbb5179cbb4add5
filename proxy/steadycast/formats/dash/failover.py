"""Gives an MPD's URLs at this instance a second place, for a player to try when the first fails."""

from steadycast.formats.dash.document import Element, children, tag_beside, text_of
from steadycast.formats.dash.editing import set_text, twin

_DVB = "urn:dvb:dash:dash-extensions:2014-1"


def add_fallbacks(root: Element, prefix: str, fallback: str) -> None:
    for location in children(root, "Location"):
        if (url := text_of(location)).startswith(prefix):
            set_text(location, fallback + url.removeprefix(prefix))  # players try one Location only
    holders = (base.getparent() for base in root.iter(tag_beside(root, "BaseURL")))
    for holder in dict.fromkeys(holders):
        if holder is not None and any(
            text_of(base).startswith(prefix) for base in children(holder, "BaseURL")
        ):
            _add_to(holder, prefix, fallback)


def _add_to(holder: Element, prefix: str, fallback: str) -> None:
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
