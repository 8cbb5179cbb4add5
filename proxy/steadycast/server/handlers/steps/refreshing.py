"""Keeps an HLS viewer's ladders up to date."""

import asyncio
import contextlib
import time
from dataclasses import replace

from steadycast.errors import SteadycastError
from steadycast.formats.hls.playlist_text import without_directives
from steadycast.formats.hls.stretches import ends
from steadycast.formats.limits import MAX_MANIFEST_BYTES
from steadycast.formats.locators import Locator
from steadycast.server.http.headers import Asker
from steadycast.server.http.responder import Responder
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import SharedResponse
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import Ladder
from steadycast.server.titles.library import Library
from steadycast.server.titles.playlist_store import Listing
from steadycast.server.titles.privacy import Authority
from steadycast.server.titles.tokens import with_query
from steadycast.server.viewers.listed import Listed
from steadycast.server.viewers.sessions import Session
from steadycast.server.viewers.tickets import MediaPath

_LOOK_AGAIN_S = 1.0
_APART_SEGMENTS = 5  # live rungs that end further apart than this may have been numbered anew
_REPROBE_S = 10.0


class Lister:
    def __init__(self, upstream: OriginClient, library: Library, tally: Tally) -> None:
        self._upstream = upstream
        self._library = library
        self._tally = tally

    async def listed(self, responder: Responder, session: Session, key: str, path: MediaPath) -> Listed:
        """What the viewer follows. Its `listing` is None if the multivariant playlist cannot be had."""
        if session.listed is None or session.listed.key != key:
            session.listed = Listed(key)
        listed = session.listed
        if listed.listing is None:
            listed.listing = await self._library.playlists.known(key)
        if listed.listing is None and responder.began_s - session.reloaded_s > _LOOK_AGAIN_S:
            session.reloaded_s = responder.began_s
            listed.listing = await self._from_origin(responder.asker, session, path)
        return listed

    def authority(
        self,
        asker: Asker,
        session: Session,
        listing: Listing,
        path: MediaPath,
        answer: SharedResponse | None = None,
    ) -> Authority:
        """As when the viewer got its multivariant playlist, with what the origin's latest `answer` adds."""
        query = without_directives(path.rest).partition("?")[2]
        url = with_query(listing.top.url, session.ticket.mpd.target.partition("?")[2])
        if answer is None:
            return Authority(self._upstream, asker, url, asked_query=query)
        return replace(Authority.given(self._upstream, asker, answer, query), mpd_url=url)

    def refresh(
        self, session: Session, listed: Listed, set_at: int, authority: Authority, hurry: bool = False
    ) -> asyncio.Task[None]:
        """Reads the set's other playlists, and probes what is new in them. One a set at a time."""
        if (task := listed.refreshing.get(set_at)) is None or task.done():
            work = self._refresh(session, listed, set_at, authority, hurry)
            task = listed.refreshing[set_at] = asyncio.create_task(work)
        return task

    async def _refresh(
        self, session: Session, listed: Listed, set_at: int, authority: Authority, hurry: bool
    ) -> None:
        assert listed.listing is not None
        library = self._library
        try:
            joined = await library.playlists.join(
                listed.listing, authority, set_at, live=listed.live, hurry=hurry
            )
            document = joined.document
            listed.live = document.manifest.live
            ladders = await library.open(document, document.entries, authority, False, session.holder)
            session.follow(ladders.values())
            passed = {
                entry.media_set.key for entry in document.entries if entry.verdict.cause == "other_host"
            }
            listed.take(set_at, {ladder.declared.key: ladder for ladder in ladders.values()}, passed)
            for ladder in ladders.values():
                ladder.outdated |= _has_drifted(ladder)
            for entry in document.entries:
                if entry.media_set.problem:
                    url = self._upstream.signatures.identity(document.manifest.url)
                    self._tally.fallback("probe_failed", f"{url}: {entry.media_set.problem}")
        except Exception as error:
            self._tally.fallback("internal_error", "a title's playlists could not be joined", error)

    async def _from_origin(self, asker: Asker, session: Session, path: MediaPath) -> Listing | None:
        origins = self._upstream.origins
        for place in session.mpd_places(path):
            if place.origin < len(origins.urls):
                with contextlib.suppress(SteadycastError):
                    with await self._upstream.open(Locator(origins.url(place)), asker) as reader:
                        data = await reader.read_all(MAX_MANIFEST_BYTES)
                    return await self._library.playlists.listing(data, reader.answer.url)
        return None


def _has_drifted(ladder: Ladder) -> bool:
    if (
        not (ladder.findings.lags and ladder.findings.tracks)
        or time.monotonic() - ladder.probed_s < _REPROBE_S
    ):
        return False
    return max(edges := ends(ladder.findings.media_set)) - min(edges) > _APART_SEGMENTS
