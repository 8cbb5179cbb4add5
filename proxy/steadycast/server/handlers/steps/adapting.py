"""Fetches one rung's segment, and makes it decodable under the init segment that was shown."""

import asyncio
from dataclasses import dataclass, field
from typing import NamedTuple

from steadycast.formats.limits import MAX_HEADER_BOX_BYTES, Mp4Error
from steadycast.formats.locators import Locator
from steadycast.formats.mp4.boxes import Buffer
from steadycast.formats.mp4.fragment import convert_fragment
from steadycast.formats.mp4.protection import KeyRotationError
from steadycast.formats.mp4.splice import Splicer
from steadycast.formats.treatment import KEY_ROTATION
from steadycast.formats.ts.packets import TsError
from steadycast.formats.urls import sendable
from steadycast.server.handlers.steps.fragments import Fragments
from steadycast.server.http.responder import Responder
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import BodyReader, OriginError, SharedResponse
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import AskedSegment, Ladder, RungCopy
from steadycast.server.titles.tokens import with_query
from steadycast.server.titles.transport_tracks import is_transport, swapped

# A segment that arrives within this time is checked whole before any of it is sent, so that a bad one can
# still give way to another rung. A slower one is streamed.
_READ_AHEAD_S = 0.5
_READ_AHEAD_BYTES = 2**21  # of a body that no cache accounts for
_MAX_RANGED_BYTES = 2**26
_PART_OVERHEAD_BYTES = 200


@dataclass(slots=True)
class Adapted:
    """A rewritten segment: whole, or begun and with a reader for the rest."""

    rung: int
    copy: RungCopy
    answer: SharedResponse  # held so that its memory stays accounted for
    parts: list[Buffer] = field(default_factory=list)
    size_bytes: int = 0
    origin_bytes: int = 0
    independent: bool = True  # it can be decoded without the segment before it
    rest: tuple[BodyReader, Splicer] | None = None


class Failure(NamedTuple):
    """Why a rung could not be had. The error itself is not kept: it leads to frames, and so to bodies."""

    reason: str
    status: int = 0  # what to tell the player, or 0 if the origin's own answer may still play


class Adapter:
    def __init__(self, upstream: OriginClient, tally: Tally) -> None:
        self._upstream = upstream
        self._tally = tally
        self._fragments = Fragments()

    async def init(
        self, responder: Responder, ladder: Ladder, asked: AskedSegment
    ) -> tuple[bytes, SharedResponse] | Failure:
        locator = Locator(sendable(asked.url)) if asked.url else ladder.rungs[asked.rung].init
        assert locator, "a switched set has init segments"
        with await self._upstream.open(
            locator._replace(url=with_query(locator.url, asked.query)), responder.asker
        ) as reader:
            data = await reader.read_all(MAX_HEADER_BOX_BYTES)
        try:
            return ladder.shown_init(data, asked.rung), reader.answer
        except Mp4Error as error:
            return Failure(str(error))

    async def segment(
        self, responder: Responder, ladder: Ladder, asked: AskedSegment, rung: int, partial: bool
    ) -> Adapted | Failure | None:
        """None if that rung has no such segment."""
        if (copy := ladder.copy(asked, rung)) is None:
            return None
        if cached := self.cached(responder, copy, rung):
            return cached
        try:
            body = await self._load(responder, rung, copy, ladder.live, partial or not responder.wants_body)
        except OriginError as error:
            return Failure(str(error), 0 if error.elsewhere else error.status)
        except (Mp4Error, TsError) as error:
            if isinstance(error, KeyRotationError) and asked.time_s is not None:
                ladder.demoted = KEY_ROTATION
            return Failure(str(error))
        if ladder.demoted and ladder.demoted.cause == "unspliced":
            ladder.demoted = None
        return body

    def cached(self, responder: Responder, copy: RungCopy, rung: int) -> Adapted | None:
        """What has been rewritten before, if it is still fresh."""
        answer = self._upstream.fresh(copy.key, responder.asker, responder.began_s)
        if answer is None or not (done := answer.derived.get(copy.conversion)):
            return None
        self._tally.cache_lookups["hit"] += 1
        responder.asker.cache_result = "hit"
        return Adapted(rung, copy, answer, *done)

    async def _load(
        self, responder: Responder, rung: int, copy: RungCopy, live: bool, whole: bool
    ) -> Adapted:
        reader = await self._upstream.open(copy.locator, responder.asker)
        answer, body = reader.answer, None
        try:
            if done := answer.derived.get(copy.conversion):
                return Adapted(rung, copy, answer, *done)
            byte_range = copy.locator.byte_range
            body = Adapted(rung, copy, answer)
            if is_transport(copy.conversion.source):
                await _swap(reader, body)
            else:
                convert = convert_fragment if answer.kept else self._fragments.convert
                splicer = Splicer(copy.conversion, (byte_range or (0,))[0], convert)
                await _splice(reader, splicer, body, live, whole)
            body.size_bytes = sum(map(len, body.parts))
            if body.rest:
                plain = answer.status == 200 and not byte_range and "Content-Encoding" not in answer.headers
                body.origin_bytes = copy.locator.size_bytes or (plain and answer.length) or 0
            elif answer.kept and answer.complete and answer.account(_own_bytes(body, answer)):
                answer.derived[copy.conversion] = (
                    body.parts,
                    body.size_bytes,
                    body.origin_bytes,
                    body.independent,
                )
            return body
        except (Mp4Error, TsError, OriginError):
            self._upstream.cache.forget(copy.key)
            raise
        finally:
            if body is None or body.rest is None:
                answer.leave(reader)


