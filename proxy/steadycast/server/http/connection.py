"""A player's connection: aiohttp's, with a meter on it and a short cut for repeated requests."""

import asyncio
import logging
import socket
import sys
import time
from collections.abc import Awaitable, Callable
from typing import cast

from aiohttp import web
from aiohttp.http import HttpProcessingError

from steadycast.server.http.delivery import Meter, Meters
from steadycast.server.http.repeats import Repeats
from steadycast.server.http.tls_transport import TlsTransport

_KEEP_ALIVE_S = 75  # a player with a full buffer is silent for a segment's duration; a paused one reconnects
_LONGEST_LINE_BYTES = 16384  # a ticket and a signed URL, both long


class _BadRequestsAreNotErrors(logging.Filter):
    def filter(self, record: logging.LogRecord) -> bool:
        return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


class Connection(web.RequestHandler):
    meters: Meters
    meter: Meter
    repeats: Repeats
    address: str
    secure: bool
    holds_references: bool  # whether the transport queues buffers as they are, and does not copy them
    bare: socket.socket | None = None  # its socket, if the kernel can send a file's pages to it as they are
    link: socket.socket | None = None  # the player's socket, if another process speaks TLS on it and relays
    already_read = b""  # by the process that had the connection before
    _between_requests = True  # whether the last that was read was the end of a head

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport = cast(asyncio.Transport, transport)
        # Writing pauses as soon as anything is left over, so each handler holds on to its own bytes.
        transport.set_write_buffer_limits(high=1, low=0)
        encrypts = transport.get_extra_info("sslcontext") is not None
        self.address, self.secure = "", encrypts or self.link is not None
        native = type(transport).__module__.startswith("uvloop")
        self.holds_references = native or isinstance(transport, TlsTransport)
        super().connection_made(transport)
        try:
            self.meter = Meter(self.meters, transport, self.link)
            self.address = self.meter.socket.getpeername()[0].removeprefix("::ffff:")
            self.bare = self.meter.socket if sys.platform == "linux" and not self.secure else None
        except (OSError, ValueError, AttributeError):  # the player has gone already
            transport.abort()
        else:
            if self.already_read:
                self.data_received(self.already_read)

    def data_received(self, data: bytes) -> None:
        if not self.repeats.take(data):
            if data:
                self._between_requests = data.endswith(b"\r\n\r\n")
            super().data_received(data)

    def detach(self) -> asyncio.Transport | None:
        """Gives up the transport, paused and still open, and the link. The handler must then write nothing.

        Call it for a request without a body. None, with no change, if more was read or is still to be sent.
        """
        transport = self.transport
        if transport is None or transport.is_closing() or transport.get_write_buffer_size():
            return None
        if self._messages or not self._between_requests:
            return None
        transport.pause_reading()
        transport.set_protocol(asyncio.Protocol())
        self.transport = self._task_handler = self.link = None  # so none of them is closed or cancelled
        self.connection_lost(None)
        return transport

    def close(self) -> None:
        self.repeats.stop(for_good=True)
        super().close()

    def connection_lost(self, exc: BaseException | None) -> None:
        self.repeats.stop(for_good=True)
        if hasattr(self, "meter"):
            self.meter.look(time.monotonic(), last=True)  # the socket is open until this returns
        super().connection_lost(exc)
        if self.link is not None:
            self.link.close()


class Listener(web.Server):
    def __init__(
        self, handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]], meters: Meters
    ) -> None:
        super().__init__(handler, handler_cancellation=True)
        self._meters = meters
        self._log = logging.Logger("steadycast.http")
        self._log.parent = logging.getLogger("steadycast")
        self._log.addFilter(_BadRequestsAreNotErrors())

    def __call__(self) -> Connection:
        loop = asyncio.get_running_loop()
        connection = Connection(
            self,
            loop=loop,
            keepalive_timeout=_KEEP_ALIVE_S,
            logger=self._log,
            access_log=None,  # type: ignore[arg-type]
            max_line_size=_LONGEST_LINE_BYTES,
            max_field_size=_LONGEST_LINE_BYTES,
            auto_decompress=False,
        )
        connection.meters, connection.repeats = self._meters, Repeats(loop)
        return connection
