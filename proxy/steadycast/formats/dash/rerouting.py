"""Makes every URL in an MPD lead where it should, changing as few of them as it can.

Each reference is resolved twice: against the origin's base, for what it means, and against the base that
the player will have, for where it would lead. It is rewritten only if the two disagree.
"""

from collections.abc import Collection, Iterator, Mapping
from copy import deepcopy
from typing import NamedTuple

from steadycast.formats.dash.document import XLINK_HREF, Element, child, children, name_of, text_of
from steadycast.formats.dash.editing import insert, make, remove, set_text
from steadycast.formats.dash.mpd import addressing_in, addressing_of, base_of
from steadycast.formats.showing import Route
from steadycast.formats.urls import resolve

_TEMPLATE_URLS = ("media", "initialization", "index", "bitstreamSwitching")
_URL_ATTRIBUTES = (*_TEMPLATE_URLS, "sourceURL")
_HOLD_URLS = ("Initialization", "RepresentationIndex", "BitstreamSwitching", "SegmentURL")


class Bases(NamedTuple):
    origin: str
    player: str


class Rerouter:
    def __init__(
        self,
        route: Route,
        set_routes: Mapping[Element, Route],
        by_template: Collection[Element],
        keeps_bases: bool,
    ) -> None:
        """`set_routes` holds the adaptation sets whose requests must be told apart from the rest.

        That is done by a BaseURL, or for those in `by_template` by whole URLs in their templates.
        """
        self._by_template = by_template
        self._keeps_bases = keeps_bases
        self._route = route
        self._set_routes = set_routes
        self._written: set[str] = set()  # URLs of the proxy's, which must not be routed again
        self.changed = False
        self.all_routed = True  # whether no media can be fetched past the proxy

    def run(self, root: Element, document: Bases, pin: bool) -> None:
        """With `pin`, media is routed by `route` even where a relative URL would have reached the proxy."""
        for element in root.iter():
            href = element.get(XLINK_HREF) if isinstance(element.tag, str) else None
            if href and not href.startswith("urn:"):
                self.all_routed = False
                if wanted := self._correction(href, document, self._route):
                    element.set(XLINK_HREF, wanted)
        for timing in children(root, "UTCTiming"):
            if ":http-" in timing.get("schemeIdUri", "") and (value := timing.get("value", "").strip()):
                relative = "://" not in value and " " not in value  # a clock is best reached directly
                if relative and (wanted := self._correction(value, document, self._route)):
                    timing.set("value", wanted)
        folders = Bases(resolve(document.origin, "./"), resolve(document.player, "./"))
        bases = self._enter(root, folders, self._route, pin)
        for period in children(root, "Period"):
            period_bases, inherited = self._enter(period, bases, self._route), addressing_in(period)
            for base in children(period, "BaseURL") if pin and not self._keeps_bases else ():
                # ffmpeg would resolve a relative one against the BaseURL of a steered set inside it.
                set_text(base, resolve(bases.player, text_of(base)))
            for element in children(period, "AdaptationSet"):
                self._adaptation_set(element, period_bases, inherited)

    def _correction(self, reference: str, bases: Bases, route: Route, template: bool = False) -> str | None:
        if template:
            bases = Bases(*(base.replace("$", "$$") for base in bases))
        meant = resolve(bases.origin, reference)
        if (wanted := route(meant)) is None:
            wanted, self.all_routed = meant, False
        if resolve(bases.player, reference) == wanted:
            return None
        self.changed = True
        if wanted != meant:
            self._written.add(wanted)
        return wanted

    def _enter(self, element: Element, bases: Bases, route: Route, pin: bool = False) -> Bases:
        own = children(element, "BaseURL")
        origin = base_of(element, bases.origin, lambda url: route(url) is not None)
        routed = route(origin)
        if not own:
            if not pin or routed is None:
                return bases
            insert(element, make(element, "BaseURL", routed))
            self.changed = True
        for base in own:
            if route is not self._route and routed and not route(resolve(bases.origin, text_of(base))):
                remove(base)  # a player that failed over to it would mix raw segments with rewritten ones
            elif wanted := self._correction(text_of(base), bases, route):
                set_text(base, wanted)
        return Bases(origin, routed or origin)

    def _adaptation_set(self, element: Element, bases: Bases, from_period: dict[str, Element]) -> None:
        route = self._set_routes.get(element, self._route)
        base_route = self._route if element in self._by_template else route
        bases = self._enter(element, bases, base_route, pin=base_route is not self._route)
        from_set = addressing_in(element)
        representations = children(element, "Representation")
        inner = [self._enter(one, bases, base_route) for one in representations]
        for shared in from_set.values():
            # What a set holds can be mended in place if all of its Representations need the same.
            for holder, attribute in references(shared):
                wanted = {self._mended(holder, attribute, one, route) for one in set(inner)}
                if len(wanted) == 1 and (url := wanted.pop()):
                    holder.set(attribute, url)
        for one, its_bases in zip(representations, inner, strict=True):
            self._representation(one, its_bases, route, [from_set, from_period])

    def _mended(self, holder: Element, attribute: str, bases: Bases, route: Route) -> str | None:
        reference = holder.get(attribute, "").strip()
        if reference in self._written:
            return None
        return self._correction(reference, bases, route, template=name_of(holder) == "SegmentTemplate")

    def _representation(
        self, element: Element, bases: Bases, route: Route, inherited: list[dict[str, Element]]
    ) -> None:
        own = addressing_in(element)
        name, addressing = addressing_of([own, *inherited])
        for source in addressing.elements:
            if name_of(source) != name or source in own.values():
                continue
            if any(self._mended(*reference, bases, route) for reference in references(source)):
                own[name] = adopt(element, own.get(name), source)
        for source in own.values():
            for holder, attribute in references(source):
                if url := self._mended(holder, attribute, bases, route):
                    holder.set(attribute, url)


def references(addressing: Element) -> Iterator[tuple[Element, str]]:
    for holder in (addressing, *(one for name in _HOLD_URLS for one in children(addressing, name))):
        yield from (
            (holder, name) for name in _URL_ATTRIBUTES if holder.get(name) not in (None, "true", "false")
        )


def adopt(representation: Element, own: Element | None, inherited: Element) -> Element:
    """Gives a Representation its own copy of what it inherits, to be changed for it alone."""
    if own is None:
        return insert(representation, deepcopy(inherited))
    for name, value in inherited.items():
        if name not in own.attrib:
            own.set(name, value)
    for name in _HOLD_URLS:
        if child(own, name) is None:
            for one in children(inherited, name):
                own.insert(len(own) if name == "SegmentURL" else 0, deepcopy(one))
    return own
