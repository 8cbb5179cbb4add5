"""Answers requests that may be for a manifest. One is rewritten for its viewer, and the rest is relayed."""

import asyncio
import gzip
import re

from steadycast.address import Address
from steadycast.formats.cmcd import parse_cmcd
from steadycast.formats.limits import ManifestError
from steadycast.formats.registry import is_manifest_name
from steadycast.formats.treatment import Treatment
from steadycast.server.handlers.passthrough import PassthroughHandler
from steadycast.server.handlers.sniffing import read_whole, sniff
from steadycast.server.handlers.viewer_manifest import Plan, ViewerManifests
from steadycast.server.http.cors import Cors
from steadycast.server.http.headers import OF_THE_BODY, returned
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
from steadycast.server.viewers.short_tickets import TICKET_CHARACTERS, write_ticket
from steadycast.server.viewers.tickets import NO_TICKET, Role, Ticket, Wishes, read_wishes

_GZIP_FROM_BYTES = 2048
_THREAD_FROM_BYTES = 2**16
_HOST = re.compile(r"(?:[A-Za-z0-9._-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(?::[0-9]{1,5})?")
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

    async def _try(
        self, responder: Responder, place: Place, wishes: Wishes, session: Session | None, ours: str
    ) -> bool:
        url = self._upstream.origins.url(place)
        compress = (
            "Accept-Encoding" in responder.headers and _accepts_gzip(responder) and not is_media_name(url)
        )
        whole = session is not None or is_manifest_name(url)
        with await self._passthrough.open(responder, url, compress, whole) as reader:
            answer = reader.answer
            read, found = await sniff(reader) if answer.status == 200 else ([], False)
            if not found:
                if ours and "Location" not in answer.headers:
                    return False
                ticket = session.text if session else NO_TICKET
                await self._passthrough.send(
                    responder, reader, read=read, ticket=ticket, role=Role.MANIFEST, wishes=ours
                )
                return True
            if wishes.mistake:
                await responder.refuse(400, wishes.mistake, self._cors.response(responder.headers))
                return True
            try:
                document = await self._library.documents.read(await read_whole(reader, read), url)
                body, plan = await self._present(responder, document, answer, place, wishes, session)
                lines = f"Steadycast-Treatment: {plan.summary}\r\n"
            except (OriginError, ConnectionError):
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
        lines += f"Content-Type: {document.format.content_type}\r\n{_LINES}"
        lines += returned(answer.headers, OF_THE_BODY) + self._upstream.cookies(answer, responder.asker)
        if compress and len(body) >= _GZIP_FROM_BYTES:
            small = len(body) < _THREAD_FROM_BYTES
            body = gzip.compress(body, 3) if small else await asyncio.to_thread(gzip.compress, body, 3)
            lines += "Content-Encoding: gzip\r\n"
        await responder.send(
            "manifest", 200, lines + self._cors.response(responder.headers, answer.headers), [body]
        )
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
        if session is None and self._sessions.full and treatment is not Treatment.PASS:
            message = f"new viewers play unsteered: {self._sessions.limit} are playing (limits.viewers)"
            self._tally.fallback("viewer_limit", message)
            ladders, refusal = {}, "viewer_limit"
        else:
            entries = () if ticket.treatment is Treatment.PASS else document.entries
            authority = Authority.given(self._upstream, asker, answer)
            holder = session.holder if session else Holder()
            ladders = await self._library.open(document, entries, authority, session is None, holder)
            refusal = "title_limit"
        plan = self._viewer_manifests.plan(
            document, ladders, ticket, session.treatments if session else {}, refusal
        )
        text = session.text if session else await self._ticket_text(ticket, self._root(responder))
        if session is None and manifest.live and plan.steers:
            session = self._sessions.open(text, ticket, address, group, now_s)
        if session is not None:
            session.treatments, session.refreshed_s, session.seen_s = plan.treatments, now_s, now_s
            session.refreshed_at = place
            session.follow(ladders.values())
            self._sessions.set_fingerprint(session, fingerprint)
        return await self._viewer_manifests.write(
            document, plan, ticket, text, place, self._root(responder)
        ), plan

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

    async def _ticket_text(self, ticket: Ticket, root: str) -> str:
        """A proxy's name that is longer than an origin's leaves less room."""
        longest = max(len(root), len(self._settings.fallback_url or ""))
        longer_by = max(longest - min(map(len, self._upstream.origins.urls)), 0)
        return await write_ticket(ticket, TICKET_CHARACTERS - longer_by, self._library.shelf)

    def _root(self, responder: Responder) -> str:
        """The proxy's own URL. It goes to this player alone, so a false Host misleads nobody else."""
        if self._settings.public_url:
            return self._settings.public_url
        host = responder.headers.get("Host", "")
        if not _HOST.fullmatch(host):
            own = responder.connection.transport and responder.connection.transport.get_extra_info("sockname")
            host = str(Address(*own[:2])) if own else self._settings.listen
        forwarded = responder.headers.get("X-Forwarded-Proto", "").partition(",")[0].strip().lower()
        return f"{forwarded if forwarded in ('http', 'https') else responder.asker.scheme}://{host}"


def _accepts_gzip(responder: Responder) -> bool:
    return bool(_ACCEPTS_GZIP.search(responder.headers["Accept-Encoding"]))
