"""Passes an origin's response on as it is, with ranges, conditions and redirects made to work."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from steadycast.control import Transfer
from steadycast.formats.urls import resolve, sendable, split
from steadycast.server.handlers.cached_body import kept_body
from steadycast.server.http import ranges
from steadycast.server.http.cors import Cors
from steadycast.server.http.headers import returned
from steadycast.server.http.parts import cut
from steadycast.server.http.responder import Responder
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import BodyReader, SharedResponse
from steadycast.server.origin.stamp import Stamp
from steadycast.server.settings import Settings
from steadycast.server.viewers.controller_bridge import Steering
from steadycast.server.viewers.sessions import Session
from steadycast.server.viewers.tickets import NO_TICKET, MediaPath, Role, path_to

_WITH_BODY = ("Content-Length", "Accept-Encoding", "If-Match", "If-None-Match", "If-Unmodified-Since")


class Extras(NamedTuple):
    """What steering adds to a response that carries media."""

    transfer: Transfer | None = None
    lines: str = ""
    pace_bps: float = 0.0


# Called just before the first byte of a 200 or a 206, with its length if that is known, and that of the whole
# file as it is stored, or else 0.
OnBody = Callable[[int | None, int], Extras]


class PassthroughHandler:
    def __init__(self, settings: Settings, upstream: OriginClient, steering: Steering, cors: Cors) -> None:
        self._steering = steering
        self._upstream = upstream
        self._cors = cors
        # Players may reach the proxy below a path of a server in front of it.
        self._root = split(settings.public_url)[2] if settings.public_url else ""

    async def open(
        self, responder: Responder, url: str, gzip: bool = False, whole: bool = False
    ) -> BodyReader:
        """The whole resource if that is asked for or cached, else the range that is asked for."""
        asker = responder.asker
        wanted = "" if whole else asker.range
        if wanted and wanted != ranges.WHOLE:
            cached = self._upstream.fresh((url, "", False), asker, responder.began_s)
            if not (cached and cached.complete):
                reader = await self._upstream.get((url, wanted, False), asker)
                if reader.answer.status == 200 or ranges.range_applies(
                    responder.headers, reader.answer.headers
                ):
                    return reader
                reader.answer.leave(reader)
        return await self._upstream.get((url, "", gzip and not wanted), asker)

    async def serve(
        self, responder: Responder, session: Session, path: MediaPath, on_body: OnBody | None = None
    ) -> None:
        """Without `on_body`, the response counts as the viewer's other load."""

        def as_load(length: int | None, origin_bytes: int) -> Extras:
            viewer = self._steering.viewer(session.seen_s, session, None)
            return Extras(self._steering.begin(viewer, length or 0))

        origins = self._upstream.origins
        with await self.open(responder, origins.url(origins.numbered(path.number, path.rest))) as reader:
            if reader.answer.status in (200, 206):
                _note_version(responder, session, path, reader.answer.stamp)
            await self.send(responder, reader, ticket=session.text, on_body=on_body or as_load)

    async def forward(self, responder: Responder, url: str) -> None:
        """For methods other than GET and HEAD, such as a licence request."""
        request = responder.request
        headers = {name: request.headers[name] for name in _WITH_BODY if name in request.headers}
        if request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = request.content if request.body_exists else None
        with await self._upstream.forward(request.method, url, responder.asker, headers, body) as reader:
            answer = reader.answer
            if request.method != "OPTIONS" and answer.status < 400:
                self._invalidate(url, answer)
            lines = self._lines(responder, answer, (NO_TICKET, Role.PLAIN), "")
            if request.method == "OPTIONS":  # the origin rules on preflights for these methods
                allowed = ("Access-Control-Allow-Methods", "Access-Control-Allow-Headers")
                lines += "".join(
                    f"{name}: {answer.headers[name]}\r\n" for name in allowed if name in answer.headers
                )
            responder.start("relayed", answer.status, lines, answer.length)
            await _stream(responder, reader)

    def _invalidate(self, url: str, answer: SharedResponse) -> None:
        """RFC 9111 section 4.4. A server speaks only for its own files."""
        origins = self._upstream.origins
        for name in ("", answer.headers.get("Location", ""), answer.headers.get("Content-Location", "")):
            place = origins.place(resolve(url, name))
            if place and split(named := origins.url(place))[:2] == split(url)[:2]:
                self._upstream.cache.invalidate(named)

    async def send(
        self,
        responder: Responder,
        reader: BodyReader,
        *,
        read: Sequence[bytes] = (),
        ticket: str = NO_TICKET,
        role: str = Role.PLAIN,
        wishes: str = "",
        lines: str = "",
        on_body: OnBody | None = None,
    ) -> None:
        """`read` is what was taken from the reader already. `wishes` is a query to carry over a redirect."""
        answer, headers = reader.answer, responder.headers
        status, span = answer.status, None
        whole = answer.complete and answer.kept
        length = answer.size_bytes if answer.complete else answer.length
        stored_bytes = length or 0 if status == 200 and "Content-Encoding" not in answer.headers else 0
        lines += self._lines(responder, answer, (ticket, role), wishes)
        if status in (200, 206) and (ruled := ranges.precondition_status(headers, answer.headers)):
            await responder.send("relayed", ruled, lines, ())
            return
        ranged = status == 200 and "Range" in headers and ranges.range_applies(headers, answer.headers)
        if ranged and length and (span := ranges.select(headers["Range"], length)):
            lines += ranges.content_range(*span, length)
            status, length = 206, span[1] - span[0] + 1
        carries_media = responder.wants_body and status in (200, 206)
        extras = on_body(length, stored_bytes) if on_body and carries_media else Extras()
        responder.start("relayed", status, lines + extras.lines, length, extras.transfer, extras.pace_bps)
        if whole:
            if span or extras.pace_bps:
                await responder.write(cut(answer.chunks, *span) if span else answer.chunks, length or 0)
                await responder.end()
            else:
                await responder.write_kept(
                    kept_body(responder, self._upstream.cache.pages, answer, answer.chunks)
                )
            return
        read_bytes = sum(map(len, read))
        parts = cut(read, *span) if span else read
        await responder.write(parts, sum(map(len, parts)))
        if span:
            reader.narrow(max(span[0] - read_bytes, 0), max(span[1] - read_bytes, -1))
        await _stream(responder, reader)

    def _lines(self, responder: Responder, answer: SharedResponse, back: tuple[str, str], wishes: str) -> str:
        if (lines := answer.derived.get("lines")) is None:
            cookies = self._upstream.cookies(answer, responder.asker)  # an answer with any is not shared
            lines = answer.derived["lines"] = returned(answer.headers) + cookies
        lines += responder.asker.own_lines(answer)
        if answer.kept or "Age" in answer.headers:
            lines += f"Age: {int(time.monotonic() - answer.dated_s) if answer.dated_s else 0}\r\n"
        if location := answer.headers.get("Location"):
            lines += f"Location: {self._redirect(resolve(answer.url, location), back, wishes)}\r\n"
        return f"{lines}{self._cors.response(responder.headers, answer.headers)}"

    def _redirect(self, url: str, back: tuple[str, str], wishes: str) -> str:
        """The player follows it: back here if it leads to an origin, else straight to where it leads."""
        if (place := self._upstream.origins.place(url)) is None:
            return sendable(url)
        path = self._root + path_to(*back, place)
        if wishes:
            path += ("&" if "?" in path else "?") + wishes
        return sendable("/." + path if path.startswith(("//", "/\\")) else path)  # else it would name a host


def _note_version(responder: Responder, session: Session, path: MediaPath, stamp: Stamp) -> None:
    """Raises LostError if the player would join two versions of a file. If-Range is its own check."""
    wanted = responder.asker.range
    if not wanted or not ranges.starts_inside(wanted):
        if wanted in ("", ranges.WHOLE) or path.role[0] == Role.SWITCH:
            session.note(path, stamp)
        else:  # a file that is read by ranges may be growing
            session.answers.pop(path, None)
    elif "If-Range" not in responder.headers:
        earlier = session.answers.get(path)
        if isinstance(earlier, Stamp) and earlier.contradicts(stamp):
            raise ranges.LostError("the origin's file has changed")


async def _stream(responder: Responder, reader: BodyReader) -> None:
    while responder.wants_body and (chunk := await reader.read()):
        await responder.write((chunk,), len(chunk))
    await responder.end()
