"""Spots a request that differs from the one before it on its connection in nothing but the target and CMCD.

Most requests for segments do. Such a repeat needs no parser, request object or task of its own, which would
add a fifth to the cost of a cached segment. Everything else, and any doubt, goes to aiohttp.
"""

import asyncio
import re

from aiohttp import web

_END = b"\r\n\r\n"
_GET = re.compile(rb"GET (/[!-~]{0,8000})( HTTP/1\.1\r\n.*)", re.DOTALL)
_CMCD_LINE = re.compile(
    rb"(?<!\r\n)\r\nCMCD-(?:Request|Object|Status|Session): *([ -~]{0,4096})(?=\r\n)", re.I
)
_MOST_LINES = 64  # well under aiohttp's limit, which is left to refuse a request with too many
# Then the handler returns, and aiohttp's own limit on idle connections takes over.
_SPELL_S = 30.0


def _without_cmcd(head: bytes) -> tuple[bytes, bytes]:
    """The other lines, and the values of the CMCD headers."""
    pieces = _CMCD_LINE.split(head)
    return b"".join(pieces[::2]), b",".join(pieces[1::2])


class Repeats:
    """One connection's. aiohttp's handler calls `begin`, answers, and then asks for the `next` target."""

    __slots__ = ("_aligned", "_last", "_loop", "_rest", "_timer", "_unanswered", "_waiter", "cmcd")

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        # Bytes may be kept from aiohttp only between two requests. That is certain as long as each read
        # has been one whole request without a body.
        self._aligned = True
        self._unanswered = 0  # reads that aiohttp has had, less the handlers that it has started
        self._last = b""
        self._rest = b""  # what follows the target in a repeat, less its CMCD headers
        self.cmcd = ""  # what those held in the latest repeat
        self._waiter: asyncio.Future[str] | None = None
        self._timer: asyncio.TimerHandle | None = None  # runs while repeats are taken

    def take(self, data: bytes) -> bool:
        """Returns whether the read was a repeat, which the waiting handler now has."""
        waiter = self._waiter
        if waiter is not None and not waiter.done() and (get := _GET.match(data)):
            rest, cmcd = (self._rest, b"") if get[2] == self._rest else _without_cmcd(get[2])
            if rest == self._rest and (not cmcd or data.count(b"\n") <= _MOST_LINES):
                self.cmcd = cmcd.decode()
                waiter.set_result(get[1].decode())
                return True
        if data:
            self.stop()
            self._unanswered += 1
            self._aligned = self._aligned and data.endswith(_END) and _END not in data[:-1]
            self._last = data if self._aligned else b""
        return False

    def begin(self, request: web.BaseRequest) -> None:
        self._unanswered -= 1
        if request.body_exists or "Upgrade" in request.headers:
            self._aligned = False
        get = _GET.match(self._last) if self._aligned and not self._unanswered else None
        before, self._rest, self._last = self._rest, _without_cmcd(get[2])[0] if get else b"", b""
        if get and before == self._rest:  # else it may well send other headers every time
            self._timer = self._loop.call_later(_SPELL_S, self.stop)

    def next(self) -> "asyncio.Future[str]":
        """Gives the target of a repeat, or "" once the handler is to return."""
        self._waiter = waiter = self._loop.create_future()
        if self._timer is None:
            waiter.set_result("")
        return waiter

    def stop(self, for_good: bool = False) -> None:
        if for_good:
            self._aligned = False
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result("")
