"""One response from an origin, which several viewers may read at once while it still arrives.

Whichever reader is furthest ahead pulls the next chunk, so the origin is read no faster than it is needed.
"""

import asyncio
import zlib
from collections.abc import Hashable
from typing import Any, Protocol, Self

import aiohttp

from steadycast.errors import SteadycastError
from steadycast.server.http.headers import Headers
from steadycast.server.http.slabs import KeptBody
from steadycast.server.origin.freshness import Freshness
from steadycast.server.origin.stamp import Stamp
from steadycast.server.telemetry.tally import Tally

_CHUNK_OVERHEAD_BYTES = 64  # of a bytes object and its place in a list
_ANSWER_OVERHEAD_BYTES = 4096  # headers and book-keeping
_INFLATE_STEP_BYTES = 2**18


class OriginError(SteadycastError):
    def __init__(self, message: str, status: int = 502, elsewhere: bool = False) -> None:
        super().__init__(message)
        self.elsewhere = elsewhere  # it was sent to a host that only the player may contact
        self.status = status  # what to tell the player


class Budget(Protocol):
    """The memory that kept bodies share."""

    max_object_bytes: int

    def reserve(self, size_bytes: int) -> bool: ...

    def release(self, size_bytes: int) -> None: ...


class SharedResponse:
    def __init__(
        self,
        url: str,
        response: aiohttp.ClientResponse,
        freshness: Freshness,
        budget: Budget,
        tally: Tally,
        timeout_s: float,
    ) -> None:
        self._reserved_bytes = 0
        self._budget = budget
        self._tally = tally
        self._timeout_s = timeout_s  # runs only while somebody waits for the next chunk
        self._response: aiohttp.ClientResponse | None = response
        self._pulling = asyncio.Lock()
        self._readers: set[BodyReader] = set()
        self._dropped = 0  # chunks no longer in `chunks`
        self._window_bytes = 0
        self._failure: tuple[str, int] | None = None
        self.url = url
        self.status = response.status
        self.headers: Headers = response.headers
        self.length = response.content_length
        self.stamp = Stamp(self.status, self.headers, self.length)
        self.freshness = freshness
        self.variant: tuple[
            tuple[str, ...], ...
        ] = ()  # the request's values of the headers that it varies by
        self.dated_s = 0.0  # when its age was 0, on the monotonic clock
        self.chunks: list[bytes] = []
        self.size_bytes = 0  # so far
        self.complete = False
        self.bodiless_lines = ""  # the headers that go with a rewritten body, once worked out
        self.derived: dict[Hashable, Any] = {}  # what was worked out from it, by name if from its headers
        self.bodies: dict[int, KeptBody] = {}  # made of it, by the identity of their parts
        # A body that ends when the connection does cannot be told from one that was cut short.
        framed = self.length is not None or "chunked" in self.headers.get("Transfer-Encoding", "").lower()
        fits = (self.length or 0) <= budget.max_object_bytes
        # While it is kept, `chunks` starts at the first byte and a new reader may join.
        self.kept = freshness.shareable and framed and fits and self.account(_ANSWER_OVERHEAD_BYTES)

    def __del__(self) -> None:
        # A body that a slow player still holds after its eviction goes on counting.
        self._budget.release(self._reserved_bytes)

    def account(self, size_bytes: int) -> bool:
        """Counts more memory as this answer's, if there is room."""
        if granted := self._budget.reserve(size_bytes):
            self._reserved_bytes += size_bytes
        return granted

    def renew(self, headers: Headers) -> None:
        """Takes the headers as a 304 has left them, and drops what was made of the old ones."""
        self.headers, self.bodiless_lines = headers, ""
        self.derived = {key: value for key, value in self.derived.items() if not isinstance(key, str)}

    def reader(self) -> "BodyReader":
        reader = BodyReader(self)
        self._readers.add(reader)
        return reader

    def leave(self, reader: "BodyReader") -> None:
        self._readers.discard(reader)
        if not self._readers and self._response is not None:
            self._fail("nobody was reading", 502)

    async def chunk(self, index: int) -> bytes:
        """Empty at the end."""
        while index - self._dropped >= len(self.chunks):
            if self._failure:
                raise OriginError(*self._failure)
            if self.complete:
                return b""
            async with self._pulling:
                if index - self._dropped >= len(self.chunks) and self._response is not None:
                    await self._pull(self._response)
        if index < self._dropped:
            raise OriginError("this viewer fell too far behind the others on a large response")
        return self.chunks[index - self._dropped]

    async def _pull(self, response: aiohttp.ClientResponse) -> None:
        try:
            # `readany` would join, and so copy, the chunks.
            if response.content.total_bytes > self.size_bytes:  # no wait, and so no timer
                chunk, _ = await response.content.readchunk()
            else:
                async with asyncio.timeout(self._timeout_s):
                    chunk, _ = await response.content.readchunk()
        except (aiohttp.ClientError, OSError) as error:
            error.__traceback__ = None  # aiohttp keeps the error, and this frame would keep the answer
            self._tally.origin_requests["broken"] += 1
            if isinstance(error, TimeoutError):
                self._fail(f"the origin went silent after {self.size_bytes:,} bytes", 504)
            else:
                self._fail(f"the origin broke off after {self.size_bytes:,} bytes", 502)
            return
        if chunk:
            self._add(chunk)
        if response.content.at_eof():
            self.complete, self._response = True, None
            response.release()

    def _add(self, chunk: bytes) -> None:
        self._tally.origin_bytes += len(chunk)
        self.size_bytes += len(chunk)
        self.stamp.add(chunk)
        most_bytes = self._budget.max_object_bytes
        if self.kept:
            self.kept = self.size_bytes <= most_bytes and self.account(len(chunk) + _CHUNK_OVERHEAD_BYTES)
        if not self.kept:
            needed = min(reader.index for reader in self._readers)
            while self.chunks and (self._dropped < needed or self._window_bytes > most_bytes):
                self._window_bytes -= len(self.chunks.pop(0))
                self._dropped += 1
        self.chunks.append(chunk)
        self._window_bytes += len(chunk)

    def _fail(self, message: str, status: int) -> None:
        self._failure, self.kept = (message, status), False
        if self._response is not None:
            self._response.close()
            self._response = None


