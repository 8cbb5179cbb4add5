"""Adds and removes MPD elements in the schema's order, keeping the layout around them."""

from copy import deepcopy

from steadycast.formats.dash.document import Element, name_of, tag_beside

_DESCRIPTORS = (
    "FramePacking AudioChannelConfiguration ContentProtection OutputProtection EssentialProperty "
    "SupplementalProperty InbandEventStream Switching RandomAccess GroupLabel Label ProducerReferenceTime "
    "ContentPopularityRate Resync"
)
# The children of each element, from ISO/IEC 23009-1's schema, as far as anything is ever inserted.
# `*` is where the schema allows elements of other namespaces.
_ORDER = {
    "MPD": "ProgramInformation BaseURL Location PatchLocation ServiceDescription",
    "AdaptationSet": f"{_DESCRIPTORS} * Accessibility Role Rating Viewpoint ContentComponent BaseURL",
    "Representation": f"{_DESCRIPTORS} * BaseURL ExtendedBandwidth SubRepresentation "
    "SegmentBase SegmentList SegmentTemplate",
}


def make(beside: Element, name: str, text: str | None = None, **attributes: str) -> Element:
    element = beside.makeelement(tag_beside(beside, name), attributes)
    element.text = text
    return element


def insert(parent: Element, element: Element) -> Element:
    """Puts `element` after the last child that the schema wants before it, or has of its kind."""
    order = _ORDER[name_of(parent)].split()
    earlier = order[: order.index(name_of(element)) + 1]
    namespace = tag_beside(parent, "")
    at = 0
    for place, other in enumerate(parent):
        if isinstance(other.tag, str):
            name = name_of(other) if tag_beside(other, "") == namespace else "*"
            at = place + 1 if name in earlier else at
            if name in ("Representation", "Period"):
                break
    spacing = parent[at - 1].tail if at else parent.text
    element.tail = spacing if spacing and spacing.isspace() else None
    parent.insert(at, element)
    return element


def set_text(element: Element, text: str) -> None:
    """Comments inside the element stay."""
    element.text = text
    for inner in element:
        inner.tail = None


def twin(element: Element) -> Element:
    """Puts a copy of `element` straight after it."""
    copy = deepcopy(element)
    element.addnext(copy)
    return copy


def remove(element: Element) -> None:
    parent, before = element.getparent(), element.getprevious()
    assert parent is not None, "the root is never removed"
    if before is not None and not (before.tail or "").strip():
        before.tail = element.tail
    # lxml is slow to detach a large tree, and holds up every thread meanwhile. Freeing it first is quick.
    del element[:]
    parent.remove(element)
