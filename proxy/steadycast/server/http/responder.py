"""A player's request, and the response to it.

aiohttp parses the request. The response goes straight to the transport, because aiohttp's writer joins
buffers, which would copy a segment for every viewer, and builds headers afresh each time.
"""

import asyncio
import time
from collections.abc import Sequence
from email.utils import formatdate
from functools import lru_cache, partial
from http import HTTPStatus

from aiohttp import HttpVersion11, web

from steadycast.control import Transfer
from steadycast.formats.cmcd import split_query
from steadycast.formats.mp4.boxes import Buffer
from steadycast.server.http.connection import Connection
from steadycast.server.http.headers import Asker
from steadycast.server.http.page_sending import Unsent, send_from
from steadycast.server.http.parts import batches
from steadycast.server.http.repeats import Rest
from steadycast.server.http.slabs import KeptBody
from steadycast.server.telemetry.tally import Tally

# What one write hands to a transport that copies, and so all that a slow player can make it hold.
_COPY_BYTES = 2**17
_PACED_BURST_S = 0.2  # shorter bursts would say little of the link's own rate
_LEAST_BURST_BYTES = 2**14
_PHRASES = {status.value: status.phrase for status in HTTPStatus}


class Sent(web.StreamResponse):
    """Tells aiohttp that the response has been written, and whether the connection stays open."""

    def __init__(self, keep_alive: bool) -> None:
        super().__init__()
        self._stays_open = keep_alive

    @property
    def keep_alive(self) -> bool:
        return self._stays_open

    async def prepare(self, request: web.BaseRequest) -> None:
        return None

    async def write_eof(self, data: bytes = b"") -> None:
        return None


@lru_cache(maxsize=16)
def _status_lines(status: int, unix_s: int) -> str:
    return f"HTTP/1.1 {status} {_PHRASES.get(status, '')}\r\nDate: {formatdate(unix_s, usegmt=True)}\r\n"


