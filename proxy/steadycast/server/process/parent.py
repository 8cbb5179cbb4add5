"""Runs a server of several workers: holds its ports, answers on the admin port, and reloads them all."""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import AsyncIterator
from dataclasses import dataclass
from functools import partial

from steadycast.address import Address
from steadycast.control import Matchmaker
from steadycast.errors import SteadycastError
from steadycast.server.http.acceptor import bind
from steadycast.server.process.certificates import server_context
from steadycast.server.process.running import admin_port, binding, cancel, url_of
from steadycast.server.settings import Settings
from steadycast.server.telemetry.admin import make_admin_app
from steadycast.server.telemetry.journal import Journal
from steadycast.server.telemetry.log_file import open_to_append
from steadycast.server.telemetry.tally import Reloads, Tally
from steadycast.server.workers.combined import Combined
from steadycast.server.workers.cores import one_group
from steadycast.server.workers.desk import Desk, share_of
from steadycast.server.workers.rounds import match_viewers, repeat, take_pulses
from steadycast.server.workers.supervisor import Supervisor
from steadycast.server.workers.warm_relay import relay_warm_calls

_log = logging.getLogger("steadycast")


@dataclass(frozen=True)
class Parent:
    supervisor: Supervisor
    reloads: Reloads
    listen: Address
    admin: Address

    @property
    def url(self) -> str:
        return url_of(self.settings, self.listen)

    @property
    def settings(self) -> Settings:
        return self.supervisor.settings

    async def reconfigure(self, settings: Settings) -> None:
        await asyncio.to_thread(_try_files, settings)
        self.supervisor.settings = settings
        await self.supervisor.ask_all(Desk.reconfigure, share_of(settings, self.supervisor.count))

    async def reopen(self) -> None:
        await self.supervisor.ask_all(Desk.reopen)


def _try_files(settings: Settings) -> None:
    """So that what one worker would refuse is refused for all."""
    server_context(settings.tls)
    Journal(settings.decision_log, settings.export_traces, Tally())
    if path := settings.access_log.path:
        try:
            os.close(open_to_append(path))
        except OSError as error:
            raise SteadycastError(f"access_log.path: cannot write {path}: {error.strerror}") from None


@contextlib.asynccontextmanager
async def with_workers(settings: Settings, count: int) -> AsyncIterator[Parent]:
    """On the way out each worker drains."""
    _try_files(settings)
    if one_group(settings):
        _log.warning(
            'groups.by is "one", and a group is decided in one worker, so the others have little to do'
        )
    supervisor = Supervisor(settings, count, f"{__package__}.worker")
    overview = Combined(supervisor)

    async def look_in() -> float:
        overview.warn()
        return await take_pulses(supervisor)

    async with contextlib.AsyncExitStack() as stack:
        with binding("listen", settings.listen) as (host, port):
            listening = [stack.enter_context(one) for one in bind(host, port)]
        for one in listening:  # so that a connection can be placed by its first request, unread
            one.setsockopt(socket.IPPROTO_TCP, socket.TCP_DEFER_ACCEPT, 1)
        listen = Address(host, listening[-1].getsockname()[1])
        admin_stack = await stack.enter_async_context(contextlib.AsyncExitStack())  # it outlasts the drain
        folder = await stack.enter_async_context(supervisor.running(listening))
        relay_warm_calls(app := make_admin_app(overview), folder)
        admin = await admin_stack.enter_async_context(admin_port(app, settings.admin))
        stack.push_async_callback(cancel, asyncio.create_task(repeat(look_in)))
        if settings.groups.finding:
            matching = repeat(partial(match_viewers, supervisor, Matchmaker()))
            stack.push_async_callback(cancel, asyncio.create_task(matching))
        try:
            yield Parent(supervisor, overview.reloads, listen, admin)
        finally:
            overview.draining = True
