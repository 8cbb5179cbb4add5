"""The HTTP side of requests that may be for a manifest. What is not one is relayed."""

import asyncio
import gzip
import re

from steadycast.formats.hls.hls_format import HLS
from steadycast.formats.hls.multivariant import is_multivariant
from steadycast.formats.hls.playlist_text import without_directives
from steadycast.formats.limits import ManifestError
from steadycast.formats.registry import format_of, is_manifest_name
from steadycast.server.handlers.mpd_answers import MpdAnswers
from steadycast.server.handlers.own_urls import OwnUrls
from steadycast.server.handlers.passthrough import PassthroughHandler
from steadycast.server.handlers.playlist_answers import PlaylistAnswers
from steadycast.server.handlers.sniffing import read_whole, sniff
from steadycast.server.handlers.steps.refreshing import Lister
from steadycast.server.handlers.viewer_manifest import BASES_MARK, KEYS_MARK, ViewerManifests, turned_away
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
from steadycast.server.titles.library import Library
from steadycast.server.viewers.audience import Audience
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
        self._sessions = sessions
        self._audience = audience
        self._passthrough = passthrough
        self._cors = cors
        self._tally = tally
        planner = ViewerManifests(settings, upstream.origins, upstream.signatures, tally)
        urls = OwnUrls(settings, upstream.origins, library.shelf)
        self._mpds = MpdAnswers(upstream, library, sessions, audience, planner, urls)
        self._playlists = PlaylistAnswers(upstream, library, lister, planner, urls)

    async def serve(self, responder: Responder, place: Place, session: Session | None = None) -> None:
        """`session` is given when a live player refreshes at the Location that it was told."""
        path, _, query = place.target.partition("?")
        if session is not None and (marks := [mark for mark in (KEYS_MARK, BASES_MARK) if mark in query]):
            session.keys_switched |= KEYS_MARK in marks
            session.keep_bases |= BASES_MARK in marks
            query = "&".join(one for one in query.split("&") if one.removesuffix("=") not in marks)
            place = Place(place.origin, f"{path}?{query}" if query else path)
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
            return await self._mpds.present(responder, data, answer, place, wishes, session)
        if not is_multivariant(data):
            return await self._playlists.lone(responder, data, answer.url, place), "pass;cause=one_rung"
        asker, address = responder.asker, self._audience.address(responder.asker)
        treatment = self._audience.treatment(
            wishes, asker, address, self._audience.group(address, wishes.group)
        )
        ticket = self._audience.ticket(asker, place, treatment, wishes)
        return await self._playlists.multivariant(
            responder, data, answer, ticket, turned_away(self._sessions, treatment, self._tally)
        )


def _accepts_gzip(responder: Responder) -> bool:
    return bool(_ACCEPTS_GZIP.search(responder.headers["Accept-Encoding"]))
