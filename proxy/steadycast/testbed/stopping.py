"""Turns SIGINT and SIGTERM into a cancellation, so that everything that was started is stopped in order."""

import asyncio
import contextlib
import signal
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


def run_until_signalled(work: Coroutine[Any, Any, T]) -> T | None:
    """The result of `work`, or None if a signal ended it. Further signals do not cut its clean-up short."""

    async def main() -> T | None:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            with contextlib.suppress(NotImplementedError):  # Windows, where asyncio itself cancels on Ctrl-C
                asyncio.get_running_loop().add_signal_handler(
                    number, lambda: task.cancelling() or task.cancel()
                )
        try:
            return await task
        except asyncio.CancelledError:
            return None

    return asyncio.run(main())
