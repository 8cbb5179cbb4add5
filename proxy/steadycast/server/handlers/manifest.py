"""Answers requests that may be for a manifest. One is rewritten for its viewer, and the rest is relayed."""

import asyncio
import gzip
import re

from steadycast.formats.cmcd import parse_cmcd
from steadycast.formats.hls.hls_format import HLS
from steadycast.formats.hls.multivariant import is_multivariant
from steadycast.formats.hls.playlist_text import without_directives
from steadycast.formats.limits import ManifestError
from steadycast.formats.registry import format_of, is_manifest_name
from steadycast.formats.treatment import Treatment
from steadycast.server.handlers.own_urls import OwnUrls
from steadycast.server.handlers.passthrough import PassthroughHandler
from steadycast.server.handlers.playlist_answers import PlaylistAnswers
from steadycast.server.handlers.sniffing import read_whole, sniff
from steadycast.server.handlers.steps.refreshing import Lister
from steadycast.server.handlers.viewer_manifest import Plan, ViewerManifests
from steadycast.server.http.cors import Cors
from steadycast.server.http.headers import OF_THE_BODY, returned
from steadycast.server.http.refusal import RefusedError
from steadycast.server.http.responder import Responder
from steadycast.server.origin.allowed import Place
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.freshness import is_media_name
from steadycast.server.origin.shared_response import OriginError, SharedResponse
from steadycast.server.settings import Settings
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.library import Holder, Library
from steadycast.server.titles.privacy import Authority
from steadycast.server.titles.versions import Document
from steadycast.server.viewers.audience import Audience
from steadycast.server.viewers.returning import Fingerprint
from steadycast.server.viewers.sessions import Session, Sessions
from steadycast.server.viewers.tickets import NO_TICKET, MediaPath, Role, Wishes, read_wishes

_GZIP_FROM_BYTES = 2048
_THREAD_FROM_BYTES = 2**16
_ACCEPTS_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))", re.IGNORECASE)
_LINES = "Cache-Control: no-store\r\nVary: Accept-Encoding\r\n"


