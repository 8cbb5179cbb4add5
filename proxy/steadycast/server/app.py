"""Puts the parts together, and takes each connection's requests in turn."""

import asyncio
from functools import partial
from typing import cast

from aiohttp import web

from steadycast.control import Controller, Observer
from steadycast.quality.background.catalog import Catalog
from steadycast.server.dispatch import Dispatcher
from steadycast.server.http.connection import Connection
from steadycast.server.http.credentials import Harmless
from steadycast.server.http.express import Express, turn_to_repeat
from steadycast.server.http.headers import Asker
from steadycast.server.http.repeats import Rest
from steadycast.server.http.responder import Responder, Sent
from steadycast.server.origin.client import OriginClient
from steadycast.server.settings import Settings
from steadycast.server.telemetry.access_log import AccessLog
from steadycast.server.telemetry.hops import HopWatch
from steadycast.server.telemetry.journal import Journal
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.library import Library
from steadycast.server.viewers.audience import Audience
from steadycast.server.viewers.controller_bridge import Steering
from steadycast.server.viewers.seating import PassedOnError, Seating
from steadycast.server.viewers.sessions import Sessions


class Proxy:
    """Make it inside a running event loop."""

    def __init__(
        self, settings: Settings, observer: Observer | None = None, seating: Seating | None = None
    ) -> None:
        """`seating` is given in a worker."""
        self._seating = seating
        self.settings = settings
        self.draining = False
        self.tally = tally = Tally()
        self.journal = self._open_journal(settings)
        self.controller = Controller(settings.control, observer, settings.groups.finding)
        self.steering = Steering(self.controller, self.journal, tally)
        self.catalog = Catalog(settings.measure)
        self.upstream = upstream = OriginClient.configured(settings, tally)
        self.library = Library(
            settings.limits, upstream, self.catalog, tally, settings.steer.encrypted == "hint"
        )
        self.sessions = (
            seating.sessions if seating else Sessions(settings.limits.viewers, settings.control.idle_s)
        )
        self.hops = HopWatch(self.sessions, quiet=seating is not None)
        self._harmless = Harmless(
            settings.credentials.harmless_headers, settings.credentials.harmless_cookies
        )
        self._dispatcher = self._build_handlers()
        self._express = Express(self._dispatcher.start_now, self._log)
        self._sent = {keep_alive: Sent(keep_alive) for keep_alive in (False, True)}
        self._access_log = self._open_access_log(settings)

    def _build_handlers(self) -> Dispatcher:
        """They remember nothing of a viewer, so requests under way can finish with the old ones."""
        self.audience = audience = Audience(self.settings, self._seating)
        return Dispatcher(
            self.settings, self.upstream, self.library, self.sessions, audience, self.steering, self.tally
        )

    def _open_journal(self, settings: Settings) -> Journal:
        writer = self._seating.name if self._seating else ""
        return Journal(settings.decision_log, settings.export_traces, self.tally, writer)

    def _open_access_log(self, settings: Settings) -> AccessLog | None:
        if settings.access_log.path is None:
            return None
        return AccessLog(settings.access_log, self.upstream.signatures, self.sessions, self.tally)

    async def reconfigure(self, settings: Settings) -> None:
        """Takes the settings that `process.changes` lists, and reopens the access log, or changes nothing."""
        old_journal, old_log = self.journal, self._access_log
        files = settings.decision_log, settings.export_traces
        same_files = files == (self.settings.decision_log, self.settings.export_traces)
        journal = old_journal if same_files else self._open_journal(settings)
        self._access_log = self._open_access_log(settings)
        self.settings = settings
        self.journal = self.steering.journal = journal
        self.controller.reconfigure(settings.control)
        self.upstream.reconfigure(settings)
        self.library.limits, self.sessions.limit = settings.limits, settings.limits.viewers
        self._dispatcher = self._build_handlers()
        self._express.start = self._dispatcher.start_now
        if not same_files:
            await old_journal.flush()
        if old_log is not None:
            await old_log.close()

    async def close_logs(self) -> None:
        await self.journal.flush()
        if self._access_log is not None:
            await self._access_log.close()

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        """Answers a request, and then its repeats."""
        connection = cast(Connection, request.protocol)
        address, repeats = connection.address, connection.repeats
        scheme = "https" if connection.secure else "http"
        asker = Asker(request.headers, address, scheme, self.audience.trusts(address), self._harmless)
        if address == self.hops.suspect:
            self.hops.saw(asker)
        repeats.begin(request)
        responder = Responder(connection, request, asker, self.tally)
        heard = repeats.wake if asker.range else partial(self._express.hear, responder)
        rest: Rest | None = None
        try:
            while True:
                try:
                    await (rest() if rest else self._dispatcher.dispatch(responder))
                except ConnectionError:
                    raise
                except Exception as error:
                    await self._dispatcher.fail(responder, error)
                rest = None  # it may hold a body
                self._log(responder)
                if not responder.keep_alive:
                    break
                await repeats.next(heard)
                rest, repeats.rest = repeats.rest, None
                if not (rest or turn_to_repeat(responder)):
                    break
        except PassedOnError:
            responder.keep_alive = False
        except (ConnectionError, asyncio.CancelledError) as error:
            if responder.started and not responder.ended:
                self.tally.cut_responses["player"] += 1
                responder.abort()
            responder.keep_alive, repeats.rest = False, None
            self._log(responder)
            if isinstance(error, asyncio.CancelledError):
                raise
        return self._sent[responder.keep_alive]

    def _log(self, responder: Responder) -> None:
        if self._access_log is not None and not responder.logged:
            self._access_log.record(responder, self.audience.address(responder.asker))
        responder.logged = True
