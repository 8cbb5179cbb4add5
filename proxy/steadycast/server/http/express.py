"""Answers repeated requests straight from the event loop, and wakes a handler only for one that must wait.

A task's turn and the coroutines under it would add a fifth to the cost of a cached segment.
"""

import asyncio
from collections.abc import Callable
from functools import partial

from steadycast.server.http.repeats import Rest
from steadycast.server.http.responder import Responder
from steadycast.server.http.slabs import KeptBody


def turn_to_repeat(responder: Responder) -> bool:
    """Begins on the repeat that its connection has read, if there is one."""
    repeats = responder.connection.repeats
    target, repeats.target = repeats.target, ""
    if target:
        responder.asker.cmcd = repeats.cmcd
        responder.turn_to(target)
    return bool(target)


class Express:
    def __init__(
        self, start: Callable[[Responder], KeptBody | Rest], log: Callable[[Responder], None]
    ) -> None:
        """`start` gives the body of a response that it has started, or else what is left to do."""
        self.start = start
        self._log = log
        self._loop = asyncio.get_running_loop()
        self._heard: list[Responder] = []

    def hear(self, responder: Responder) -> None:
        """Its connection has read a repeat of a GET without a range."""
        if not self._heard:
            self._loop.call_soon(self._answer)
        self._heard.append(responder)

    def _answer(self) -> None:
        """All that one turn of the loop has read go through each stage together.

        Each kind of work then finds the processor's caches warm, which under load saves about a fifth.
        """
        heard, self._heard = self._heard, []
        begun = [one for one in heard if one.connection.transport is not None and turn_to_repeat(one)]
        started: list[tuple[Responder, KeptBody]] = []
        for responder in begun:
            try:
                outcome = self.start(responder)
            except Exception as error:
                outcome = partial(_raise, error)
            if isinstance(outcome, KeptBody):
                started.append((responder, outcome))
            else:
                _leave_to_handler(responder, outcome)
        for responder, body in started:
            try:
                rest = responder.write_kept_now(body)
            except Exception as error:
                rest = partial(_raise, error)
            if rest is not None:
                _leave_to_handler(responder, rest)
            else:
                self._log(responder)


def _leave_to_handler(responder: Responder, rest: Rest) -> None:
    repeats = responder.connection.repeats
    repeats.rest = rest
    repeats.wake()


async def _raise(error: Exception) -> None:
    raise error