class ManifestHandler:
    def __init__(
        self,
        settings: Settings,
        upstream: OriginClient,
        library: Library,
        sessions: Sessions,
        audience: Audience,
        passthrough: PassthroughHandler,
        lister: Lister,
        cors: Cors,
        tally: Tally,
    ) -> None:
        self._settings = settings
        self._upstream = upstream
        self._library = library
        self._sessions = sessions
        self._audience = audience
        self._passthrough = passthrough
        self._cors = cors
        self._tally = tally
        self._viewer_manifests = ViewerManifests(settings, upstream.origins, upstream.signatures, tally)
        self._urls = OwnUrls(settings, upstream.origins, library.shelf)
        self._playlists = PlaylistAnswers(upstream, library, lister, self._viewer_manifests, self._urls)

    async def serve(self, responder: Responder, place: Place, session: Session | None = None) -> None:
        """`session` is given when a live player refreshes at the Location that it was told."""
        path, _, query = place.target.partition("?")
        wishes, left = Wishes(), query
        if query and session is None:
            wishes, left = read_wishes(query, self._settings.groups.by == "url")
        ours = "&".join(parameter for parameter in query.split("&") if parameter not in left.split("&"))
        if ours:
            bare = Place(place.origin, f"{path}?{left}" if left else path)
            if await self._try(responder, bare, wishes, session, ours):
                return
        await self._try(responder, place, wishes, session, "")  # those parameters were the origin's after all

    async def serve_playlist(self, responder: Responder, session: Session, path: MediaPath) -> None:
        """One that a viewer's multivariant playlist names. It is fetched whole: a delta could not be read."""
        path = path._replace(rest=without_directives(path.rest, "_HLS_skip"))
        await self._try(
            responder, self._upstream.origins.numbered(path.number, path.rest), Wishes(), session, "", path
        )

    async def _try(
        self,
        responder: Responder,
        place: Place,
        wishes: Wishes,
        session: Session | None,
        ours: str,
        path: MediaPath | None = None,
    ) -> bool:
        url = self._upstream.origins.url(place)
        compress = (
            "Accept-Encoding" in responder.headers and _accepts_gzip(responder) and not is_media_name(url)
        )
        whole = (session is not None and path is None) or is_manifest_name(url)
        with await self._passthrough.open(responder, url, compress, whole) as reader:
            answer = reader.answer
            read, found = await sniff(reader) if answer.status == 200 else ([], False)
            if not found:
                if ours and "Location" not in answer.headers:
                    return False
                ticket, role = session.text if session else NO_TICKET, path.role if path else Role.MANIFEST
                await self._passthrough.send(
                    responder, reader, read=read, ticket=ticket, role=role, wishes=ours
                )
                return True
            if wishes.mistake:
                await responder.refuse(400, wishes.mistake, self._cors.response(responder.headers))
                return True
            try:
                data = await read_whole(reader, read)
                if session and path:
                    body, lines = await self._playlists.media(responder, data, answer, session, path), ""
                else:
                    body, summary = await self._first(responder, data, answer, place, wishes, session)
                    lines = f"Steadycast-Treatment: {summary}\r\n"
            except (OriginError, RefusedError, ConnectionError):
                raise
            except Exception as error:
                expected = isinstance(error, ManifestError)
                cause = "bad_mpd" if expected else "internal_error"
                message = f"{self._upstream.signatures.identity(url)} is passed through unchanged: {error}"
                self._tally.fallback(cause, message, None if expected else error)
                body, lines = None, f"Steadycast-Treatment: pass;cause={cause}\r\n"
            if body is None:
                await self._passthrough.send(responder, reader, read=read, lines=lines)
                return True
        lines += f"Content-Type: {format_of(data).content_type}\r\n{_LINES}"
        lines += returned(answer.headers, OF_THE_BODY) + self._upstream.cookies(answer, responder.asker)
        if compress and len(body) >= _GZIP_FROM_BYTES:
            small = len(body) < _THREAD_FROM_BYTES
            body = gzip.compress(body, 3) if small else await asyncio.to_thread(gzip.compress, body, 3)
            lines += "Content-Encoding: gzip\r\n"
        await responder.send(
            "manifest", 200, lines + self._cors.response(responder.headers, answer.headers), [body]
        )
        return True

    async def _first(
        self,
        responder: Responder,
        data: bytes,
        answer: SharedResponse,
        place: Place,
        wishes: Wishes,
        session: Session | None,
    ) -> tuple[bytes | None, str]:
        """A manifest that a player starts from, and the treatments of its video."""
        if format_of(data) is not HLS:
            document = await self._library.documents.read(data, self._upstream.origins.url(place))
            body, plan = await self._present(responder, document, answer, place, wishes, session)
            return body, plan.summary
        if not is_multivariant(data):
            return await self._playlists.lone(responder, data, answer.url, place), "pass;cause=one_rung"
        asker, address = responder.asker, self._audience.address(responder.asker)
        treatment = self._audience.treatment(
            wishes, asker, address, self._audience.group(address, wishes.group)
        )
        ticket = self._audience.ticket(asker, place, treatment, wishes)
        return await self._playlists.multivariant(
            responder, data, answer, ticket, self._turned_away(treatment)
        )

    def _turned_away(self, treatment: Treatment) -> bool:
        if not self._sessions.full or treatment is Treatment.PASS:
            return False
        message = f"new viewers play unsteered: {self._sessions.limit} are playing (limits.viewers)"
        self._tally.fallback("viewer_limit", message)
        return True

    async def _present(
        self,
        responder: Responder,
        document: Document,
        answer: SharedResponse,
        place: Place,
        wishes: Wishes,
        session: Session | None,
    ) -> tuple[bytes | None, Plan]:
        asker, manifest, now_s = responder.asker, document.manifest, responder.began_s
        address = self._audience.address(asker)
        fingerprint = None
        if session is None and manifest.live:
            if self._audience.seating:
                self._audience.seating.expect_refreshes(responder, address)
            fingerprint = self._fingerprint(responder, place, wishes)
            session = self._sessions.returning(fingerprint, manifest.update_period_s, now_s)
        group = self._audience.group(address, wishes.group)
        treatment = self._audience.treatment(wishes, asker, address, group)
        ticket = session.ticket if session else self._audience.ticket(asker, place, treatment, wishes)
        if session is None and self._turned_away(treatment):
            ladders, refusal = {}, "viewer_limit"
        else:
            authority = Authority.given(self._upstream, asker, answer)
            if ticket.treatment is not Treatment.PASS:
                document = await self._library.documents.whole(document, authority, self._tally)
            entries = () if ticket.treatment is Treatment.PASS else document.entries
            holder = session.holder if session else Holder()
            ladders = await self._library.open(document, entries, authority, session is None, holder)
            refusal = "title_limit"
        plan = self._viewer_manifests.plan(
            document, ladders, ticket, session.treatments if session else {}, refusal
        )
        root = self._urls.root(responder)
        text = session.text if session else await self._urls.ticket_text(ticket, root)
        if session is None and manifest.live and plan.steers:
            session = self._sessions.open(text, ticket, address, group, now_s)
        if session is not None:
            session.treatments, session.refreshed_s, session.seen_s = plan.treatments, now_s, now_s
            session.refreshed_at = place
            session.follow(ladders.values())
            self._sessions.set_fingerprint(session, fingerprint)
        return await self._viewer_manifests.write(document, plan, ticket, text, place, root), plan

    def _fingerprint(self, responder: Responder, place: Place, wishes: Wishes) -> Fingerprint:
        asker, signatures = responder.asker, self._upstream.signatures
        url = self._upstream.origins.url(place)
        session_id = parse_cmcd(responder.cmcd()).session_id
        tokens = hash((url, asker.headers.get("Authorization"), asker.headers.get("Cookie")))
        lasting = (
            self._audience.address(asker),
            asker.user_agent,
            session_id,
            signatures.unsigned(url),
            wishes,
        )
        connection = (
            None
            if asker.trusted
            else responder.request.transport and responder.request.transport.get_extra_info("peername")
        )
        return Fingerprint(
            hash(lasting), tokens, connection, bool(session_id), asker.user_agent.startswith("Mozilla/")
        )


def _accepts_gzip(responder: Responder) -> bool:
    return bool(_ACCEPTS_GZIP.search(responder.headers["Accept-Encoding"]))
