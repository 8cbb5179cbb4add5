"""The URLs in a playlist: finding them, and pointing them elsewhere."""

import re
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from steadycast.formats.hls.playlist_text import BLANK, Scope, attributes, with_attribute
from steadycast.formats.urls import resolve, sendable, split


class Leads(Enum):
    """What a reference leads to."""

    PLAYLIST = auto()
    MEDIA = auto()  # a segment or an init segment
    PART = auto()
    OTHER = auto()  # such as a key


_ATTRIBUTES: Mapping[str, tuple[Leads, tuple[str, ...]]] = {
    "#EXT-X-MEDIA": (Leads.PLAYLIST, ("URI",)),
    "#EXT-X-I-FRAME-STREAM-INF": (Leads.PLAYLIST, ("URI",)),
    "#EXT-X-IMAGE-STREAM-INF": (Leads.PLAYLIST, ("URI",)),
    "#EXT-X-RENDITION-REPORT": (Leads.PLAYLIST, ("URI",)),
    "#EXT-X-MAP": (Leads.MEDIA, ("URI",)),
    "#EXT-X-PART": (Leads.PART, ("URI",)),
    "#EXT-X-PRELOAD-HINT": (Leads.PART, ("URI",)),
    "#EXT-X-KEY": (Leads.OTHER, ("URI",)),
    "#EXT-X-SESSION-KEY": (Leads.OTHER, ("URI",)),
    "#EXT-X-SESSION-DATA": (Leads.OTHER, ("URI",)),
    "#EXT-X-CONTENT-STEERING": (Leads.OTHER, ("SERVER-URI",)),
    "#EXT-X-DATERANGE": (Leads.OTHER, ("X-ASSET-URI", "X-ASSET-LIST")),
}
_ODD_PATH = re.compile(r"//|/\.|\\|/%2e", re.IGNORECASE)  # players count the steps of these differently


class Reference(NamedTuple):
    line: int
    attribute: str  # empty where the line is the URI
    written: str  # with its variables filled in
    url: str
    leads: Leads
    stretch: int = 0
    position: int | None = None  # a whole segment's, in its stretch


def references_in(line: int, name: str, value: str, scope: Scope, stretch: int = 0) -> list[Reference]:
    """Those among a tag's attributes."""
    if name not in _ATTRIBUTES:
        return []
    (leads, names), said = _ATTRIBUTES[name], attributes(value)
    leads = Leads.MEDIA if leads is Leads.PART and said.get("TYPE") == "MAP" else leads
    return [
        Reference(line, one, scope.fill(said[one]), scope.url(said[one]), leads, stretch)
        for one in names
        if said.get(one)
    ]


def point(lines: list[str], reference: Reference, url: str, own_url: str, relative: bool = False) -> None:
    """Makes it lead to `url`, for a player that has the playlist from `own_url`, unless it does already."""
    if resolve(own_url, reference.written) == url:
        return
    # A variable taken from a query may hold anything, and must not end the string or the line.
    text = sendable(_relative(own_url, url) if relative else url).replace('"', "%22").replace("{$", "%7B$")
    line = lines[reference.line]
    if reference.attribute:
        lines[reference.line] = with_attribute(line, reference.attribute, text)
    else:
        lines[reference.line] = line.replace(line.strip(BLANK), text, 1)


def _relative(base: str, url: str) -> str:
    """The same URL from beside `base`, which spares every line of a long playlist the viewer's ticket."""
    (*server, base_path, _), (*its_server, path, query) = split(base), split(url)
    if server != its_server or _ODD_PATH.search(base_path) or _ODD_PATH.search(path):
        return url
    folders, steps = base_path.split("/")[:-1], path.split("/")
    shared = 0
    while shared < min(len(folders), len(steps) - 1) and folders[shared] == steps[shared]:
        shared += 1
    return ("../" * (len(folders) - shared) or "./") + "/".join(steps[shared:]) + query
