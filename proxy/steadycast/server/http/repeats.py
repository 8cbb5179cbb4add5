"""Spots a request that differs from the one before it on its connection in nothing but the target and CMCD.

Most requests for segments do. Such a repeat needs no parser, request object or task of its own, which would
add a fifth to the cost of a cached segment. Everything else, and any doubt, goes to aiohttp.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable

from aiohttp import web

_END = b"\r\n\r\n"
_GET = re.compile(rb"GET (/[!-~]{0,8000})( HTTP/1\.1\r\n.*)", re.DOTALL)
_CMCD_LINE = re.compile(
    rb"(?<!\r\n)\r\nCMCD-(?:Request|Object|Status|Session): *([ -~]{0,4096})(?=\r\n)", re.I
)
_MOST_LINES = 64  # well under aiohttp's limit, which is left to refuse a request with too many
# Then the handler returns, and aiohttp's own limit on idle connections takes over.
_SPELL_S = 30.0

Rest = Callable[[], Awaitable[None]]  # what is left to do for a request, and takes waiting


def _without_cmcd(head: bytes) -> tuple[bytes, bytes]:
    """The other lines, and the values of the CMCD headers."""
    pieces = _CMCD_LINE.split(head)
    return b"".join(pieces[::2]), b",".join(pieces[1::2])


def _unheard() -> None:
    """Stands in for a listener, which would keep its connection alive in a cycle."""


class Repeats:
    """One connection's. aiohttp's handler calls `begin`, answers, and then waits for the `next` request."""

    __slots__ = (
        "_aligned", "_heard", "_last", "_loop", "_same", "_timer", "_unanswered", "_waiter", "cmcd", "rest",
        "target",
    )  # fmt: skip

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        # Bytes may be kept from aiohttp only between two requests. That is certain as long as each read
        # has been one whole request without a body.
        self._aligned = True
        self._unanswered = 0  # reads that aiohttp has had, less the handlers that it has started
        self._last = b""
        self._same = b""  # what follows the target in a repeat, less its CMCD headers
        self.target = self.cmcd = ""  # of a repeat that nobody has begun on, and what its CMCD headers held
        self.rest: Rest | None = None  # of one that was begun without the handler
        self._heard: Callable[[], None] = _unheard
        self._waiter: asyncio.Future[None] | None = None
        self._timer: asyncio.TimerHandle | None = None  # runs while repeats are taken

    def take(self, data: bytes) -> bool:
        """Returns whether the read was a repeat, which has now been announced."""
        if self._waiter is not None and not self.target and (get := _GET.match(data)):
            target, others = get.groups()
            others, cmcd = (others, b"") if others == self._same else _without_cmcd(others)
            if others == self._same and (not cmcd or data.count(b"\n") <= _MOST_LINES):
                self.target, self.cmcd = target.decode(), cmcd.decode()
                self._heard()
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
        before, self._same, self._last = self._same, _without_cmcd(get[2])[0] if get else b"", b""
        if get and before in (self._same, b""):  # else it may well send other headers every time
            self._timer = self._loop.call_later(_SPELL_S, self.stop)

    def next(self, heard: Callable[[], None]) -> "asyncio.Future[None]":
        """Calls `heard` for each repeat until the handler is woken.

        If there is then neither a `rest` nor a `target`, the handler is to return.
        """
        self._heard = heard
        self._waiter = waiter = self._loop.create_future()
        if self._timer is None:
            self.wake()
        return waiter

    def wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
        self._waiter, self._heard = None, _unheard

    def stop(self, for_good: bool = False) -> None:
        if for_good:
            self._aligned = False
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
        self.wake()
