"""Puts the parts together, and sends each request to the one that answers it."""

import asyncio
import logging
import re
from typing import cast

from aiohttp import web

from steadycast.control import Controller, Mode, Observer
from steadycast.formats.dash.rewrite import INIT_NAME, SEGMENT_SUFFIX
from steadycast.formats.urls import split, without_query
from steadycast.quality.background.catalog import Catalog
from steadycast.server.handlers.hinted_segment import Hinting
from steadycast.server.handlers.manifest import Manifests
from steadycast.server.handlers.passthrough import Extras, OnBody, Relay
from steadycast.server.handlers.switched_segment import NoRungError, Switching
from steadycast.server.http import ranges
from steadycast.server.http.connection import Connection
from steadycast.server.http.headers import Asker, Cors
from steadycast.server.http.responder import Exchange, Sent
from steadycast.server.origin.allowed import Place
from steadycast.server.origin.client import Upstream
from steadycast.server.origin.shared_response import OriginError
from steadycast.server.settings import Settings
from steadycast.server.telemetry.journal import Journal
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import SET_KEY_CHARACTERS, Spot
from steadycast.server.titles.library import Library
from steadycast.server.viewers.audience import Audience
from steadycast.server.viewers.controller_bridge import Steering
from steadycast.server.viewers.sessions import Binding, Session, Sessions
from steadycast.server.viewers.tickets import NO_TICKET, PREFIX, Role, Ticket

_RELOAD_EVERY_S = 2.0
_BINDINGS = 8  # a viewer needs its period's and the next one's
_FILE = re.compile(rf"/(?:{re.escape(INIT_NAME)}|([0-9]{{1,20}}){re.escape(SEGMENT_SUFFIX)})(?:\?.*)?")