async def _swap(reader: BodyReader, body: Adapted) -> None:
    """MPEG-TS is checked whole."""
    chunks: list[Buffer] = []
    while chunk := await reader.read():
        chunks.append(memoryview(chunk))
        body.origin_bytes += len(chunk)
        if body.origin_bytes > _MAX_RANGED_BYTES:
            raise TsError(f"it is larger than the limit of {_MAX_RANGED_BYTES // 2**20} MiB")
    data = b"".join(chunks)
    sent, body.independent = await asyncio.to_thread(swapped, data, body.copy.conversion)
    body.parts = chunks if sent is data else [sent]


async def _splice(reader: BodyReader, splicer: Splicer, body: Adapted, live: bool, whole: bool) -> None:
    # A live segment of unknown length is still being encoded, and every chunk is due at once.
    patience_s = None if whole else 0.0 if live and reader.answer.length is None else _READ_AHEAD_S
    if not await _read_ahead(
        reader, splicer, body, patience_s, _MAX_RANGED_BYTES if whole else _READ_AHEAD_BYTES
    ):
        body.rest = reader, splicer
    body.independent = splicer.independent


def adapted_whole(copy: RungCopy, data: bytes) -> list[Buffer]:
    """The same bytes as `Adapter.segment` gives. Raises Mp4Error or TsError."""
    if is_transport(copy.conversion.source):
        return [swapped(data, copy.conversion)[0]]
    splicer = Splicer(copy.conversion, (copy.locator.byte_range or (0,))[0])
    parts = splicer.feed(data)
    splicer.finish()
    return parts


async def _read_ahead(
    reader: BodyReader, splicer: Splicer, body: Adapted, patience_s: float | None, most_bytes: int
) -> bool:
    """Returns whether it reached the end. Patience counts from the first picture, which is always awaited."""
    try:
        async with asyncio.timeout(None) as deadline:
            while chunk := await reader.read():
                body.origin_bytes += len(chunk)
                body.parts += splicer.feed(chunk)
                if body.origin_bytes > most_bytes and not reader.answer.kept:
                    if splicer.started or body.origin_bytes > _MAX_RANGED_BYTES:
                        return False
                elif splicer.started and patience_s is not None and deadline.when() is None:
                    deadline.reschedule(asyncio.get_running_loop().time() + patience_s)
    except TimeoutError:
        return False
    try:
        splicer.finish()
    except Mp4Error as error:  # unlike a segment that is not understood, a short one must not be passed on
        raise OriginError(str(error)) from None
    return True


def _own_bytes(body: Adapted, answer: SharedResponse) -> int:
    """The memory that a rewritten segment takes beyond the origin's bytes, to which it mostly refers."""
    decoded_bytes = body.origin_bytes if "Content-Encoding" in answer.headers else 0
    made_bytes = sum(len(part) for part in body.parts if isinstance(part, bytes))
    return decoded_bytes + made_bytes + _PART_OVERHEAD_BYTES * len(body.parts)
