"""Opens titles before anyone watches them, and keeps them open until they are measured."""

import asyncio
import itertools
import logging
import time
from dataclasses import dataclass, field, replace
from typing import Literal

from steadycast.errors import SteadycastError
from steadycast.formats.hls.hls_format import HLS
from steadycast.formats.hls.multivariant import is_multivariant
from steadycast.formats.limits import MAX_MANIFEST_BYTES
from steadycast.formats.locators import Locator
from steadycast.formats.registry import format_of
from steadycast.formats.treatment import Treatment, Verdict
from steadycast.formats.urls import sendable
from steadycast.quality.background.backlog import Progress
from steadycast.quality.background.catalog import Catalog
from steadycast.server.http.headers import nobody
from steadycast.server.origin.client import OriginClient
from steadycast.server.titles.identity import marked_key
from steadycast.server.titles.ladder import Ladder
from steadycast.server.titles.library import Holder, Library
from steadycast.server.titles.privacy import Authority
from steadycast.server.titles.versions import Document, Entry

_log = logging.getLogger(__name__)

_OPEN_AT_ONCE = 4  # manifests; the rest wait, so that they take no room from viewers' titles
_MOST_WAITING = 1000
_KEPT_ENDED = 1000
_LOOK_S = 0.5


class TooManyError(SteadycastError):
    """The queue is full."""


@dataclass(eq=False)
class Warming:
    id: int
    manifest: str  # its URL, without tokens
    sets: dict[str, Progress] = field(default_factory=dict)  # the video sets, by key
    error: str = ""  # why the manifest could not be opened
    ended: bool = False

    @property
    def state(self) -> Literal["waiting", "measuring", "done", "failed"]:
        if not self.ended:
            return "measuring" if self.sets else "waiting"
        return "failed" if self.error or any(one.obstacle for one in self.sets.values()) else "done"


class Warmer:
    def __init__(self, library: Library, upstream: OriginClient, catalog: Catalog) -> None:
        self.warmings: dict[int, Warming] = {}  # oldest first
        self._library = library
        self._upstream = upstream
        self._catalog = catalog
        self._ids = itertools.count(1)
        self._running: dict[str, tuple[Warming, asyncio.Task[None]]] = {}  # by URL
        self._room = asyncio.Semaphore(_OPEN_AT_ONCE)

    def start(self, manifest: str) -> Warming:
        """Takes a path as a player would ask for it, or a URL on an origin. Raises SteadycastError."""
        origins, manifest = self._upstream.origins, sendable(manifest.partition("#")[0])
        place = origins.place(origins.urls[0] + manifest if manifest.startswith("/") else manifest)
        if place is None:
            raise SteadycastError(
                f"the manifest must be a path that begins with /, or a URL under {', '.join(origins.urls)}"
            )
        if (url := origins.url(place)) not in self._running:
            if len(self._running) >= _MOST_WAITING:
                raise TooManyError(f"{_MOST_WAITING} manifests are waiting already; try again later")
            for old in [one for one in self.warmings.values() if one.ended][:-_KEPT_ENDED]:
                del self.warmings[old.id]
            warming = Warming(next(self._ids), self._upstream.signatures.identity(url))
            self.warmings[warming.id] = warming
            self._running[url] = warming, asyncio.create_task(self._run(warming, url))
        return self._running[url][0]

    async def close(self) -> None:
        tasks = [task for _, task in self._running.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _run(self, warming: Warming, url: str) -> None:
        try:
            async with self._room:
                await self._keep(warming, await self._open(warming, url))
        except SteadycastError as error:
            warming.error = str(error)
        except Exception:
            _log.exception("%s: warming failed unexpectedly", warming.manifest)
            warming.error = "warming failed unexpectedly; see the proxy's log"
        finally:
            warming.ended = True
            del self._running[url]

    async def _open(self, warming: Warming, url: str) -> dict[str, Ladder]:
        """By set, the ladders that have a title. For the other video sets, `warming` is told why not."""
        asker = self._upstream.operator or nobody()
        with await self._upstream.open(Locator(url), asker) as reader:
            answer, data = reader.answer, await reader.read_all(MAX_MANIFEST_BYTES)
        authority = Authority.given(self._upstream, asker, answer)
        document = await self._document(data, authority)
        entries = [entry for entry in document.entries if entry.media_set.kind == "video"]
        if not entries:
            raise SteadycastError("the manifest has no video")
        ladders = await self._library.open(document, entries, authority, True, Holder())
        if probing := [ladder.probing for ladder in ladders.values() if ladder.probing]:
            await asyncio.wait(probing)
        opened = {}
        for entry in entries:
            if (ladder := ladders.get(entry.key)) and ladder.title:
                opened[entry.media_set.key] = ladder
            elif entry.key and not ladder:
                warming.sets[entry.media_set.key] = Progress(0, 0, True, "limits.titles is reached")
            else:
                warming.sets[entry.media_set.key] = Progress(0, 0, True, (ladder or entry).verdict.reason)
        return opened

    async def _document(self, data: bytes, authority: Authority) -> Document:
        library = self._library
        if format_of(data) is not HLS:
            document = await library.documents.read(data, authority.mpd_url)
            return await library.documents.whole(document, authority, library.tally)
        if not is_multivariant(data):
            raise SteadycastError(
                "it is a media playlist, which has one rung; give the multivariant playlist"
            )
        listing = await library.documents.listing(data, authority.mpd_url)
        document = (await library.playlists.join(listing, authority)).document
        return replace(document, entries=tuple(map(_without_keys, document.entries)))

    async def _keep(self, warming: Warming, ladders: dict[str, Ladder]) -> None:
        titles = {key: ladder.title.curves for key, ladder in ladders.items() if ladder.title}
        for curves in titles.values():
            self._catalog.warm(curves)
        while titles:
            for key, curves in list(titles.items()):
                ladders[key].used_s = time.monotonic()
                warming.sets[key] = self._catalog.progress(curves)
                if warming.sets[key].ended:
                    del titles[key]
            await asyncio.sleep(_LOOK_S if titles else 0)


def _without_keys(entry: Entry) -> Entry:
    """Encrypted video cannot be measured, so it is opened unswitched, on a ladder that no viewer shares."""
    if not (entry.key and entry.media_set.encrypted):
        return entry
    verdict = Verdict(Treatment.HINT, "encrypted", "warming fetches no key")
    return replace(entry, key=marked_key(entry.key, "warming"), verdict=verdict)
