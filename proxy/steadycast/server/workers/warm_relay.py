"""Takes /api/warm from the parent's admin port to the first worker, which keeps all the warmings."""

import contextlib
import os
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

import aiohttp
from aiohttp import web

from steadycast.server.app import Proxy
from steadycast.server.telemetry.admin.listing import refusal
from steadycast.server.telemetry.admin.warm_api import add_warming

_PASSED_HEADERS = ("Content-Type", "Origin")


@contextlib.contextmanager
def _socket_in(folder: Path) -> Iterator[str]:
    """By a path that is short enough for a socket, whatever the folder's."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{descriptor}/warm"
    finally:
        os.close(descriptor)


@contextlib.asynccontextmanager
async def answering_warm_calls(proxy: Proxy, folder: Path) -> AsyncIterator[None]:
    app = web.Application()
    add_warming(app, proxy)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.5)
    await runner.setup()
    with _socket_in(folder) as path:
        try:
            await web.UnixSite(runner, path).start()
            yield
        finally:
            await runner.cleanup()


def relay_warm_calls(app: web.Application, folder: Path) -> None:
    async def relay(request: web.Request) -> web.Response:
        headers = {name: request.headers[name] for name in _PASSED_HEADERS if name in request.headers}
        url, body = f"http://worker{request.raw_path}", await request.read()
        try:
            with _socket_in(folder) as path:
                async with (
                    aiohttp.ClientSession(connector=aiohttp.UnixConnector(path)) as client,
                    client.request(request.method, url, headers=headers, data=body or None) as answer,
                ):
                    text = await answer.text()
        except (aiohttp.ClientError, OSError):
            raise refusal(web.HTTPServiceUnavailable, "worker 1 is being replaced; ask again") from None
        return web.Response(status=answer.status, text=text, content_type=answer.content_type)

    app.router.add_route("*", "/api/warm{rest:(/[0-9]+)?}", relay)
