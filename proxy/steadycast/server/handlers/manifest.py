"""Answers requests that may be for an MPD. An MPD is rewritten for its viewer, and the rest is relayed."""

import asyncio
import gzip
import logging
import re
import zlib
from collections.abc import Hashable

from steadycast.address import Address
from steadycast.errors import SteadycastError
from steadycast.formats.cmcd import parse_cmcd
from steadycast.formats.dash.addressing import Locator
from steadycast.formats.dash.document import looks_like_mpd
from steadycast.formats.limits import MAX_MPD_BYTES, MpdError
from steadycast.formats.treatment import Treatment
from steadycast.formats.urls import without_query
from steadycast.server.handlers.passthrough import Relay
from steadycast.server.handlers.viewer_manifest import Plan, Presenter
from steadycast.server.http.headers import Asker, Cors, returned
from steadycast.server.http.responder import Exchange
from steadycast.server.origin.allowed import Place
from steadycast.server.origin.client import Upstream
from steadycast.server.origin.freshness import is_media_name
from steadycast.server.origin.shared_response import Answer, OriginError, Reader
from steadycast.server.settings import Settings
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import Ladder
from steadycast.server.titles.library import Document, Library
from steadycast.server.viewers.audience import Audience
from steadycast.server.viewers.sessions import Session, Sessions
from steadycast.server.viewers.tickets import NO_TICKET, Role, Ticket, Wishes, read_wishes

_SNIFF_BYTES = 2**16  # room for a licence in a comment before the root element
_GZIP_FROM_BYTES = 2048
_THREAD_FROM_BYTES = 2**16
_HOST = re.compile(r"(?:[A-Za-z0-9._-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(?::[0-9]{1,5})?")
_ACCEPTS_GZIP = re.compile(r"\bgzip\b(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))", re.IGNORECASE)
# These describe the origin's bytes, which the player does not get.
_STALE_HEADERS = [
    "etag",
    "last-modified",
    "expires",
    "cache-control",
    "content-type",
    "content-encoding",
    "content-range",
    "content-location",
    "content-md5",
    "digest",
    "content-digest",
    "repr-digest",
    "accept-ranges",
    "vary",
]
_MPD_LINES = "Content-Type: application/dash+xml\r\nCache-Control: no-store\r\nVary: Accept-Encoding\r\n"


