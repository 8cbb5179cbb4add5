"""Writes a switched segment or init segment to the player, with the headers that go with it."""

import time

from steadycast.formats.limits import Mp4Error
from steadycast.formats.mp4.boxes import Buffer
from steadycast.formats.mp4.splice import Splicer
from steadycast.server.handlers.cached_body import kept_body
from steadycast.server.handlers.steps.adapting import Adapted
from steadycast.server.handlers.steps.choosing import Choice
from steadycast.server.handlers.steps.false_start import Watch
from steadycast.server.handlers.steps.resumes import range_to_send
from steadycast.server.http import ranges
from steadycast.server.http.cors import Cors
from steadycast.server.http.headers import OF_THE_BODY, returned
from steadycast.server.http.parts import cut
from steadycast.server.http.responder import Responder
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import BodyReader, OriginError, SharedResponse
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import AskedSegment
from steadycast.server.viewers.controller_bridge import Steering
from steadycast.server.viewers.sessions import Binding


class Sender:
    def __init__(self, upstream: OriginClient, steering: Steering, cors: Cors, tally: Tally) -> None:
        self._tally = tally
        self._upstream = upstream
        self._steering = steering
        self._cors = cors

    async def init(self, responder: Responder, data: bytes, answer: SharedResponse, lasting: bool) -> None:
        """It depends on the other rungs' too, so the player may keep it only if those are `lasting`."""
        left_s = int(answer.dated_s + answer.freshness.lifetime_s - time.monotonic())
        keeping = f"private, max-age={left_s}" if lasting and answer.kept and left_s > 0 else "no-store"
        lines = f"Content-Type: video/mp4\r\nCache-Control: {keeping}\r\n"
        lines += self._origin_lines(responder, answer)
        if span := ranges.select(range_to_send(responder), len(data)):
            await responder.send(
                "switched", 206, lines + ranges.content_range(*span, len(data)), cut([data], *span)
            )
        else:
            await responder.send("switched", 200, lines, [data])

    async def segment(
        self, responder: Responder, binding: Binding, asked: AskedSegment, choice: Choice, body: Adapted
    ) -> None:
        """The connection's meter tells the controller how the transfer that begins here ends."""
        parts, size_bytes = self.start(responder, binding, asked, choice, body)
        cached = body.answer.derived.get(body.copy.conversion)
        if body.rest is not None:
            await self._stream(responder, binding, body, *body.rest)
        elif cached and cached[0] is parts:
            return await responder.write_kept(
                kept_body(responder, self._upstream.cache.pages, body.answer, parts)
            )
        else:
            await responder.write(parts, size_bytes)
        return await responder.end()

    def start(
        self, responder: Responder, binding: Binding, asked: AskedSegment, choice: Choice, body: Adapted
    ) -> tuple[list[Buffer], int]:
        """Starts the response and its transfer. Returns what is to be written, and its size."""
        title, status, parts, size_bytes = binding.ladder.title, 200, body.parts, body.size_bytes
        lines = body.copy.lines + self._origin_lines(responder, body.answer)
        wanted = responder.asker.range and range_to_send(responder)
        if wanted and not body.rest and (span := ranges.select(wanted, size_bytes)):
            lines += ranges.content_range(*span, size_bytes)
            title = title if span[1] == size_bytes - 1 else None  # it counts as played once its end is sent
            status, parts, size_bytes = 206, cut(parts, *span), span[1] - span[0] + 1
        expected_bytes = max(size_bytes, body.origin_bytes) if body.rest else size_bytes
        transfer = None
        if responder.wants_body:
            transfer = self._steering.begin(choice.viewer, expected_bytes, title, asked.segment, body.rung)
        responder.start("switched", status, lines, None if body.rest else size_bytes, transfer)
        # A live segment that is still coming from the origin may be waiting for its encoder.
        if choice.watched and transfer is not None and not (body.rest and binding.ladder.live):
            gamble = choice.gamble and body.rest is None
            watch = Watch(responder, binding, transfer, asked.segment, choice, self._tally, gamble)
            responder.connection.meter.watcher = watch.look
        return parts, size_bytes

    async def _stream(
        self, responder: Responder, binding: Binding, body: Adapted, reader: BodyReader, splicer: Splicer
    ) -> None:
        with reader:
            try:
                await responder.write(body.parts, body.size_bytes)
                body.parts.clear()
                while responder.wants_body and (chunk := await reader.read()):
                    parts = splicer.feed(chunk)
                    await responder.write(parts, sum(map(len, parts)))
                if responder.wants_body:
                    splicer.finish()
            except (OriginError, Mp4Error) as error:
                self._upstream.cache.forget(body.copy.key)
                binding.avoid(body.rung, time.monotonic())
                raise OriginError(str(error)) from None

    def _origin_lines(self, responder: Responder, answer: SharedResponse) -> str:
        if not (lines := answer.bodiless_lines):
            cookies = self._upstream.cookies(answer, responder.asker)  # an answer with any is not shared
            lines = answer.bodiless_lines = returned(answer.headers, OF_THE_BODY) + cookies
        cors = self._cors.response(responder.headers, answer.headers)
        return f"{lines}{responder.asker.own_lines(answer)}{cors}"
