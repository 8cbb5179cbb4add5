"""The manifests that were read lately: parsed once for all viewers, and shelved for after a restart."""

import asyncio
import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from functools import partial

from steadycast.formats.limits import ManifestError
from steadycast.formats.treatment import Treatment, Verdict
from steadycast.formats.urls import sendable, without_query
from steadycast.server.origin.client import OriginClient
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import Ladder
from steadycast.server.titles.links import read_link, with_linked
from steadycast.server.titles.playlist_store import Listing, Playlists
from steadycast.server.titles.privacy import Authority
from steadycast.server.titles.shelf import Shelf
from steadycast.server.titles.versions import Document, read_document

_DOCUMENTS = 512
_DOCUMENTS_BYTES = 2**25  # of MPD text; what is parsed from it is a few times that
_PASSED = 200
_SHELVE_EVERY_S = 60.0  # a live manifest changes all the time


class Documents:
    def __init__(self, upstream: OriginClient, shelf: Shelf, on_restart: Callable[[str], None]) -> None:
        # The latest video sets that could not be steered at all, by MPD and set. For an MPD that could not
        # be read, the set is "".
        self.passed: dict[tuple[str, str], Verdict] = {}
        self._upstream = upstream
        self._shelf = shelf
        self.playlists = Playlists(upstream, shelf, on_restart)
        self._documents: OrderedDict[Hashable, tuple[int, asyncio.Future[Document | str]]] = OrderedDict()
        self._documents_bytes = 0

    async def read(self, data: bytes, url: str) -> Document:
        """Raises ManifestError. The URL's query plays no part in what an MPD means, and is left out."""
        url = without_query(url)
        digest = hashlib.sha256(data) if len(data) < 2**18 else await asyncio.to_thread(hashlib.sha256, data)
        key = url, digest.digest()
        if key not in self._documents:
            self._documents[key] = len(data), asyncio.ensure_future(asyncio.to_thread(self._parse, data, url))
            self._documents_bytes += len(data)
            while len(self._documents) > _DOCUMENTS or self._documents_bytes > max(
                _DOCUMENTS_BYTES, len(data)
            ):
                self._documents_bytes -= self._documents.popitem(last=False)[1][0]
        self._documents.move_to_end(key)
        document = await asyncio.shield(self._documents[key][1])
        if isinstance(document, str):
            self._note_passed(url, "", Verdict(Treatment.PASS, "bad_mpd", document))
            raise ManifestError(document)
        self.note_passed(document)
        return document

    async def listing(self, data: bytes, url: str) -> Listing:
        """The same for an HLS multivariant playlist."""
        try:
            return await self.playlists.listing(data, url)
        except ManifestError as error:
            self._note_passed(url, "", Verdict(Treatment.PASS, "bad_mpd", str(error)))
            raise

    def note_passed(self, document: Document) -> None:
        for entry in document.entries:
            if not entry.key and entry.media_set.kind == "video":
                self._note_passed(document.manifest.url, entry.media_set.key, entry.verdict)

    async def whole(self, document: Document, authority: Authority, tally: Tally) -> Document:
        """With its remote elements in place, as far as they can be had. The rest are left to the player."""
        if not document.manifest.links:
            return document
        url, name = document.manifest.url, self._upstream.signatures.identity(document.manifest.url)

        def note(problem: str) -> None:
            tally.fallback("remote_element", f"{name}: a remote element plays unsteered: {problem}")

        read = partial(read_link, authority)
        data = await with_linked(document.format, document.data, document.manifest, read, note)
        try:
            return document if data is document.data else await self.read(data, url)
        except ManifestError as error:
            note(str(error))
            return document

    def _note_passed(self, url: str, set_key: str, verdict: Verdict) -> None:
        url = self._upstream.signatures.identity(url)
        self.passed.pop((url, set_key), None)
        self.passed[url, set_key] = verdict
        if len(self.passed) > _PASSED:
            del self.passed[next(iter(self.passed))]

    def _parse(self, data: bytes, url: str) -> Document | str:
        try:
            return read_document(data, url, self._upstream.origins.reachable)
        except ManifestError as error:
            return str(error)

    async def shelved(self, key: str) -> Document | None:
        """The manifest that a ladder was made from. Raises ManifestError."""
        name, _, url = (await self._shelf.get(f"ladder {key}") or b"").decode(errors="replace").partition(" ")
        data = await self._shelf.get(f"manifest {name}") if url else None
        return await self.read(data, url) if data else None

    async def shelve(self, document: Document, ladders: Iterable[Ladder], now_s: float) -> None:
        due = [ladder for ladder in ladders if now_s - ladder.shelved_s > _SHELVE_EVERY_S]
        if due and document.data:
            for ladder in due:
                ladder.shelved_s = now_s
            # A live manifest's next version takes the place of this one.
            keys = "".join(entry.key for entry in document.entries).encode()
            name = hashlib.sha256(keys if document.manifest.live else document.data).hexdigest()
            note = f"{name} {sendable(document.manifest.url)}".encode()
            await self._shelf.put(
                {f"manifest {name}": document.data} | {f"ladder {one.key}": note for one in due}
            )
