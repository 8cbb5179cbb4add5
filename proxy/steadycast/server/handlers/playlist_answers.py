"""What a request for an HLS playlist is answered with."""

import asyncio
from dataclasses import replace

from steadycast.formats.hls.playlist_text import without_directives
from steadycast.formats.treatment import Treatment
from steadycast.server.handlers.own_urls import OwnUrls
from steadycast.server.handlers.steps.refreshing import Lister
from steadycast.server.handlers.viewer_manifest import ViewerManifests, needs_level
from steadycast.server.handlers.viewer_playlists import ViewerPlaylists
from steadycast.server.http.responder import Responder
from steadycast.server.origin.allowed import Place
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import SharedResponse
from steadycast.server.titles.library import Holder, Library
from steadycast.server.titles.privacy import Authority
from steadycast.server.viewers.playlist_roles import PlaylistRole
from steadycast.server.viewers.sessions import Session
from steadycast.server.viewers.tickets import MediaPath, Ticket


class PlaylistAnswers:
    def __init__(
        self,
        upstream: OriginClient,
        library: Library,
        lister: Lister,
        planner: ViewerManifests,
        urls: OwnUrls,
    ) -> None:
        self._upstream = upstream
        self._library = library
        self._lister = lister
        self._planner = planner
        self._urls = urls
        self._writer = ViewerPlaylists(upstream.origins)

    async def multivariant(
        self, responder: Responder, data: bytes, answer: SharedResponse, ticket: Ticket, turned_away: bool
    ) -> tuple[bytes | None, str]:
        """The playlist, or None if the origin's will do; and the treatments. Raises ManifestError."""
        library, root = self._library, self._urls.root(responder)
        listing = await library.documents.listing(data, answer.url)
        authority = Authority.given(self._upstream, responder.asker, answer)
        steered = not turned_away and ticket.treatment is not Treatment.PASS
        joined = await library.playlists.join(listing, authority, fetch=steered)
        document = joined.document
        library.documents.note_passed(document)
        ladders = await library.open(document, document.entries if steered else (), authority, True, Holder())
        plan = self._planner.plan(
            document, ladders, ticket, {}, "viewer_limit" if turned_away else "title_limit"
        )
        if ticket.treatment is Treatment.SWITCH and not any(
            shown.behind for shown in plan.treatments.values()
        ):
            ticket = replace(ticket, treatment=Treatment.HINT)  # it stays so, whatever is probed later
        text = ""
        if plan.steers:
            text = await self._urls.ticket_text(ticket, root)
            await library.playlists.shelve(listing, responder.began_s)
        level = needs_level(responder.asker, document.manifest)
        return await self._writer.multivariant(listing, joined, plan, ticket, text, root, level), plan.summary

    async def lone(self, responder: Responder, data: bytes, url: str, place: Place) -> bytes | None:
        """A media playlist that no multivariant playlist led to. Raises ManifestError."""
        version = await self._library.playlists.version(data, url, None)
        self._library.playlists.watch(without_directives(url), responder.asker, version.playlist, None)
        return await self._writer.lone(version, place, self._urls.root(responder))

    async def media(
        self, responder: Responder, data: bytes, answer: SharedResponse, session: Session, path: MediaPath
    ) -> bytes | None:
        """Raises ManifestError. A live one is answered at once, while the other rungs' are read."""
        role, url = PlaylistRole.parse(path.role), without_directives(answer.url)
        listed = await self._lister.listed(responder, session, role.key, path)
        version = await self._library.playlists.version(data, url, listed.listing)
        self._library.playlists.watch(url, responder.asker, version.playlist, listed.listing)
        if (
            (listing := listed.listing)
            and role.set_at is not None
            and role.set_at < len(listing.top.variants)
        ):
            authority = self._lister.authority(responder.asker, session, listing, path, answer)
            self._library.playlists.saw(url, version, listing.top.sets[role.set_at], authority)
            listed.note_signed(version.signed)
            listed.parts = role.number, version.playlist.parts
            refreshing = self._lister.refresh(session, listed, role.set_at, authority)
            if version.playlist.range_lines and version.playlist.ended:  # how they are shown depends on it
                await asyncio.shield(refreshing)
        place = self._upstream.origins.numbered(path.number, path.rest)
        return await self._writer.media(version, role, session, listed, place, self._urls.root(responder))