class Responder:
    """It serves a whole run of requests on one connection, which differ in their targets and CMCD alone."""

    __slots__ = (
        "_chunked", "_cmcd", "_head", "_modern", "_pace_bps", "_paced_s", "_tally", "_wants_body", "asker",
        "began_s", "connection", "ended", "headers", "keep_alive", "kind", "lines", "link_hidden", "logged",
        "request", "sent_bytes", "slow_reader", "started", "status", "target", "wants_body",
    )  # fmt: skip

    def __init__(self, connection: Connection, request: web.BaseRequest, asker: Asker, tally: Tally) -> None:
        self.connection, self.request, self.asker = connection, request, asker
        self.headers = asker.headers
        self.keep_alive = request.keep_alive
        # Whether this connection leads to another proxy, and so says nothing of the viewer's link.
        self.link_hidden = connection.meter.reported or (asker.trusted and "X-Forwarded-For" in self.headers)
        self._wants_body = request.method != "HEAD"
        self._modern = request.version >= HttpVersion11
        self._tally = tally
        self.turn_to(request.raw_path)

    def turn_to(self, target: str) -> None:
        """Begins on the run's next request."""
        self.began_s = time.monotonic()
        self.wants_body = self._wants_body
        self.started = self.ended = self.logged = self._chunked = False
        self.slow_reader = False  # whether the player takes the body only as fast as it plays
        self.sent_bytes = self.status = 0
        self._head = b""
        self._pace_bps = self._paced_s = 0.0
        self._cmcd = ""
        self.target = target  # with its query, less CMCD
        if "CMCD=" in target:
            path, _, query = target.partition("?")
            query, self._cmcd = split_query(query)
            if self._cmcd or not query:
                self.target = f"{path}?{query}" if query else path
        meter = self.connection.meter
        if meter.transfer is not None:
            meter.look(self.began_s, True)

    def cmcd(self) -> str:
        return self._cmcd or self.asker.cmcd

    def start(
        self,
        kind: str,
        status: int,
        lines: str,
        length: int | None,
        transfer: Transfer | None = None,
        pace_bps: float = 0.0,
    ) -> None:
        """The head leaves with the first `write`, or with `end`. A transfer is measured and ended here."""
        self.started, self._pace_bps = True, pace_bps
        self.kind, self.status, self.lines = kind, status, lines
        self._tally.responses[kind, status] += 1
        modern = self._modern
        if status in (204, 304):
            self.wants_body = False
        elif length is not None:
            lines += f"Content-Length: {length}\r\n"
        elif self.wants_body and modern:
            self._chunked, lines = True, lines + "Transfer-Encoding: chunked\r\n"
        elif self.wants_body:
            self.keep_alive = False
        if not (self.keep_alive and modern):
            lines += f"Connection: {'keep-alive' if self.keep_alive else 'close'}\r\n"
        head = f"{_status_lines(status, int(time.time()))}{lines}\r\n"
        self._head = head.encode("utf-8", "surrogateescape")
        if transfer is None:
            self.connection.meter.skip()
        else:
            self.connection.meter.start(transfer.begun_s, transfer, self.link_hidden, self.slow_reader)

    async def write(self, parts: Sequence[Buffer], size_bytes: int) -> None:
        if not (size_bytes and self.wants_body):
            return
        if self._head:
            # Under load, all who asked in this turn of the loop are then decided together and written to
            # together. Each kind of work finds the processor's caches warm, which saves about a fifth.
            await asyncio.sleep(0)
        self.sent_bytes += size_bytes
        self._tally.sent_bytes += size_bytes
        if self._chunked:
            parts = [b"%x\r\n" % size_bytes, *parts, b"\r\n"]
        if self._pace_bps:
            await self._write_paced(parts)
        elif self.connection.holds_references or size_bytes <= _COPY_BYTES:
            if self._push(parts):
                await self._drain()
        else:
            for batch in batches(parts, _COPY_BYTES):
                if self._push(batch):
                    await self._drain()

    async def write_kept(self, body: KeptBody) -> None:
        """As `write` and `end`, for a whole unpaced body whose length has been stated."""
        await asyncio.sleep(0)
        if rest := self.write_kept_now(body):
            await rest()

    def write_kept_now(self, body: KeptBody) -> Rest | None:
        """The same, as far as that takes no waiting."""
        connection, size_bytes = self.connection, body.size_bytes
        transport, bare, slab = connection.transport, connection.bare, body.slab
        if transport is None or transport.is_closing():
            raise ConnectionResetError
        by_file = slab is not None and bare is not None
        if not (self.wants_body and (by_file or connection.holds_references or size_bytes <= _COPY_BYTES)):
            return partial(self._write_and_end, body)
        self.sent_bytes += size_bytes
        self._tally.sent_bytes += size_bytes
        head, self._head = self._head, b""
        if slab is None or bare is None:
            transport.writelines([head, *body.parts])
            if connection.writing_paused:
                return self._drain_and_end
        elif unsent := send_from(transport, bare, head, body, slab):
            return partial(self._send_and_end, unsent)
        return self._close_and_settle if self._note_end() else None

    async def _write_and_end(self, body: KeptBody) -> None:
        await self.write(body.parts, body.size_bytes)
        await self.end()

    async def _drain_and_end(self) -> None:
        await self._drain()
        await self.end()

    async def _send_and_end(self, unsent: Unsent) -> None:
        await unsent.send(self._drain)
        await self.end()

    async def end(self) -> None:
        if (self._chunked or self._head) and self._push([b"0\r\n\r\n"] if self._chunked else []):
            await self._drain()
        if self._note_end():
            await self._close_and_settle()

    def _note_end(self) -> bool:
        """Returns whether the connection would close before its transfer has been measured."""
        self.ended = True
        meter = self.connection.meter
        if meter.transfer is None:
            return False
        meter.written(self.sent_bytes)
        return not self.keep_alive

    async def _close_and_settle(self) -> None:
        if (transport := self.connection.transport) is not None:
            if transport.can_write_eof():
                transport.write_eof()
            await self.connection.meter.settled()

    async def send(
        self, kind: str, status: int, lines: str, parts: Sequence[Buffer], transfer: Transfer | None = None
    ) -> None:
        size_bytes = sum(map(len, parts))
        self.start(kind, status, lines, size_bytes, transfer)
        await self.write(parts, size_bytes)
        await self.end()

    async def refuse(self, status: int, message: str, lines: str) -> None:
        lines += "Content-Type: text/plain; charset=utf-8\r\nX-Content-Type-Options: nosniff\r\n"
        text = f"steadycast: {message}\n".encode(errors="replace")
        await self.send("error", status, lines + "Cache-Control: no-store\r\n", [text])

    def abort(self) -> None:
        """Breaks the connection, so that the player cannot take what it has for the whole."""
        self.keep_alive = False
        if (transport := self.connection.transport) is not None:
            if not self._modern:
                self.connection.meter.reset_on_close()
            transport.abort()

    def _push(self, parts: Sequence[Buffer]) -> bool:
        """Returns whether the kernel had no room for some of it."""
        transport = self.connection.transport
        if transport is None or transport.is_closing():
            raise ConnectionResetError
        if self._head:
            parts, self._head = [self._head, *parts], b""
        else:
            self.connection.meter.more()
        transport.writelines(parts)
        return self.connection.writing_paused

    async def _write_paced(self, parts: Sequence[Buffer]) -> None:
        burst_bytes = min(max(int(self._pace_bps * _PACED_BURST_S / 8), _LEAST_BURST_BYTES), _COPY_BYTES)
        if self._head and self._push([]):  # players time a download from its first byte
            await self._drain()
        for batch in batches(parts, burst_bytes):
            now_s = time.monotonic()
            due_s = (
                max(self._paced_s or now_s, now_s - _PACED_BURST_S)
                + 8 * sum(map(len, batch)) / self._pace_bps
            )
            await asyncio.sleep(due_s - now_s)
            self._paced_s = due_s
            if self._push(batch):
                await self._drain()

    async def _drain(self) -> None:
        connection, began_s = self.connection, time.monotonic()
        while connection.writing_paused and (transport := connection.transport) is not None:
            waiting_bytes = transport.get_write_buffer_size()
            try:
                async with asyncio.timeout(connection.meters.patience_s):
                    await self.request.writer.drain()
            except TimeoutError:
                if transport.get_write_buffer_size() >= waiting_bytes:
                    raise ConnectionResetError from None
        connection.meter.blocked_s += time.monotonic() - began_s