class BodyReader:
    """One viewer's way through an answer. Use it in a `with`, so that an unread origin is let go."""

    def __init__(self, answer: SharedResponse) -> None:
        self.answer = answer
        self.index = 0
        self._inflater: zlib._Decompress | None = None
        self._skip_bytes = 0
        self._left_bytes: int | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.answer.leave(self)

    def decode(self) -> None:
        """From here on, `read` undoes the Content-Encoding."""
        encoding = self.answer.headers.get("Content-Encoding", "identity").lower()
        if encoding in ("gzip", "x-gzip", "deflate"):
            self._inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
        elif encoding != "identity":
            raise OriginError(f"the origin used the encoding {encoding[:20]!r}, which was not asked for")

    def narrow(self, first: int, last: int) -> None:
        """From here on, `read` gives only these bytes."""
        self._skip_bytes, self._left_bytes = first, last - first + 1

    async def read(self) -> bytes:
        """The next bytes, and none at the end. Raises OriginError if the body is not whole."""
        if self._left_bytes is None:
            return await self._decoded()
        while self._left_bytes:
            if not (chunk := await self._decoded()):
                raise OriginError("the origin's file ends before the byte range does")
            skipped = min(self._skip_bytes, len(chunk))
            self._skip_bytes -= skipped
            if chunk := chunk[skipped : skipped + self._left_bytes]:
                self._left_bytes -= len(chunk)
                return chunk
        return b""

    async def read_all(self, most_bytes: int) -> bytes:
        chunks, size_bytes = [], 0
        while chunk := await self.read():
            chunks.append(chunk)
            if (size_bytes := size_bytes + len(chunk)) > most_bytes:
                raise OriginError(f"the response is larger than the limit of {most_bytes / 2**20:g} MiB")
        return b"".join(chunks)

    async def _decoded(self) -> bytes:
        inflater = self._inflater
        while True:
            if not (chunk := inflater.unconsumed_tail if inflater else b""):
                chunk = await self.answer.chunk(self.index)
                self.index += 1
            if inflater is None:
                return chunk
            try:
                plain = inflater.decompress(chunk, _INFLATE_STEP_BYTES)
            except zlib.error as error:
                raise OriginError(f"the origin's compressed body is corrupt: {error}") from None
            if not (plain or chunk or inflater.eof):
                raise OriginError("the origin's compressed body is cut short")
            if plain or not chunk:
                return plain
