"""Sends each request to the handler that answers it, and turns what goes wrong into a response."""

import logging
import re
from functools import partial

from steadycast.formats.urls import split
from steadycast.server.handlers.hinted_segment import HintedSegmentHandler
from steadycast.server.handlers.manifest import ManifestHandler
from steadycast.server.handlers.passthrough import PassthroughHandler
from steadycast.server.handlers.steps.finding import SWITCHED_ROLES, Finder
from steadycast.server.handlers.steps.following import Follower
from steadycast.server.handlers.steps.refreshing import Lister
from steadycast.server.handlers.steps.resolving import Resolver
from steadycast.server.handlers.switched_segment import SwitchedSegmentHandler
from steadycast.server.http import ranges
from steadycast.server.http.cors import Cors
from steadycast.server.http.refusal import NOT_OURS, RefusedError
from steadycast.server.http.repeats import Rest
from steadycast.server.http.responder import Responder
from steadycast.server.http.slabs import KeptBody
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import OriginError
from steadycast.server.settings import Settings
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.library import Library
from steadycast.server.titles.reloading import Reloader
from steadycast.server.viewers.audience import Audience
from steadycast.server.viewers.controller_bridge import Steering
from steadycast.server.viewers.sessions import Session, Sessions
from steadycast.server.viewers.short_tickets import read_ticket
from steadycast.server.viewers.tickets import NO_TICKET, PREFIX, MediaPath, Role, loggable

_LISTED_ROLES = (Role.LISTED, Role.LISTED_FILES)
_SWITCHED = re.compile(f"{PREFIX}([^/]*+)/([{''.join(SWITCHED_ROLES)}][^/]++)/([^/]*+)(/.*)", re.DOTALL)


class Dispatcher:
    def __init__(
        self,
        settings: Settings,
        upstream: OriginClient,
        library: Library,
        sessions: Sessions,
        audience: Audience,
        steering: Steering,
        tally: Tally,
    ) -> None:
        self._origins = origins = upstream.origins
        self._signatures = upstream.signatures
        self._sessions = sessions
        self._shelf = library.shelf
        self._audience = audience
        self._tally = tally
        self._cors = cors = Cors(settings.cors_origins)
        self._passthrough = passthrough = PassthroughHandler(settings, upstream, steering, cors)
        lister = Lister(upstream, library, tally)
        self._resolver = Resolver(origins, library, lister)
        self._manifests = ManifestHandler(
            settings, upstream, library, sessions, audience, passthrough, lister, cors, tally
        )
        finder = Follower(Finder(upstream, library, Reloader(upstream, library, tally), tally), origins)
        self._switched = SwitchedSegmentHandler(
            finder, library, passthrough, upstream, steering, cors, tally, settings.steer.save_data_height
        )
        self._hinted = HintedSegmentHandler(finder, passthrough, steering, tally)

    async def dispatch(self, responder: Responder) -> None:
        target, method = responder.target, responder.request.method
        if method in ("CONNECT", "TRACE"):
            raise RefusedError(405, f"{method} is not supported")
        if not target.startswith("/"):
            scheme, _, path, query = split(target)
            if not scheme:
                raise RefusedError(400, "the request's target must be a path")
            target = (path or "/") + query  # whatever host it names, it is the origin that answers
        if method == "OPTIONS" and responder.headers.get("Access-Control-Request-Method") in ("GET", "HEAD"):
            await responder.send("preflight", 204, self._cors.preflight(responder.headers), ())
            return
        text, role, number, rest = NO_TICKET, "", "0", target
        if target.startswith(PREFIX):
            fields = target[len(PREFIX) :].split("/", 3)
            if len(fields) < 4 or not fields[1]:
                raise RefusedError(404, NOT_OURS)
            text, role, number, rest = fields[0], fields[1], fields[2], "/" + fields[3]
        if method != "GET" and method != "HEAD":
            await self._passthrough.forward(
                responder, self._origins.url(self._origins.numbered(number, rest))
            )
        elif text == NO_TICKET:
            if self._audience.seating:
                self._audience.seating.newcomer(responder, self._audience.address(responder.asker))
            await self._manifests.serve(responder, self._origins.numbered(number, rest))
        else:
            media = MediaPath(role, number, rest)
            session = self._sessions.by_ticket.get(text) or await self._admit(responder, text, media)
            session.seen_s = responder.began_s
            if role[0] in _LISTED_ROLES:
                media = await self._resolver.resolve(responder, session, media)
                role = media.role
            if role[0] in SWITCHED_ROLES and len(role) > 1:
                await self._switched.serve(responder, session, media)
            elif role[0] == Role.PLAYLIST:
                await self._manifests.serve_playlist(responder, session, media)
            elif role[0] == Role.LISTED_PART:
                await self._hinted.serve_part(responder, session, *self._resolver.first_part(session, media))
            elif role == Role.MANIFEST:
                await self._manifests.serve(responder, self._origins.numbered(number, rest), session)
            elif len(role) == 1:
                await self._passthrough.serve(responder, session, media)
            else:
                await self._hinted.serve(responder, session, media)

    def start_now(self, responder: Responder) -> KeptBody | Rest:
        """For a GET without a range. Gives the body of a response that it has started, or what is left."""
        if own := _SWITCHED.fullmatch(responder.target):
            text, role, number, rest = own.groups()
            if (session := self._sessions.by_ticket.get(text)) is not None:
                session.seen_s = responder.began_s
                return self._switched.start_now(responder, session, MediaPath(role, number, rest))
        return partial(self.dispatch, responder)

    async def _admit(self, responder: Responder, text: str, path: MediaPath) -> Session:
        if (ticket := await read_ticket(text, self._shelf)) is None:
            raise RefusedError(404, NOT_OURS)
        if admitted := self._sessions.by_ticket.get(text):  # by its other stream, meanwhile
            return admitted
        address = self._audience.address(responder.asker)
        seating = self._audience.seating
        if seating and (leaving := seating.unknown(responder, text, ticket, address, path)):
            return leaving
        group = self._audience.group(address, ticket.group)
        session = self._sessions.open(text, ticket, address, group, responder.began_s)
        if not session.steered:
            self._tally.fallback("viewer_limit", "a viewer beyond limits.viewers gets the lowest rung")
        return session

    async def fail(self, responder: Responder, error: Exception) -> None:
        lines, status, message = self._cors.response(responder.headers), 500, "internal error; see the log"
        target = loggable(responder.target, self._signatures)
        if isinstance(error, OriginError | RefusedError):
            status, message = error.status, str(error)
            if status >= 500 or responder.started:
                self._tally.say(logging.WARNING, f"{target}: {message}")
        elif isinstance(error, ranges.UnsatisfiableError):
            lines, status, message = lines + error.lines, 416, str(error)
        elif isinstance(error, ranges.LostError):
            status, message = 416, str(error)
            self._tally.fallback("resume_refused", f"{target}: {message}")
        else:
            self._tally.fallback("internal_error", f"{target} failed", error)
        if responder.started:
            self._tally.cut_responses["origin"] += 1
            responder.abort()
        else:
            await responder.refuse(status, message, lines)
