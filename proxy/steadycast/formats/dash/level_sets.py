"""Gives a flat ladder's Representations one bandwidth, tallest first, for video.js: see `Layout.level`.

Other players need the steps: of equal Representations rx-player takes the last. So the one bandwidth is put
where only video.js reads it, on the segment information, whose attributes it lays over a Representation's.
The schema has no such attributes there.
"""

from collections.abc import Mapping, Sequence

from steadycast.formats.dash.document import Element, children
from steadycast.formats.dash.mpd import addressing_in
from steadycast.formats.dash.rerouting import adopt
from steadycast.formats.presentation import MediaSet
from steadycast.formats.showing import LEVEL_WITHIN, Offer, SteeredSet


def level_sets(
    sets: Sequence[MediaSet], elements: Mapping[str, Element], steered: Mapping[str, SteeredSet]
) -> None:
    """All the video that is left or none, since video.js joins a rung's periods by what is changed here."""
    videos = [one for one in sets if one.kind == "video" and elements[one.key].getparent() is not None]
    lowest_bps: dict[int, list[int]] = {}
    for one in videos:
        steering = steered.get(one.key)
        if not (steering and steering.behind and steering.offer is Offer.FLAT) or any(steering.floors):
            return
        lowest_bps.setdefault(one.period_at, []).append(steering.flat_bps(0))
    if any(max(rates) > LEVEL_WITHIN * min(rates) for rates in lowest_bps.values()):
        return
    for one in videos:
        _level(elements[one.key], min(map(min, lowest_bps.values())))


def _level(element: Element, level_bps: int) -> None:
    representations, period = children(element, "Representation"), element.getparent()
    assert period is not None
    shared = addressing_in(element)
    for representation in representations:
        nearest = shared | addressing_in(representation)
        for name, inherited in addressing_in(period).items():  # which the audio has too
            if name not in nearest:
                nearest[name] = adopt(representation, None, inherited)
        for addressing in nearest.values():
            addressing.set("bandwidth", str(level_bps))
            addressing.set("lang", "und")  # without one, it lists ids that are numbers in their own order
    at = element.index(representations[0])
    for representation in sorted(representations, key=lambda one: int(one.attrib["bandwidth"])):
        element.insert(at, representation)
