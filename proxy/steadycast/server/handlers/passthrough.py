"""Passes an origin's response on as it is, with ranges, conditions and redirects made to work."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from steadycast.control import Transfer
from steadycast.formats.urls import resolve, sendable, split
from steadycast.server.http import ranges
from steadycast.server.http.headers import Cors, returned
from steadycast.server.http.responder import Exchange, cut
from steadycast.server.origin.client import Upstream
from steadycast.server.origin.shared_response import Answer, Reader
from steadycast.server.settings import Settings
from steadycast.server.viewers.tickets import NO_TICKET, Role, path_to

_WITH_BODY = ("Content-Length", "Accept-Encoding", "If-Match", "If-None-Match", "If-Unmodified-Since")


class Extras(NamedTuple):
    """What steering adds to a response that carries media."""

    transfer: Transfer | None = None
    lines: str = ""
    pace_bps: float = 0.0


# Called just before the first byte of a 200 or a 206, with its length if that is known, and that of the whole
# file as it is stored, or else 0.
OnBody = Callable[[int | None, int], Extras]


class Relay:
    def __init__(self, settings: Settings, upstream: Upstream, cors: Cors) -> None:
        self._upstream = upstream
        self._cors = cors
        # Players may reach the proxy below a path of a server in front of it.
        self._root = split(settings.public_url)[2] if settings.public_url else ""

    async def open(self, exchange: Exchange, url: str, gzip: bool = False, whole: bool = False) -> Reader:
        """The whole resource if that is asked for or cached, else the range that is asked for."""
        asker = exchange.asker
        wanted = "" if whole else asker.range
        if wanted and wanted != ranges.WHOLE:
            cached = self._upstream.fresh((url, "", False), asker, exchange.began_s)
            if not (cached and cached.complete):
                reader = await self._upstream.get((url, wanted, False), asker)
                if reader.answer.status == 200 or ranges.range_applies(
                    exchange.headers, reader.answer.headers
                ):
                    return reader
                reader.answer.leave(reader)
        return await self._upstream.get((url, "", gzip and not wanted), asker)

    async def fetch_and_send(
        self, exchange: Exchange, url: str, ticket: str = NO_TICKET, on_body: OnBody | None = None
    ) -> None:
        with await self.open(exchange, url) as reader:
            await self.send(exchange, reader, ticket=ticket, on_body=on_body)

    async def forward(self, exchange: Exchange, url: str) -> None:
        """For methods other than GET and HEAD, such as a licence request."""
        request = exchange.request
        headers = {name: request.headers[name] for name in _WITH_BODY if name in request.headers}
        if request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = request.content if request.body_exists else None
        with await self._upstream.forward(request.method, url, exchange.asker, headers, body) as reader:
            answer = reader.answer
            lines = self._lines(exchange, answer, (NO_TICKET, Role.PLAIN), "")
            if request.method == "OPTIONS":  # the origin rules on preflights for these methods
                allowed = ("Access-Control-Allow-Methods", "Access-Control-Allow-Headers")
                lines += "".join(
                    f"{name}: {answer.headers[name]}\r\n" for name in allowed if name in answer.headers
                )
            exchange.start("relayed", answer.status, lines, answer.length)
            await _stream(exchange, reader)

    async def send(
        self,
        exchange: Exchange,
        reader: Reader,
        *,
        read: Sequence[bytes] = (),
        ticket: str = NO_TICKET,
        role: Role = Role.PLAIN,
        wishes: str = "",
        lines: str = "",
        on_body: OnBody | None = None,
    ) -> None:
        """`read` is what was taken from the reader already. `wishes` is a query to carry over a redirect."""
        answer, headers = reader.answer, exchange.headers
        status, span = answer.status, None
        whole = answer.complete and answer.kept
        length = answer.size_bytes if answer.complete else answer.length
        stored_bytes = length or 0 if status == 200 and "Content-Encoding" not in answer.headers else 0
        lines += self._lines(exchange, answer, (ticket, role), wishes)
        if status in (200, 206) and (ruled := ranges.precondition_status(headers, answer.headers)):
            await exchange.send("relayed", ruled, lines, ())
            return
        ranged = status == 200 and "Range" in headers and ranges.range_applies(headers, answer.headers)
        if ranged and length and (span := ranges.select(headers["Range"], length)):
            lines += ranges.content_range(*span, length)
            status, length = 206, span[1] - span[0] + 1
        carries_media = exchange.wants_body and status in (200, 206)
        extras = on_body(length, stored_bytes) if on_body and carries_media else Extras()
        exchange.start("relayed", status, lines + extras.lines, length, extras.transfer, extras.pace_bps)
        if whole:
            await exchange.write(cut(answer.chunks, *span) if span else answer.chunks, length or 0)
            await exchange.end()
            return
        read_bytes = sum(map(len, read))
        parts = cut(read, *span) if span else read
        await exchange.write(parts, sum(map(len, parts)))
        if span:
            reader.narrow(max(span[0] - read_bytes, 0), max(span[1] - read_bytes, -1))
        await _stream(exchange, reader)

    def _lines(self, exchange: Exchange, answer: Answer, back: tuple[str, Role], wishes: str) -> str:
        if (lines := answer.derived.get("lines")) is None:
            lines = answer.derived["lines"] = returned(answer.headers) + self._upstream.cookies(answer)
        if answer.kept or "Age" in answer.headers:
            lines += f"Age: {int(time.monotonic() - answer.dated_s) if answer.dated_s else 0}\r\n"
        if location := answer.headers.get("Location"):
            lines += f"Location: {self._redirect(resolve(answer.url, location), back, wishes)}\r\n"
        return f"{lines}{self._cors.response(exchange.headers, answer.headers)}"

    def _redirect(self, url: str, back: tuple[str, Role], wishes: str) -> str:
        """The player follows it: back here if it leads to an origin, else straight to where it leads."""
        if (place := self._upstream.origins.place(url)) is None:
            return sendable(url)
        path = self._root + path_to(*back, place)
        if wishes:
            path += ("&" if "?" in path else "?") + wishes
        return sendable("/." + path if path.startswith(("//", "/\\")) else path)  # else it would name a host


async def _stream(exchange: Exchange, reader: Reader) -> None:
    while exchange.wants_body and (chunk := await reader.read()):
        await exchange.write((chunk,), len(chunk))
    await exchange.end()
