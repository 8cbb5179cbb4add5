"""Lets long walks over viewers share the event loop with the video."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from typing import TypeVar

# A request needs a few passes of the loop, and may wait this long in each.
_TURN_S = 0.001

_Item = TypeVar("_Item")


class Turns:
    """One turn for all walks together, so that ten callers delay the loop no more than one does."""

    def __init__(self) -> None:
        self._queue = asyncio.Lock()
        self._ends_s = 0.0

    async def over(self, items: Iterable[_Item]) -> AsyncIterator[_Item]:
        for item in items:
            if time.perf_counter() > self._ends_s:
                async with self._queue:
                    await asyncio.sleep(0)
                self._ends_s = time.perf_counter() + _TURN_S
            yield item
