"""Reads a manifest again on a viewer's behalf, when a request for a segment needs it."""

import logging

from steadycast.errors import SteadycastError
from steadycast.formats.limits import MAX_MANIFEST_BYTES
from steadycast.formats.locators import Locator
from steadycast.formats.urls import without_query
from steadycast.server.http.headers import Asker
from steadycast.server.origin.allowed import Place
from steadycast.server.origin.client import OriginClient
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.identity import SET_KEY_CHARACTERS
from steadycast.server.titles.ladder import Ladder
from steadycast.server.titles.library import Library
from steadycast.server.titles.privacy import is_private


class Reloader:
    def __init__(self, upstream: OriginClient, library: Library, tally: Tally) -> None:
        self._upstream = upstream
        self._library = library
        self._tally = tally

    async def reload(self, place: Place, asker: Asker, ladder_key: str) -> Ladder | None:
        """A viewer's ladder, after a restart or a long pause; or a live one, brought up to date."""
        if place.origin >= len(self._upstream.origins.urls):
            return None
        try:
            with await self._upstream.open(Locator(self._upstream.origins.url(place)), asker) as reader:
                answer = reader.answer
                document = await self._library.document(await reader.read_all(MAX_MANIFEST_BYTES), answer.url)
        except SteadycastError as error:
            self._tally.say(
                logging.WARNING, f"{without_query(place.target)} could not be read again: {error}"
            )
            return None
        entries = [
            entry for entry in document.entries if entry.key.startswith(ladder_key[:SET_KEY_CHARACTERS])
        ]
        ladders = await self._library.open(
            document, entries, answer.url, asker, is_private(asker, answer), False
        )
        return next(iter(ladders.values()), None)
