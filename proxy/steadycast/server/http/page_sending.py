"""Sends a response whose body has a copy in a slab, by `sendfile` on the connection's own socket."""

import asyncio
import contextlib
import os
import socket
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from steadycast.server.http.parts import cut
from steadycast.server.http.slabs import KeptBody, Slab

_WAKING_BYTES = 2**14
_HEAD_FLAGS = int(getattr(socket, "MSG_MORE", 0) | getattr(socket, "MSG_DONTWAIT", 0))


class Unsent(NamedTuple):
    """What the kernel had no room for. It holds the slab open, though the body may give its copy up."""

    transport: asyncio.Transport
    bare: socket.socket
    head: bytes
    body: KeptBody
    slab: Slab
    start: int  # of the copy in the slab
    at: int  # in the body

    async def send(self, drain: Callable[[], Awaitable[None]]) -> None:
        """Raises ConnectionResetError."""
        transport, bare, head, body, slab, start, at = self
        while at < body.size_bytes:
            if transport.is_closing():
                raise ConnectionResetError
            # Only the transport can wait for room, so it is given a little to wait with.
            transport.writelines([head, *cut(body.parts, at, at + _WAKING_BYTES - 1)])
            head, at = b"", at + _WAKING_BYTES
            await drain()
            if transport.is_closing():
                raise ConnectionResetError
            if at < body.size_bytes and not transport.get_write_buffer_size():
                with contextlib.suppress(OSError):
                    at += os.sendfile(bare.fileno(), slab.descriptor, start + at, body.size_bytes - at)


def send_from(
    transport: asyncio.Transport, bare: socket.socket, head: bytes, body: KeptBody, slab: Slab
) -> Unsent | None:
    """As much as the kernel takes at once."""
    at = 0
    if not transport.get_write_buffer_size():
        try:
            head = head[bare.send(head, _HEAD_FLAGS) :]
            if not head:
                at = os.sendfile(bare.fileno(), slab.descriptor, body.start, body.size_bytes)
        except OSError:  # the transport waits for room, or finds what is wrong
            pass
    return Unsent(transport, bare, head, body, slab, body.start, at) if at < body.size_bytes else None
