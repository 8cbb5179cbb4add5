"""DASH behind the `Format` interface."""

from collections.abc import Sequence
from html import escape

from steadycast.formats.dash.cues import with_cues
from steadycast.formats.dash.document import looks_like_mpd
from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.dash.rewrite import rewrite_mpd
from steadycast.formats.dash.sidx import with_index
from steadycast.formats.dash.xlink import with_links
from steadycast.formats.locators import Locator
from steadycast.formats.presentation import Representation
from steadycast.formats.treatment import WEBM


class DashFormat:
    content_type = "application/dash+xml"
    suffix = ".mpd"
    empty_edits = True

    recognises = staticmethod(looks_like_mpd)
    read = staticmethod(parse_mpd)
    rewrite = staticmethod(rewrite_mpd)
    with_links = staticmethod(with_links)

    def documents_of(self, rung: Representation) -> tuple[Locator, ...]:
        if rung.segments is not None or rung.index is None:
            return ()
        return (rung.init, rung.index) if rung.mime_type == WEBM and rung.init else (rung.index,)

    def with_segments(self, rung: Representation, documents: Sequence[bytes]) -> Representation:
        return (
            with_cues(rung, *documents)
            if rung.mime_type == WEBM and rung.init
            else with_index(rung, *documents)
        )

    def escape(self, text: str) -> bytes:
        return escape(text, quote=False).replace('"', "&quot;").encode()