class Manifests:
    def __init__(
        self,
        settings: Settings,
        upstream: Upstream,
        library: Library,
        sessions: Sessions,
        audience: Audience,
        relay: Relay,
        cors: Cors,
        tally: Tally,
    ) -> None:
        self._settings = settings
        self._upstream = upstream
        self._library = library
        self._sessions = sessions
        self._audience = audience
        self._relay = relay
        self._cors = cors
        self._tally = tally
        self._presenter = Presenter(settings, upstream.origins, tally)

    async def serve(self, exchange: Exchange, place: Place, session: Session | None = None) -> None:
        """`session` is given when a live player refreshes at the Location that it was told."""
        path, _, query = place.target.partition("?")
        wishes, left = Wishes(), query
        if query and session is None:
            wishes, left = read_wishes(query, self._settings.groups.by == "url")
        ours = "&".join(parameter for parameter in query.split("&") if parameter not in left.split("&"))
        if ours:
            bare = Place(place.origin, f"{path}?{left}" if left else path)
            if await self._try(exchange, bare, wishes, session, ours):
                return
        await self._try(exchange, place, wishes, session, "")  # those parameters were the origin's after all

    async def _try(
        self, exchange: Exchange, place: Place, wishes: Wishes, session: Session | None, ours: str
    ) -> bool:
        url = self._upstream.origins.url(place)
        compress = (
            "Accept-Encoding" in exchange.headers and _accepts_gzip(exchange) and not is_media_name(url)
        )
        whole = session is not None or without_query(url).lower().endswith(".mpd")
        with await self._relay.open(exchange, url, compress, whole) as reader:
            answer = reader.answer
            read, is_mpd = await _sniff(reader) if answer.status == 200 else ([], False)
            if not is_mpd:
                if ours and "Location" not in answer.headers:
                    return False
                ticket = session.text if session else NO_TICKET
                await self._relay.send(
                    exchange, reader, read=read, ticket=ticket, role=Role.MANIFEST, wishes=ours
                )
                return True
            if wishes.mistake:
                await exchange.refuse(400, wishes.mistake, self._cors.response(exchange.headers))
                return True
            try:
                document = await self._library.document(await _whole(reader, read), url)
                body, plan = await self._present(exchange, document, answer, place, wishes, session)
                lines = f"Steadycast-Treatment: {plan.summary}\r\n"
            except (OriginError, ConnectionError):
                raise
            except Exception as error:
                expected = isinstance(error, MpdError)
                cause = "bad_mpd" if expected else "internal_error"
                message = f"{without_query(url)} is passed through unchanged: {error}"
                self._tally.fallback(cause, message, None if expected else error)
                body, lines = None, f"Steadycast-Treatment: pass;cause={cause}\r\n"
            if body is None:
                await self._relay.send(exchange, reader, read=read, lines=lines)
                return True
        lines += _MPD_LINES + returned(answer.headers, _STALE_HEADERS) + self._upstream.cookies(answer)
        if compress and len(body) >= _GZIP_FROM_BYTES:
            small = len(body) < _THREAD_FROM_BYTES
            body = gzip.compress(body, 3) if small else await asyncio.to_thread(gzip.compress, body, 3)
            lines += "Content-Encoding: gzip\r\n"
        await exchange.send(
            "manifest", 200, lines + self._cors.response(exchange.headers, answer.headers), [body]
        )
        return True

    async def _present(
        self,
        exchange: Exchange,
        document: Document,
        answer: Answer,
        place: Place,
        wishes: Wishes,
        session: Session | None,
    ) -> tuple[bytes | None, Plan]:
        asker, mpd, now_s = exchange.asker, document.mpd, exchange.began_s
        address, user_agent = self._audience.address(asker), asker.user_agent
        fingerprint = None
        if session is None and mpd.live:
            fingerprint = _fingerprint(exchange, address)
            session = self._returning(fingerprint, user_agent, mpd.update_period_s, now_s)
        group = self._audience.group(address, wishes.group)
        treatment = self._audience.treatment(wishes, user_agent, group)
        ticket = session.ticket if session else Ticket.issue(place, treatment, wishes)
        if session is None and self._sessions.full and treatment is not Treatment.PASS:
            message = f"new viewers play unsteered: {self._sessions.limit} are playing (limits.viewers)"
            self._tally.fallback("viewer_limit", message)
            ladders, refusal = {}, "viewer_limit"
        else:
            entries = () if ticket.treatment is Treatment.PASS else document.entries
            private = _is_private(asker, answer)
            ladders = await self._library.open(document, entries, answer.url, asker, private, session is None)
            refusal = "title_limit"
        plan = self._presenter.plan(document, ladders, ticket, session.treatments if session else {}, refusal)
        text = session.text if session else ticket.encode()
        if session is None and mpd.live and plan.steers:
            session = self._sessions.open(text, ticket, address, group, now_s)
        if session is not None:
            session.treatments, session.refreshed_s, session.seen_s = plan.treatments, now_s, now_s
            self._sessions.set_fingerprint(session, fingerprint)
        return await self._presenter.write(document, plan, ticket, text, place, self._root(exchange)), plan

    def _returning(
        self, fingerprint: Hashable, user_agent: str, update_period_s: float, now_s: float
    ) -> Session | None:
        """The viewer that this is a refresh by, if its player ignores Location."""
        session = self._sessions.by_fingerprint.get(fingerprint)
        # Players in browsers do heed Location, so an early request from one is another tab.
        if (
            session
            and user_agent.startswith("Mozilla/")
            and now_s - session.refreshed_s < 0.8 * update_period_s
        ):
            return None
        return session

    def _root(self, exchange: Exchange) -> str:
        """The proxy's own URL. It goes to this player alone, so a false Host misleads nobody else."""
        if self._settings.public_url:
            return self._settings.public_url
        host = exchange.headers.get("Host", "")
        if not _HOST.fullmatch(host):
            own = exchange.connection.transport and exchange.connection.transport.get_extra_info("sockname")
            host = str(Address(*own[:2])) if own else self._settings.listen
        forwarded = exchange.headers.get("X-Forwarded-Proto", "").partition(",")[0].strip().lower()
        return f"{forwarded if forwarded in ('http', 'https') else exchange.asker.scheme}://{host}"

    async def reload(self, session: Session, asker: Asker, set_key: str) -> Ladder | None:
        """A viewer's ladder, after a restart or a long pause; or a live one, brought up to date."""
        place = session.ticket.mpd
        if place.origin >= len(self._upstream.origins.urls):
            return None
        try:
            with await self._upstream.open(Locator(self._upstream.origins.url(place)), asker) as reader:
                answer = reader.answer
                document = await self._library.document(await reader.read_all(MAX_MPD_BYTES), answer.url)
        except SteadycastError as error:
            self._tally.say(
                logging.WARNING, f"{without_query(place.target)} could not be read again: {error}"
            )
            return None
        entries = [entry for entry in document.entries if entry.key.startswith(set_key)]
        ladders = await self._library.open(
            document, entries, answer.url, asker, _is_private(asker, answer), False
        )
        return next(iter(ladders.values()), None)


