"""The event loop, logging, allocator, garbage collector and threads of a process that only serves."""

import asyncio
import contextlib
import ctypes
import gc
import logging
import sys
import time
from collections.abc import AsyncIterator, Coroutine, Sized
from functools import cache

from threadpoolctl import threadpool_limits

from steadycast.server.process.messages import standard_error
from steadycast.server.settings import Settings

# glibc's mallopt parameters, and values with which it reuses the memory of segments that have been sent.
# By default it hands that back to the kernel, and every page of the next segment faults in afresh.
# And threads share the one heap: a heap of their own would each stay as large as it ever was.
_MALLOC_OPTIONS = {-1: 2**26, -3: 2**22, -8: 1}  # M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX
# Lasting objects come to lie between segments, so the heap's gaps keep growing, to more than the cache's
# own size. Their pages are handed back this often, which takes about 0.1 ms a megabyte.
_TRIM_EVERY_S = 5.0
# Python counts objects made less objects freed, so under a steady load it lets young ones pile up for
# seconds. They are collected by the clock instead, in pauses too short to notice.
_YOUNG_EVERY_S = 0.05
_THRESHOLDS = (2000, 1, 2**30)  # for bursts; Python never starts a full collection
# A full one stops the loop for about 50 µs a viewer and finds next to nothing, since the data path makes
# no cycles. So the more viewers there are, the longer it waits.
_FULL_EVERY_S_A_VIEWER = 0.5
_FULL_EVERY_S = (20.0, 1800.0)
# While a thread parses an MPD, the loop waits this long for the interpreter at every callback. Python's
# own 5 ms would let it answer fewer than a hundred requests a second.
_THREAD_TURN_S = 0.0002


def run(work: Coroutine[None, None, None]) -> None:
    _allow_many_files()
    _reuse_freed_memory()
    try:
        from uvloop import new_event_loop
    except ImportError:
        from asyncio import new_event_loop  # type: ignore[assignment]
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        runner.run(work)


def log_to_stderr(settings: Settings) -> None:
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", handlers=[standard_error()])
    logging.getLogger("steadycast").setLevel(settings.log_level.upper())


def _allow_many_files() -> None:
    """Each viewer takes a descriptor or two, and the usual soft limit is 1,024."""
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, hard if hard > 0 else 10240), hard))


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _reuse_freed_memory() -> None:
    if sys.platform == "linux" and (mallopt := getattr(_libc(), "mallopt", None)):
        for option, value in _MALLOC_OPTIONS.items():
            mallopt(option, value)


def _return_free_pages() -> None:
    if sys.platform == "linux" and (trim := getattr(_libc(), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def full_collection_due(since_s: float, viewers: int) -> bool:
    shortest_s, longest_s = _FULL_EVERY_S
    return since_s > min(max(viewers * _FULL_EVERY_S_A_VIEWER, shortest_s), longest_s)


@contextlib.asynccontextmanager
async def loop_first(viewers: Sized) -> AsyncIterator[None]:
    """Keeps the garbage collector and other threads from holding up the event loop."""

    async def collect() -> None:
        full_s = trimmed_s = time.monotonic()
        while True:
            await asyncio.sleep(_YOUNG_EVERY_S)
            if full_collection_due(time.monotonic() - full_s, len(viewers)):
                gc.collect()
                full_s = time.monotonic()
            else:
                gc.collect(1)
            if time.monotonic() - trimmed_s > _TRIM_EVERY_S:
                _return_free_pages()
                trimmed_s = time.monotonic()

    thresholds, turn_s = gc.get_threshold(), sys.getswitchinterval()
    sys.setswitchinterval(_THREAD_TURN_S)
    gc.set_threshold(*_THRESHOLDS)
    gc.freeze()  # or each full collection would walk every imported module
    task = asyncio.create_task(collect())
    try:
        # Small matrices gain nothing from BLAS's threads, which spin while they wait for a busy core.
        with threadpool_limits(1):
            yield
    finally:
        task.cancel()
        gc.set_threshold(*thresholds)
        sys.setswitchinterval(turn_s)
