"""Connections to origins: a pool, a time limit for each request, and one more try where that is safe.

Time limits belong to the task that waits, never to a connection. aiohttp's `sock_read` is a timer on the
connection, which can outlive its request, fire in the pool, and fail whoever takes that connection next.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator, Callable
from pathlib import Path

import aiohttp
from multidict import CIMultiDict
from yarl import URL

from steadycast.errors import SteadycastError

MAX_HEADER_BYTES = 2**14 + 2**10  # a value of 16 KiB, and its name
_READ_BUFFER_BYTES = 2**18
_IDEMPOTENT = ("GET", "HEAD", "OPTIONS", "PUT", "DELETE")


class Transport:
    def __init__(
        self, timeout_s: float, connections: int, trust: ssl.SSLContext | bool = True, trust_env: bool = False
    ) -> None:
        """With `trust_env`, the environment's HTTP proxy and .netrc are used."""
        self.timeout_s = timeout_s

        def session(pooled: bool) -> aiohttp.ClientSession:
            made = aiohttp.ClientSession(
                connector=aiohttp.TCPConnector(limit=connections, ssl=trust, force_close=not pooled),
                timeout=aiohttp.ClientTimeout(),
                cookie_jar=aiohttp.DummyCookieJar(),
                auto_decompress=False,
                skip_auto_headers=("User-Agent", "Accept", "Content-Type"),
                read_bufsize=_READ_BUFFER_BYTES,
                max_line_size=MAX_HEADER_BYTES,
                max_field_size=MAX_HEADER_BYTES,
                trust_env=trust_env,
            )
            # aiohttp's own second try takes another kept connection, and those tend to die together.
            made._retry_connection = False
            return made

        self._pooled, self._fresh = session(pooled=True), session(pooled=False)

    async def close(self) -> None:
        await self._pooled.close()
        await self._fresh.close()

    async def request(
        self, method: str, url: URL, headers: CIMultiDict[str], body: aiohttp.StreamReader | None
    ) -> aiohttp.ClientResponse:
        """Returns once the response's head is in. Both tries together have one time limit."""
        loop, waiting = asyncio.get_running_loop(), True

        def origins_turn(is_so: bool) -> None:
            if waiting and not limit.expired():
                limit.reschedule(loop.time() + self.timeout_s if is_so else None)

        async with asyncio.timeout(self.timeout_s) as limit:
            try:
                data = None if body is None else _upload(body, origins_turn)
                return await self._pooled.request(
                    method, url, headers=headers, data=data, allow_redirects=False
                )
            except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError, ConnectionResetError) as error:
                never_connected = isinstance(error, aiohttp.ClientConnectorError)
                if never_connected or body is not None or method not in _IDEMPOTENT:
                    raise
                return await self._fresh.request(method, url, headers=headers, allow_redirects=False)
            finally:
                waiting = False


async def _upload(body: aiohttp.StreamReader, origins_turn: Callable[[bool], None]) -> AsyncIterator[bytes]:
    """Time spent waiting for the player's bytes is not the origin's silence."""
    while True:
        origins_turn(False)
        chunk = await body.readany()
        origins_turn(True)
        if not chunk:
            return
        yield chunk


def trusting(authorities: Path | None) -> ssl.SSLContext:
    """The system's authorities, and those in the file."""
    context = ssl.create_default_context()
    if authorities:
        try:
            context.load_verify_locations(authorities)
        except OSError as error:
            raise SteadycastError(f"tls.origin_ca: cannot use {authorities}: {error}") from None
    return context
