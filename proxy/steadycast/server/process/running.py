"""Runs the proxy: listens, keeps time, and drains when it is told to stop."""

import asyncio
import contextlib
import os
import ssl
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass

from aiohttp import web

from steadycast.address import Address
from steadycast.errors import SteadycastError
from steadycast.server.app import Proxy
from steadycast.server.http.connection import Listener
from steadycast.server.http.delivery import Meters
from steadycast.server.settings import Settings, TlsSettings
from steadycast.server.telemetry.admin import make_admin_app
from steadycast.server.telemetry.metrics import Metrics

_TICK_S = 0.1
_BETWEEN_SLICES_S = 0.003  # for the requests that came in meanwhile
_SWEEP_S = 5.0
_BACKLOG = 4096  # when a popular stream starts, everyone connects at once


@dataclass(frozen=True)
class Running:
    proxy: Proxy
    listen: Address  # with the port that was bound, where 0 was asked for
    admin: Address

    @property
    def url(self) -> str:
        return f"{'https' if self.proxy.settings.tls.certificate else 'http'}://{self.listen}"


@contextlib.asynccontextmanager
async def running(settings: Settings) -> AsyncIterator[Running]:
    """On the way out it stops accepting, and gives open responses `limits.drain_s` to finish."""
    tls = _server_context(settings.tls)
    metrics = Metrics(settings)
    proxy = Proxy(settings, metrics)
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(proxy.upstream.close)
        stack.push_async_callback(proxy.library.close)
        stack.push_async_callback(proxy.journal.flush)
        for work in (proxy.catalog.run(), _keep_time(proxy), _keep_house(proxy)):
            stack.push_async_callback(_cancel, asyncio.create_task(work))

        meters = Meters(proxy.steering, settings.steer.link_estimate, settings.limits.send_timeout_s)
        # aiohttp waits this long twice over: for handlers to finish, and again before it cancels them.
        runner = web.ServerRunner(
            Listener(proxy.handle, meters), shutdown_timeout=settings.limits.drain_s / 2 or 0.01
        )
        admin_runner = web.AppRunner(make_admin_app(proxy, metrics), access_log=None, shutdown_timeout=0.5)
        for one in (admin_runner, runner):
            await one.setup()
            stack.push_async_callback(one.cleanup)
        listen = await _listen(runner, "listen", settings.listen, tls)
        admin = await _listen(admin_runner, "admin", settings.admin, None)
        try:
            yield Running(proxy, listen, admin)
        finally:
            proxy.draining = True


async def _listen(runner: web.BaseRunner, key: str, address: str, tls: ssl.SSLContext | None) -> Address:
    host, port = Address.parse(address)
    try:
        await web.TCPSite(runner, host, port, ssl_context=tls, backlog=_BACKLOG).start()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        raise SteadycastError(
            f"{key}: cannot listen on {address}: {cause}; choose another with --{key}"
        ) from None
    return Address(host, runner.addresses[0][1])


def _server_context(tls: TlsSettings) -> ssl.SSLContext | None:
    if tls.certificate is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(tls.certificate, tls.key, password="")
    except OSError as error:
        files = f"{tls.certificate}" + (f" with {tls.key}" if tls.key else "")
        raise SteadycastError(f"tls.certificate: cannot use {files}: {error}") from None
    return context


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task


async def _keep_time(proxy: Proxy) -> None:
    while True:
        due_s = time.monotonic() + _TICK_S
        await asyncio.sleep(_TICK_S)
        proxy.tally.loop_lag_s.observe(max(time.monotonic() - due_s, 0.0))
        while proxy.steering.tick() and time.monotonic() < due_s + _TICK_S:
            await asyncio.sleep(_BETWEEN_SLICES_S)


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
        except Exception as error:
            proxy.tally.fallback("internal_error", "house-keeping failed", error)
