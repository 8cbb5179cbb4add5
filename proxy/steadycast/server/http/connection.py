"""A player's connection: aiohttp's, with a meter on it and a short cut for repeated requests."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import cast

from aiohttp import web
from aiohttp.http import HttpProcessingError

from steadycast.server.http.delivery import Meter, Meters
from steadycast.server.http.repeats import Repeats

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

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        transport = cast(asyncio.Transport, transport)
        # Writing pauses as soon as anything is left over, so each handler holds on to its own bytes.
        transport.set_write_buffer_limits(high=1, low=0)
        peer = transport.get_extra_info("peername")
        self.address = peer[0].removeprefix("::ffff:") if peer else ""
        self.secure = transport.get_extra_info("sslcontext") is not None
        self.holds_references = not self.secure and type(transport).__module__.startswith("uvloop")
        super().connection_made(transport)
        try:
            self.meter = Meter(self.meters, transport)
        except (OSError, ValueError, AttributeError):  # the player has gone already
            transport.abort()

    def data_received(self, data: bytes) -> None:
        if self.repeats.take(data):
            self.meter.look(time.monotonic(), last=True)
        else:
            super().data_received(data)

    def close(self) -> None:
        self.repeats.stop(for_good=True)
        super().close()

    def connection_lost(self, exc: BaseException | None) -> None:
        self.repeats.stop(for_good=True)
        if hasattr(self, "meter"):
            self.meter.look(time.monotonic(), last=True)  # the socket is open until this returns
        super().connection_lost(exc)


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
