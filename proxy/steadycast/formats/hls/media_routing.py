"""Writes the media playlist that a viewer gets. Only its URLs change, and with them any byte ranges."""

from collections.abc import Callable
from dataclasses import dataclass

from steadycast.formats.hls.media_playlist import MediaPlaylist
from steadycast.formats.hls.playlist_text import join_lines, with_attribute
from steadycast.formats.hls.references import Leads, Reference, point
from steadycast.formats.showing import INIT_NAME, SEGMENT_SUFFIX, TS_SUFFIX, Route


@dataclass(frozen=True)
class Routes:
    own_url: str  # at which the player asked for the playlist
    other: Route
    playlist: Route
    media: Callable[[int], Route]  # by stretch
    parts: Callable[[int], Route]
    # By stretch, where byte ranges are switched: the folder in which the proxy offers them as files.
    folder: Callable[[int], str] | None = None
    inits: Callable[[int], Route] | None = None  # by stretch, if not as `media`


def rewrite_media(playlist: MediaPlaylist, routes: Routes) -> bytes | None:
    """None if the origin's will do."""
    lines = list(playlist.lines)
    for reference in playlist.references:
        if reference.leads is Leads.MEDIA and routes.folder and (name := _file_name(playlist, reference)):
            url = routes.folder(reference.stretch) + name
            if reference.attribute:
                lines[reference.line] = with_attribute(lines[reference.line], "BYTERANGE", None)
        else:
            url = _route(reference, routes)(reference.url) or reference.url
        point(lines, reference, url, routes.own_url, relative=True)
    for at in playlist.range_lines if routes.folder else ():
        lines[at] = ""
    return None if lines == playlist.lines else join_lines(lines)


def _route(reference: Reference, routes: Routes) -> Route:
    if reference.leads is Leads.MEDIA:
        return ((reference.position is None and routes.inits) or routes.media)(reference.stretch)
    if reference.leads is Leads.PART:
        return routes.parts(reference.stretch)
    return routes.playlist if reference.leads is Leads.PLAYLIST else routes.other


def _file_name(playlist: MediaPlaylist, reference: Reference) -> str:
    """Empty for what is neither a segment nor its init segment."""
    if (stretch := playlist.stretches.get(reference.stretch)) is None:
        return ""
    if reference.position is None:
        is_map = playlist.lines[reference.line].lstrip().startswith("#EXT-X-MAP")
        return INIT_NAME if is_map and stretch.init and stretch.init.url == reference.url else ""
    suffix = SEGMENT_SUFFIX if stretch.init else TS_SUFFIX
    return f"{stretch.segments.timeline.start(reference.position)}{suffix}"
