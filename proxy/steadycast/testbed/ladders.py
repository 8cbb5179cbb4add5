"""Reads the rungs that the built-in viewer may play, from an MPD or from HLS playlists."""

from collections.abc import Awaitable, Callable
from dataclasses import replace

from steadycast.errors import SteadycastError
from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.hls.media_playlist import read_media
from steadycast.formats.hls.multivariant import is_multivariant, read_multivariant
from steadycast.formats.presentation import Manifest, Representation

Fetch = Callable[[str], Awaitable[tuple[bytes, str]]]  # a body, and its URL after redirects


class Rungs:
    """The first video set of a title on demand. As in players, a playlist is fetched when first needed."""

    def __init__(self, data: bytes, url: str, fetch: Fetch) -> None:
        self._url, self._fetch = url, fetch
        self._variables: dict[str, str] | None = None  # None for an MPD
        manifest: Manifest
        if is_multivariant(data):
            manifest = playlist = read_multivariant(data, url)
            self._variables = dict(playlist.variables)
        else:
            manifest = parse_mpd(data, url)
        self._rungs = list(next((one.representations for one in manifest.sets if one.kind == "video"), ()))
        if not self._rungs:
            raise self._unplayable()
        self.bitrates_bps = [one.bandwidth_bps for one in self._rungs]

    async def open(self, rung: int) -> Representation:
        """It has a known number of segments."""
        one = self._rungs[rung]
        if self._variables is not None and one.index and not one.segments:
            playlist = read_media(*await self._fetch(one.index.url), self._variables)
            if playlist.ended and len(playlist.stretches) == 1:
                (stretch,) = playlist.stretches.values()
                one = self._rungs[rung] = replace(one, init=stretch.init, segments=stretch.segments)
        if not one.segments or one.segments.count is None:
            raise self._unplayable()
        return one

    def _unplayable(self) -> SteadycastError:
        if self._variables is None:
            return SteadycastError(f"{self._url}: the built-in viewer needs a static MPD with video segments")
        return SteadycastError(
            f"{self._url}: the built-in viewer needs video playlists that have ended, with no discontinuity"
        )
