"""Carries TCP connections from a port on this machine to a server, late and at a set pace if need be."""

import asyncio
import contextlib
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractContextManager, asynccontextmanager

from steadycast.address import Address
from steadycast.testbed.site import LOOPBACK, Site, address_of

_CHUNK_BYTES = 1 << 16
_REQUESTS_IN_FLIGHT = 64  # chunks on their way to the server, beyond which the client is not read


class Gate:
    """Decides how fast one viewer's responses are read. This one lets everything through."""

    def prepare(self, upstream: socket.socket) -> None:
        """Sets options on a socket that is about to connect to the server."""

    async def read(self, upstream: socket.socket) -> bytes:
        return await asyncio.get_running_loop().sock_recv(upstream, _CHUNK_BYTES)


@asynccontextmanager
async def relay(
    target: Address,
    *,
    site: Site = LOOPBACK,
    listen: Address | None = None,
    gate: Callable[[], AbstractContextManager[Gate]] = lambda: contextlib.nullcontext(Gate()),
    rtt_s: float = 0,
) -> AsyncIterator[Address]:
    """Yields the address to connect to. Connections to `target` start at `site`, each in a `gate`.

    The whole round trip is spent on the way to the server, which a client cannot tell from half each way.
    """
    loop = asyncio.get_running_loop()
    connections: set[asyncio.Task[None]] = set()

    async def carry(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with (
            contextlib.suppress(OSError),
            gate() as pace,
            site.new_socket(target.family) as upstream,
        ):
            upstream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            pace.prepare(upstream)
            await loop.sock_connect(upstream, target)
            late: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue(_REQUESTS_IN_FLIGHT)
            legs = [
                asyncio.create_task(_take_requests(reader, late, rtt_s)),
                asyncio.create_task(_give_requests(late, upstream)),
                asyncio.create_task(_return_responses(upstream, pace, writer)),
            ]
            try:
                await legs[-1]
            finally:
                for leg in legs:
                    leg.cancel()
                await asyncio.gather(*legs, return_exceptions=True)

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        writer.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        task = asyncio.create_task(carry(reader, writer))
        connections.add(task)
        task.add_done_callback(connections.discard)
        task.add_done_callback(lambda _: writer.close())

    listener = LOOPBACK.listen(listen)
    server = await asyncio.start_server(accept, sock=listener, backlog=1024)
    try:
        yield address_of(listener)
    finally:
        server.close()
        for task in connections:
            task.cancel()
        await asyncio.gather(*connections, return_exceptions=True)


async def _take_requests(
    reader: asyncio.StreamReader, late: asyncio.Queue[tuple[float, bytes]], rtt_s: float
) -> None:
    clock = asyncio.get_running_loop().time
    with contextlib.suppress(OSError):
        while data := await reader.read(_CHUNK_BYTES):
            await late.put((clock() + rtt_s, data))
    await late.put((clock(), b""))


async def _give_requests(late: asyncio.Queue[tuple[float, bytes]], upstream: socket.socket) -> None:
    loop = asyncio.get_running_loop()
    while True:
        due, data = await late.get()
        await asyncio.sleep(due - loop.time())
        if not data:
            upstream.shutdown(socket.SHUT_WR)
            return
        await loop.sock_sendall(upstream, data)


async def _return_responses(upstream: socket.socket, gate: Gate, writer: asyncio.StreamWriter) -> None:
    while (data := await gate.read(upstream)) and not writer.is_closing():
        writer.write(data)
        await writer.drain()
