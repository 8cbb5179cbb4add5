"""Endless downloads, which compete with viewers for a link."""

import asyncio
import contextlib

from steadycast.testbed.site import Site, address_of

_CHUNK_BYTES = 1 << 16
_READ_EVERY_S = 0.02  # the kernel acknowledges meanwhile, and waking for each packet would cost far more
_READ_BYTES = 1 << 20


async def download_in_bulk(servers: Site, players: Site, door: str) -> None:
    """Until it is cancelled. If an outage breaks the connection, it makes another."""
    while True:
        with contextlib.suppress(OSError):
            await _download(servers, players, door)
        await asyncio.sleep(1)


async def _download(servers: Site, players: Site, door: str) -> None:
    loop, chunk, room = asyncio.get_running_loop(), bytes(_CHUNK_BYTES), bytearray(_READ_BYTES)
    with servers.listen() as listener, players.new_socket() as client:
        await loop.sock_connect(client, (door, address_of(listener).port))
        with (await loop.sock_accept(listener))[0] as server:
            while True:
                with contextlib.suppress(BlockingIOError):
                    while server.send(chunk):
                        pass
                with contextlib.suppress(BlockingIOError):
                    while client.recv_into(room):
                        pass
                await asyncio.sleep(_READ_EVERY_S)
