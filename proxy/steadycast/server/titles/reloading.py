"""Reads a manifest again on a viewer's behalf, when a request for a segment needs it."""

import logging
from collections.abc import Sequence

from steadycast.errors import SteadycastError
from steadycast.formats.limits import MAX_MANIFEST_BYTES, ManifestError
from steadycast.formats.locators import Locator
from steadycast.formats.urls import without_query
from steadycast.server.http.headers import Asker
from steadycast.server.origin.allowed import Place
from steadycast.server.origin.client import OriginClient
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.identity import SET_KEY_CHARACTERS
from steadycast.server.titles.ladder import Ladder
from steadycast.server.titles.library import Holder, Library
from steadycast.server.titles.privacy import Authority
from steadycast.server.titles.versions import Document


class Reloader:
    def __init__(self, upstream: OriginClient, library: Library, tally: Tally) -> None:
        self._upstream = upstream
        self._library = library
        self._tally = tally

    async def reload(
        self, places: Sequence[Place], asker: Asker, ladder_key: str, holder: Holder, asked_query: str
    ) -> Ladder | None:
        """A viewer's ladder, after a restart or a long pause; or a live one, brought up to date.

        Its player does not need the MPD any more, and the origin may well refuse it by now. Then the copy on
        the shelf serves. That grants nothing: media is still fetched with what the player sends.
        """
        found = None
        for place in places:
            found = found or await self._from_origin(place, asker, asked_query)
        known = self._library.ladders.get(ladder_key)
        if found is None and (known is None or not known.findings.tracks):
            found = await self._from_shelf(ladder_key, asker, asked_query)
        if found is None:
            return None
        document, authority = found
        entries = [
            entry for entry in document.entries if entry.key.startswith(ladder_key[:SET_KEY_CHARACTERS])
        ]
        ladders = await self._library.open(document, entries, authority, False, holder)
        return next(iter(ladders.values()), None)

    async def _from_origin(self, place: Place, asker: Asker, query: str) -> tuple[Document, Authority] | None:
        upstream = self._upstream
        if place.origin >= len(upstream.origins.urls):
            return None
        try:
            with await upstream.open(Locator(url := upstream.origins.url(place)), asker) as reader:
                answer = reader.answer
                data = await reader.read_all(MAX_MANIFEST_BYTES)
            document = await self._library.documents.read(data, answer.url)
        except SteadycastError as error:
            self._tally.say(
                logging.INFO, f"{upstream.signatures.identity(url)} could not be read again: {error}"
            )
            return None
        authority = Authority.given(upstream, asker, answer, query)
        return await self._library.documents.whole(document, authority, self._tally), authority

    async def _from_shelf(self, key: str, asker: Asker, query: str) -> tuple[Document, Authority] | None:
        try:
            document = await self._library.documents.shelved(key)
        except ManifestError:  # another release wrote it
            return None
        if document is None:
            return None
        url = without_query(document.manifest.url)
        return document, Authority(self._upstream, asker, url, asked_query=query)