def _is_private(asker: Asker, answer: Answer) -> bool:
    return asker.has_credentials and not answer.freshness.public


def _accepts_gzip(exchange: Exchange) -> bool:
    return bool(_ACCEPTS_GZIP.search(exchange.headers["Accept-Encoding"]))


def _fingerprint(exchange: Exchange, address: str) -> Hashable:
    headers = (exchange.headers.get(name, "") for name in ("User-Agent", "Authorization", "Cookie"))
    return hash((address, exchange.target, parse_cmcd(exchange.cmcd()).session_id, *headers))


def _plain(answer: Answer, data: bytes, most_bytes: int) -> bytes:
    """As much of the start of a body as can be decoded, up to a limit."""
    if answer.headers.get("Content-Encoding", "identity").lower() == "identity":
        return data[:most_bytes]
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(data, most_bytes)
    except zlib.error:
        return b"?" * 4


async def _sniff(reader: Reader) -> tuple[list[bytes], bool]:
    """Goes by content, since origins give MPDs all sorts of names and types. Returns what it had to read."""
    answer, read = reader.answer, list[bytes]()
    verdict: bool | None = answer.derived.get("is MPD")
    while verdict is None and sum(map(len, read)) < _SNIFF_BYTES and (chunk := await reader.read()):
        read.append(chunk)
        if len(read) == 1 and chunk[4:8].isalnum() and chunk[0] == 0 and len(chunk) >= 8:
            verdict = False  # an MP4 box
        else:
            verdict = looks_like_mpd(_plain(answer, b"".join(read), _SNIFF_BYTES))
    answer.derived["is MPD"] = bool(verdict)
    return read, bool(verdict)


async def _whole(reader: Reader, read: list[bytes]) -> bytes:
    """Reads on into `read`, but not far beyond the limit: the rest can still be relayed."""
    size_bytes = sum(map(len, read))
    while max(size_bytes, reader.answer.length or 0) <= MAX_MPD_BYTES and (chunk := await reader.read()):
        read.append(chunk)
        size_bytes += len(chunk)
    if max(size_bytes, reader.answer.length or 0) > MAX_MPD_BYTES:
        raise MpdError(f"the MPD is larger than the limit of {MAX_MPD_BYTES // 2**20} MiB")
    if "Content-Encoding" not in reader.answer.headers:
        return b"".join(read)
    return await asyncio.to_thread(_plain, reader.answer, b"".join(read), MAX_MPD_BYTES + 1)
