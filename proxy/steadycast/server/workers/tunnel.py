"""Lets another worker answer on a TLS connection, whose keys cannot leave this process."""

import asyncio
import socket
from typing import cast


class _End(asyncio.Protocol):
    """Writes what it reads to the other end, and reads no faster than that takes it."""

    transport: asyncio.Transport
    other: "_End"

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        if not self.other.transport.is_closing():
            self.other.transport.write(data)

    def pause_writing(self) -> None:
        if not self.other.transport.is_closing():
            self.other.transport.pause_reading()

    def resume_writing(self) -> None:
        if not self.other.transport.is_closing():
            self.other.transport.resume_reading()


class _Player(_End):
    def __init__(self) -> None:
        self.lost: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.lost.done():
            self.lost.set_result(None)


class _Worker(_End):
    def connection_lost(self, exc: Exception | None) -> None:
        self.other.transport.close()


async def tunnel(player: asyncio.Transport, inner: socket.socket) -> None:
    """Relays between a paused transport and a socket until either closes, and closes both."""
    outside, inside = _Player(), _Worker()
    outside.other, inside.other, outside.transport = inside, outside, player
    player.set_protocol(outside)
    try:
        await asyncio.get_running_loop().connect_accepted_socket(lambda: inside, inner)
        try:
            if not player.is_closing():
                player.resume_reading()
                await outside.lost
        finally:
            inside.transport.abort()
    finally:
        player.abort()
