"""Remote periods and adaptation sets (XLink): where they are, and putting them in place."""

from collections.abc import Sequence

from lxml import etree

from steadycast.formats.dash.document import (
    XLINK_ACTUATE,
    XLINK_HREF,
    Element,
    children,
    name_of,
    parse_document,
    parse_elements,
    tag_beside,
)
from steadycast.formats.dash.editing import remove
from steadycast.formats.limits import ManifestError
from steadycast.formats.urls import resolve


def link_urls(root: Element, url: str) -> tuple[str, ...]:
    return tuple(resolve(url, _href(element)) for element in _links(root))


def with_links(data: bytes, url: str, documents: Sequence[tuple[bytes, str] | None]) -> bytes:
    root = parse_document(data)
    for link, document in zip(_links(root), documents, strict=True):
        if document is None:
            continue
        remote, remote_url = document
        for element in parse_elements(remote, tag_beside(root, "").strip("{}")):
            if element.tag != link.tag:
                raise ManifestError(f"a remote {name_of(link)} is a {name_of(element)}")
            # Its own links count from where it was, and its media from where it now stands.
            for inner in element.iter(tag_beside(root, "*")):
                if _href(inner):
                    inner.set(XLINK_HREF, resolve(remote_url, _href(inner)))
            link.addprevious(element)
        remove(link)
    return etree.tostring(root.getroottree(), xml_declaration=True, encoding="utf-8")


def _href(element: Element) -> str:
    href = element.get(XLINK_HREF, "").strip()
    return "" if href.startswith("urn:") else href


def _links(root: Element) -> list[Element]:
    """When live, one that is to be fetched on request is left: what it holds may not be settled yet."""
    found: list[Element] = []
    for period in children(root, "Period"):
        found += [period] if _href(period) else filter(_href, children(period, "AdaptationSet"))
    live = root.get("type") == "dynamic"
    return [element for element in found if not live or element.get(XLINK_ACTUATE) == "onLoad"]
