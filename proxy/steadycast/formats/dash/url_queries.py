"""What an MPD tells players to add to the URLs of segments (ISO/IEC 23009-1, Annex I)."""

from steadycast.formats.dash.document import Element, child, children
from steadycast.formats.presentation import QueryRule

_SCHEMES = ("urn:mpeg:dash:urlparam:2014", "urn:mpeg:dash:urlparam:2016")


def query_rules(adaptation_set: Element) -> tuple[QueryRule, ...]:
    """Those in force for the set's first Representation, the outermost first."""
    levels = [*reversed(list(adaptation_set.iterancestors())), adaptation_set]
    if (first := child(adaptation_set, "Representation")) is not None:
        levels.append(first)
    return tuple(
        QueryRule(
            info.get("queryTemplate", "$querypart$"),
            info.get("queryString", ""),
            info.get("useMPDUrlQuery") in ("true", "1"),
        )
        for level in levels
        for descriptor in children(level, "EssentialProperty") + children(level, "SupplementalProperty")
        if descriptor.get("schemeIdUri", "").startswith(_SCHEMES)
        for info in descriptor.iterchildren("{*}UrlQueryInfo", "{*}ExtUrlQueryInfo")
        if "segment" in info.get("includeInRequests", "segment").split()
    )
