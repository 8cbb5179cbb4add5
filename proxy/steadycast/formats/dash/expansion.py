"""Refuses an MPD that inheritance would blow up, before any of that work is done.

What a Period or a set declares is worked out again for each Representation in it, so a small MPD could
otherwise cost the product of two large numbers.
"""

from typing import NamedTuple

from steadycast.formats.dash.document import ADDRESSING, Element, children, name_of, tag_beside, text_of
from steadycast.formats.limits import MAX_EXPANDED_BYTES, MAX_REPRESENTATIONS, ManifestError

_ENTRY_BYTES = 64  # what an element counts as, whatever its text: each takes a few microseconds


class _Scope(NamedTuple):
    """What is in force inside an element, with all that it inherits."""

    base_bytes: int = 0
    own_bytes: int = 0  # what is worked out anew for each Representation
    urls: int = 0  # resolved against the base
    timeline_entries: int = 0


def check_expansion(root: Element) -> None:
    size_bytes = representations = 0

    def visit(element: Element, outer: _Scope, below: tuple[str, ...]) -> None:
        nonlocal size_bytes, representations
        scope, has_addressing = _enter(element, outer)
        size_bytes += scope.base_bytes * (1 + len(children(element, "BaseURL")))
        if has_addressing:  # otherwise it shares the timeline as it is
            size_bytes += scope.timeline_entries * _ENTRY_BYTES if outer.timeline_entries else 0
        if not below:
            representations += 1
            size_bytes += scope.own_bytes + scope.urls * scope.base_bytes
        if representations > MAX_REPRESENTATIONS:
            raise ManifestError(f"the MPD has more than the limit of {MAX_REPRESENTATIONS:,} Representations")
        if size_bytes > MAX_EXPANDED_BYTES:
            limit = f"{MAX_EXPANDED_BYTES // 2**20} MiB"
            raise ManifestError(
                f"with all that it inherits written out, the MPD is over the limit of {limit}"
            )
        for inner in children(element, below[0]) if below else ():
            visit(inner, scope, below[1:])

    visit(root, _Scope(), ("Period", "AdaptationSet", "Representation"))


def _enter(element: Element, outer: _Scope) -> tuple[_Scope, bool]:
    base_bytes, own_bytes, urls, timeline_entries = outer
    base_bytes += max((len(text_of(base)) for base in children(element, "BaseURL")), default=0)
    if name_of(element) == "AdaptationSet":
        own_bytes += sum(map(len, element.values()))
    holders = [holder for name in ADDRESSING for holder in children(element, name)]
    for holder in holders:
        text_bytes = sum(sum(map(len, entry.values())) for entry in (holder, *holder))
        own_bytes, urls = own_bytes + text_bytes + len(holder) * _ENTRY_BYTES, urls + len(holder) + 2
        timeline_entries += sum(map(len, holder.iterchildren(tag_beside(holder, "SegmentTimeline"))))
    return _Scope(base_bytes, own_bytes, urls, timeline_entries), bool(holders)
