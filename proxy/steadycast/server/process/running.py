"""Runs the proxy: listens, keeps time, and drains when it is told to stop."""

import asyncio
import contextlib
import os
import time
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass

from aiohttp import web

from steadycast.address import Address
from steadycast.errors import SteadycastError
from steadycast.server.app import Proxy
from steadycast.server.http.acceptor import Acceptor
from steadycast.server.http.delivery import Meters
from steadycast.server.process.certificates import server_context
from steadycast.server.settings import Settings
from steadycast.server.telemetry.admin import make_admin_app
from steadycast.server.telemetry.admin.overview import OwnOverview
from steadycast.server.telemetry.admin.warm_api import add_warming
from steadycast.server.telemetry.metrics import Metrics
from steadycast.server.telemetry.tally import Reloads, Tally
from steadycast.server.viewers.seating import Seating

_TICK_S = 0.1
_BETWEEN_SLICES_S = 0.006  # so solving takes a steady fifth of the core at most, and no queue builds up
_SWEEP_S = 5.0


@dataclass(frozen=True)
class Serving:
    proxy: Proxy
    metrics: Metrics
    acceptor: Acceptor
    meters: Meters

    @property
    def settings(self) -> Settings:
        return self.proxy.settings

    @property
    def reloads(self) -> Reloads:
        return self.proxy.tally.reloads

    async def reconfigure(self, settings: Settings) -> None:
        context = await asyncio.to_thread(server_context, settings.tls)
        await self.proxy.reconfigure(settings)
        self.acceptor.tls, self.meters.patience_s = context, settings.limits.send_timeout_s

    async def reopen(self) -> None:
        with contextlib.suppress(SteadycastError):
            self.acceptor.tls = await asyncio.to_thread(server_context, self.settings.tls)
        await self.proxy.reconfigure(self.settings)


@dataclass(frozen=True)
class Running(Serving):
    listen: Address  # with the port that was bound, where 0 was asked for
    admin: Address

    @property
    def url(self) -> str:
        return url_of(self.settings, self.listen)


def url_of(settings: Settings, listen: Address) -> str:
    return f"{'https' if settings.tls.certificate else 'http'}://{listen}"


@contextlib.asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[Running]:
    """In one process. On the way out it stops accepting, and open responses get `limits.drain_s`."""
    async with serving(settings) as server:
        with binding("listen", settings.listen) as (host, port):
            listen = Address(host, server.acceptor.listen(host, port))
        app = make_admin_app(OwnOverview(server.proxy, server.metrics))
        add_warming(app, server.proxy)
        async with admin_port(app, settings.admin) as admin:
            try:
                yield Running(**vars(server), listen=listen, admin=admin)
            finally:
                server.proxy.draining = True
                await server.acceptor.close(server.settings.limits.drain_s)


@contextlib.asynccontextmanager
async def serving(settings: Settings, seating: Seating | None = None) -> AsyncIterator[Serving]:
    """A proxy without ports. Responses that are still open on the way out are cut."""
    tls = server_context(settings.tls)
    metrics = Metrics(settings)
    proxy = Proxy(settings, metrics, seating)
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(proxy.upstream.close)
        stack.push_async_callback(proxy.library.close)
        stack.push_async_callback(proxy.close_logs)
        for work in (proxy.catalog.run(), _watch_lag(proxy.tally), _keep_time(proxy), _keep_house(proxy)):
            stack.push_async_callback(cancel, asyncio.create_task(work))

        meters = Meters(proxy.steering, settings.steer.link_estimate, settings.limits.send_timeout_s)
        acceptor = Acceptor(proxy.handle, meters, tls)
        stack.push_async_callback(acceptor.close, 0)
        yield Serving(proxy, metrics, acceptor, meters)


@contextlib.asynccontextmanager
async def admin_port(app: web.Application, address: str) -> AsyncIterator[Address]:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    try:
        with binding("admin", address) as (host, port):
            await web.TCPSite(runner, host, port).start()
        yield Address(host, runner.addresses[0][1])
    finally:
        await runner.cleanup()


@contextlib.contextmanager
def binding(key: str, address: str) -> Iterator[Address]:
    try:
        yield Address.parse(address)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        raise SteadycastError(
            f"{key}: cannot listen on {address}: {cause}; choose another with --{key}"
        ) from None


async def cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task


async def _watch_lag(tally: Tally) -> None:
    while True:
        due_s = time.monotonic() + _TICK_S
        await asyncio.sleep(_TICK_S)
        tally.loop_lag_s.observe(max(time.monotonic() - due_s, 0.0))


async def _keep_time(proxy: Proxy) -> None:
    while True:
        await asyncio.sleep(_BETWEEN_SLICES_S if proxy.steering.tick() else _TICK_S)


async def _keep_house(proxy: Proxy) -> None:
    swept_s = time.monotonic()
    while True:
        await asyncio.sleep(1)
        try:
            await proxy.journal.flush()
            if (now_s := time.monotonic()) - swept_s > _SWEEP_S:
                swept_s = now_s
                proxy.sessions.sweep(now_s)
                proxy.library.sweep(now_s)
                proxy.hops.look(now_s, expected=proxy.settings.steer.link_estimate == "reported")
        except Exception as error:
            proxy.tally.fallback("internal_error", "house-keeping failed", error)
