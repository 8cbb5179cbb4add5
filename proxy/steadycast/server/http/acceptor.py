"""Takes players' connections in, from a port of its own or from whoever accepted them."""

import asyncio
import contextlib
import logging
import os
import socket
import ssl
import sys
from collections.abc import Awaitable, Callable

from aiohttp import web

from steadycast.server.http.connection import Connection, Listener
from steadycast.server.http.delivery import Meters
from steadycast.server.http.tls_transport import TlsTransport, handshake

_BACKLOG = 4096  # when a popular stream starts, everyone connects at once
_HANDSHAKE_S = 60.0
_RETRY_S = 0.5  # after running out of descriptors or memory
_log = logging.getLogger("steadycast")


def bind(host: str, port: int) -> list[socket.socket]:
    """Listening sockets on one port, for each address of the host; `::` is IPv4 too. Raises OSError."""
    found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE)
    bound: list[socket.socket] = []
    with contextlib.ExitStack() as stack:
        for family, _, _, _, address in dict.fromkeys(found):
            if family == socket.AF_INET6 and len(found) > 1 and not _can_bind(address[0]):
                continue  # `localhost` names ::1 even where IPv6 is off
            both = address[0] == "::" and socket.has_dualstack_ipv6()
            place = (address[0], port, *address[2:])
            one = socket.create_server(place, family=family, backlog=_BACKLOG, dualstack_ipv6=both)
            bound.append(stack.enter_context(one))
            one.setblocking(False)
            port = one.getsockname()[1]
        stack.pop_all()
    return bound


def _can_bind(host: str | int) -> bool:
    try:
        socket.create_server((host, 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


async def accept(listening: socket.socket, take: Callable[[socket.socket], None]) -> None:
    """Hands each new connection to `take`, until it is cancelled."""
    loop = asyncio.get_running_loop()
    while True:
        try:
            take((await loop.sock_accept(listening))[0])
            for _ in range(64):  # uvloop's call waits a turn of the loop for each
                take(listening.accept()[0])
            await asyncio.sleep(0)
        except (BlockingIOError, ConnectionError):
            pass
        except OSError as error:
            _log.warning("cannot accept a connection: %s", os.strerror(error.errno or 0))
            await asyncio.sleep(_RETRY_S)


class Acceptor:
    """Make it inside a running event loop."""

    def __init__(
        self,
        handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]],
        meters: Meters,
        tls: ssl.SSLContext | None,
    ) -> None:
        self.tls = tls  # may be replaced; open connections keep theirs
        self._listener = Listener(handler, meters)
        self._listening: list[socket.socket] = []
        self._tasks: set[asyncio.Task[None]] = set()

    def listen(self, host: str, port: int) -> int:
        """Returns the port that was bound. Raises OSError."""
        for one in bind(host, port):
            self._listening.append(one)
            self._run(accept(one, self.adopt))
        return int(self._listening[-1].getsockname()[1])

    def adopt(self, accepted: socket.socket) -> None:
        """Serves a connection of which nothing has been read, TLS handshake included, and closes it."""
        self._run(self._open(accepted))

    def resume(self, handed: socket.socket, request: bytes, link: socket.socket | None = None) -> None:
        """Serves a connection without TLS, as if `request` had just been read from it, and closes it.

        With `link`, which is the player's socket and is closed too, `handed` leads to whoever does its TLS.
        """
        connection = self._listener()
        connection.link, connection.already_read = link, request
        self._run(self._resume(handed, connection))

    async def close(self, drain_s: float) -> None:
        """Stops accepting, and gives open responses `drain_s` to finish."""
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for one in self._listening:
            one.close()
        await asyncio.sleep(0)  # for requests that have been read to start
        self._listener.pre_shutdown()
        # aiohttp waits this long twice over: for handlers to finish, and again before it cancels them.
        await self._listener.shutdown(drain_s / 2 or 0.01)

    def _run(self, work: Awaitable[None]) -> None:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _open(self, accepted: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        try:
            if self.tls is None or sys.platform == "win32":  # whose event loop cannot watch a socket
                await loop.connect_accepted_socket(self._listener, accepted, ssl=self.tls)
            else:
                async with asyncio.timeout(_HANDSHAKE_S):
                    accepted = await handshake(accepted, self.tls)
                TlsTransport(accepted, self._listener())
        except OSError:  # a failed handshake is the player's affair
            accepted.close()

    async def _resume(self, handed: socket.socket, connection: Connection) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(lambda: connection, handed)
        except OSError:
            handed.close()
            if connection.link is not None:
                connection.link.close()
