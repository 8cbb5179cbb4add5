"""The store as an event loop uses it: in a thread, and never as the cause of an error."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from steadycast.quality.background.measure_settings import MeasureSettings
from steadycast.quality.background.stats import CatalogStats
from steadycast.quality.curves.store import Store, StoreError

_log = logging.getLogger(__name__)

_Result = TypeVar("_Result")


class Disk:
    def __init__(self, settings: MeasureSettings, stats: CatalogStats) -> None:
        self.fault = "" if settings.store_mb else "measure.store_mb is 0"  # why the last call did nothing
        self._store = Store(settings.store_folder, settings.store_mb * 1e6) if settings.store_mb else None
        self._stats = stats
        # One thread, so that a title is forgotten before its new measurements are saved.
        self._thread = ThreadPoolExecutor(1, "steadycast-store")

    async def do(self, work: Callable[[Store], _Result]) -> _Result | None:
        """None if the store is off or broken: everything works without it."""
        if self._store is None:
            return None
        return await asyncio.wrap_future(self._thread.submit(self._guarded, self._store, work))

    def do_later(self, work: Callable[[Store], object]) -> None:
        if self._store is not None:
            self._thread.submit(self._guarded, self._store, work)

    async def close(self) -> None:
        if self._store is not None:
            await asyncio.wrap_future(self._thread.submit(self._store.close))

    def _guarded(self, store: Store, work: Callable[[Store], _Result]) -> _Result | None:
        try:
            result = work(store)
        except StoreError as error:
            self.fault = str(error)
            self._stats.store_errors += 1
            if self._stats.store_errors == 1:
                _log.warning("measurements are kept in memory only, because the store fails: %s", error)
            return None
        finally:
            self._stats.store_bytes = store.size_bytes
        self.fault = ""
        return result