class RefusedError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Proxy:
    """Make it inside a running event loop."""

    def __init__(self, settings: Settings, observer: Observer | None = None) -> None:
        self.settings = settings
        self.draining = False
        self.tally = tally = Tally()
        self.journal = Journal(settings.decision_log, settings.export_traces, tally)
        self.controller = Controller(settings.control, observer)
        self.steering = Steering(self.controller, self.journal, tally)
        self.catalog = Catalog(settings.measure)
        self.upstream = upstream = Upstream(settings, tally)
        self.library = Library(settings.limits, upstream, self.catalog, tally)
        self.sessions = Sessions(settings.limits.viewers, settings.control.idle_s)
        self._audience = Audience(settings)
        self._cors = cors = Cors(settings.cors_origins)
        self._relay = Relay(settings, upstream, cors)
        self._manifests = Manifests(
            settings, upstream, self.library, self.sessions, self._audience, self._relay, cors, tally
        )
        self._switching = Switching(upstream, self.steering, cors, tally)
        self._hinting = Hinting(self.steering, tally)
        self._sent = {keep_alive: Sent(keep_alive) for keep_alive in (False, True)}

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        """Answers a request, and then its repeats."""
        connection = cast(Connection, request.protocol)
        address, repeats = connection.address, connection.repeats
        scheme = "https" if connection.secure else "http"
        asker = Asker(request.headers, address, scheme, self._audience.trusts(address))
        repeats.begin(request)
        target = request.raw_path
        while True:
            exchange = Exchange(connection, request, target, asker, self.tally)
            try:
                try:
                    await self._dispatch(exchange)
                except ConnectionError:
                    raise
                except Exception as error:
                    await self._fail(exchange, error)
            except (ConnectionError, asyncio.CancelledError) as error:
                if exchange.started and not exchange.ended:
                    self.tally.cut_responses["player"] += 1
                    exchange.abort()
                if isinstance(error, asyncio.CancelledError):
                    raise
                exchange.keep_alive = False
            if not (exchange.keep_alive and (target := await repeats.next())):
                return self._sent[exchange.keep_alive]
            asker.cmcd = repeats.cmcd

    async def _fail(self, exchange: Exchange, error: Exception) -> None:
        lines, status, message = self._cors.response(exchange.headers), 500, "internal error; see the log"
        if isinstance(error, OriginError | RefusedError):
            status, message = error.status, str(error)
            if status >= 500 or exchange.started:
                self.tally.say(logging.WARNING, f"{_loggable(exchange.target)}: {message}")
        elif isinstance(error, ranges.UnsatisfiableError):
            lines, status, message = lines + error.lines, 416, str(error)
        else:
            self.tally.fallback("internal_error", f"{_loggable(exchange.target)} failed", error)
        if exchange.started:
            self.tally.cut_responses["origin"] += 1
            exchange.abort()
        else:
            await exchange.refuse(status, message, lines)

    async def _dispatch(self, exchange: Exchange) -> None:
        target, method = exchange.target, exchange.request.method
        if method in ("CONNECT", "TRACE"):
            raise RefusedError(405, f"{method} is not supported")
        if not target.startswith("/"):
            scheme, _, path, query = split(target)
            if not scheme:
                raise RefusedError(400, "the request's target must be a path")
            target = (path or "/") + query  # whatever host it names, it is the origin that answers
        if method == "OPTIONS" and exchange.headers.get("Access-Control-Request-Method") in ("GET", "HEAD"):
            await exchange.send("preflight", 204, self._cors.preflight(exchange.headers), ())
            return
        text, role, number, rest = NO_TICKET, "", "0", target
        if target.startswith(PREFIX):
            fields = target[len(PREFIX) :].split("/", 3)
            if len(fields) < 4 or not fields[1]:
                raise RefusedError(404, "this is not a URL that the proxy gave out")
            text, role, number, rest = fields[0], fields[1], fields[2], "/" + fields[3]
        if method != "GET" and method != "HEAD":
            await self._relay.forward(exchange, self._url(number, rest))
        elif text == NO_TICKET:
            await self._manifests.serve(exchange, self._place(number, rest))
        else:
            session = self.sessions.by_ticket.get(text) or self._admit(exchange, text)
            session.seen_s = exchange.began_s
            if role == Role.MANIFEST:
                await self._manifests.serve(exchange, self._place(number, rest), session)
            elif len(role) == 1:
                await self._relay.fetch_and_send(exchange, self._url(number, rest), text, self._load(session))
            else:
                await self._steer(exchange, session, role, number, rest)

    def _place(self, number: str, target: str) -> Place:
        origins = self.upstream.origins
        if not (
            number.isascii() and number.isdigit() and len(number) < 5 and int(number) < len(origins.urls)
        ):
            raise RefusedError(404, "this is not a URL that the proxy gave out")
        place = Place(int(number), target)
        if not origins.reachable(origins.url(place)):
            raise RefusedError(400, "the path leads out of the origin's folder")
        return place

    def _url(self, number: str, target: str) -> str:
        return self.upstream.origins.url(self._place(number, target))

    def _admit(self, exchange: Exchange, text: str) -> Session:
        if (ticket := Ticket.decode(text)) is None:
            raise RefusedError(404, "this is not a URL that the proxy gave out")
        address = self._audience.address(exchange.asker)
        group = self._audience.group(address, ticket.group)
        session = self.sessions.open(text, ticket, address, group, exchange.began_s)
        if not session.steered:
            self.tally.fallback("viewer_limit", "a viewer beyond limits.viewers gets the lowest rung")
        return session

    def _load(self, session: Session) -> OnBody:
        def on_body(length: int | None, origin_bytes: int) -> Extras:
            return Extras(
                self.steering.begin(self.steering.viewer(session.seen_s, session, None), length or 0)
            )

        return on_body

    async def _steer(self, exchange: Exchange, session: Session, role: str, number: str, rest: str) -> None:
        kind, binding = role[0], session.bindings.get(role)
        if binding is None or binding.ladder.closed:
            binding = await self._bind(exchange, session, role)
        switched = kind == Role.SWITCH or kind == Role.FILES
        spot = None
        if (
            binding is not None
            and (ladder := binding.ladder).title
            and (ladder.findings.tracks or not switched)
        ):
            ladder.used_s = exchange.began_s
            request = number, rest, kind if switched else exchange.asker.range
            spot = ladder.spots.get(request) or await self._find(exchange, session, binding, kind, request)
        if binding is not None and spot is not None and switched:
            try:
                await (self._switching.init if spot.is_init else self._switching.segment)(
                    exchange, session, binding, spot
                )
                return
            except NoRungError as error:
                self.tally.fallback("unspliced", f"{binding.ladder.mpd_url}: {error}")
        if kind == Role.FILES:
            raise RefusedError(502, "the segment could not be found or rewritten; load the MPD again")
        on_body = self._load(session)
        if binding is not None and spot is not None and not switched and spot.time_s is not None:
            mode = Mode.HINTED if kind == Role.HINT else Mode.OBSERVED
            on_body = self._hinting.segment(exchange, session, binding, spot, mode)
        elif switched and spot is None:
            self.tally.fallback(
                "unknown_segment", f"{_loggable(exchange.target)} is passed through unchanged"
            )
        await self._relay.fetch_and_send(exchange, self._url(number, rest), session.text, on_body)

    async def _bind(self, exchange: Exchange, session: Session, role: str) -> Binding | None:
        ladder = self.library.ladders.get(role[1:])
        if ladder is None or ladder.probing or ladder.findings.trouble:
            ladder = (
                await self._manifests.reload(session, exchange.asker, role[1:][:SET_KEY_CHARACTERS]) or ladder
            )
        if ladder is None:
            return None
        binding = Binding(ladder, session.ticket.viewer_id + (f".{ladder.slot}" if ladder.slot else ""))
        if ladder.title and (ladder.findings.tracks or role[0] in (Role.HINT, Role.OBSERVE)):
            if len(session.bindings) >= _BINDINGS:
                del session.bindings[next(iter(session.bindings))]
            session.bindings[role] = binding
        return binding

    async def _find(
        self, exchange: Exchange, session: Session, binding: Binding, kind: str, request: tuple[str, str, str]
    ) -> Spot | None:
        ladder, (number, rest, _) = binding.ladder, request
        if kind == Role.FILES:
            name, shown = _FILE.fullmatch(rest), [str(at) for at in range(len(ladder.rungs))]
            spot = None
            if name and number in shown:
                spot = (
                    ladder.find_time(int(number), int(name[1]))
                    if name[1]
                    else Spot(int(number), is_init=True)
                )
            if spot is None:
                raise RefusedError(404, "there is no such segment")
            return ladder.remember(request, spot)
        url = self._url(number, rest)
        first_byte = 0 if kind == Role.SWITCH else ranges.first_byte(exchange.asker.range)
        spot = ladder.find(url, first_byte)
        if spot is None and ladder.live and exchange.began_s - session.reloaded_s > _RELOAD_EVERY_S:
            session.reloaded_s = exchange.began_s
            await self._manifests.reload(session, exchange.asker, ladder.key[:SET_KEY_CHARACTERS])
            spot = ladder.find(url, first_byte)
        if spot is not None:
            return ladder.remember(request, spot)
        if kind != Role.SWITCH:
            return None
        # It can only be the shown rung's, and still needs that rung's parameter sets put back.
        self.tally.fallback(
            "unknown_segment", f"{_loggable(exchange.target)} is not in the MPD, and is not switched"
        )
        return Spot((binding.allowed or ladder.behind(session.ticket.caps))[-1], url)


def _loggable(target: str) -> str:
    """Without the ticket and the query, either of which may hold a signature."""
    path = without_query(target)
    return "/" + path.split("/", 5)[-1] if path.startswith(PREFIX) else path
