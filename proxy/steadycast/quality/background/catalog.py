"""The one object that the server uses: it opens titles, and measures them in the background.

::

    catalog = Catalog(settings)
    task = asyncio.create_task(catalog.run())  # cancel it and await it at shutdown
    curves = await catalog.open(media, table_bytes_or_none)
    curves.served(time.monotonic(), segment, rung, size_bytes)  # for each segment served
    catalog.close_title(curves)
"""

import asyncio
import logging
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

from steadycast.errors import SteadycastError
from steadycast.quality.background.budget import Cost
from steadycast.quality.background.measure_settings import MeasureSettings
from steadycast.quality.background.scheduler import IDLE_POLL_S, Job, Scheduler
from steadycast.quality.curves.knowledge import TitleCurves
from steadycast.quality.curves.media import Media
from steadycast.quality.curves.observation import Observation
from steadycast.quality.curves.store import Store, StoreError
from steadycast.quality.curves.table import TableError, parse_table, table_url
from steadycast.quality.measure.confinement import Cause, Limits, MeasureError
from steadycast.quality.measure.ffmpeg import NoFfmpegError, find_ffmpeg
from steadycast.quality.measure.measurer import Measurer

_log = logging.getLogger(__name__)

_BREATH_S = 0.003  # between steps of work on the event loop, each well under a millisecond
_CURVES_A_STEP = 4
_GIVE_UP_AFTER = 3  # failures of ffmpeg in a row
_RESTORED_AT_ONCE = 512  # measurements; the rest are read from the store as viewers near them

_Result = TypeVar("_Result")


@dataclass(slots=True)
class CatalogStats:
    """Totals since the start, but for `store_bytes`."""

    segments_measured: int = 0
    failures: dict[str, int] = field(default_factory=lambda: {cause.value: 0 for cause in Cause})
    cpu_s: float = 0.0
    fetched_bytes: int = 0
    tables_refused: int = 0
    content_changes: int = 0
    store_errors: int = 0
    store_bytes: int = 0


@dataclass(slots=True)
class _Title:
    media: Media
    ffmpeg_failures: int = 0  # in a row
    logged: set[str] = field(default_factory=set)

    @property
    def storable(self) -> bool:
        return not self.media.private and self.media.segment_count is not None

    def log_once(self, topic: str, level: int, message: str) -> None:
        if topic not in self.logged:
            self.logged.add(topic)
            _log.log(level, "%s: %s", self.media.key, message)


class Catalog:
    def __init__(self, settings: MeasureSettings, clock: Callable[[], float] = time.monotonic) -> None:
        """`clock` is the one whose times are passed to `served`."""
        self.settings = settings
        self.stats = CatalogStats()
        self._clock = clock
        self._scheduler = Scheduler(settings)
        self._titles: dict[TitleCurves, _Title] = {}
        self._store = Store(settings.store_folder, settings.store_mb * 1e6) if settings.store_mb else None
        self._deciding = asyncio.Lock()
        self._moved: asyncio.Queue[TitleCurves] = asyncio.Queue()
        # One thread, so that a title is forgotten before its new measurements are saved.
        self._disk = ThreadPoolExecutor(1, "steadycast-store")

    async def open(self, media: Media, table: bytes | None = None) -> TitleCurves:
        """Curves from `table`, which was found beside the MPD, else from the store, else from the prior."""
        title = _Title(media)
        curves = TitleCurves(media, lambda cause: self._content_changed(title, cause))
        if table is not None:
            await self._offer_table(curves, media, table, table_url(media.mpd_url).partition("?")[0])
        if curves.table is None and title.storable:
            stored = await self._on_disk(lambda store: store.load_table(media.mpd_url))
            if stored is not None:
                await self._offer_table(curves, media, stored, f"the stored table of {media.key}")
        if title.storable and not curves.complete:
            curves.restore(await self._on_disk(lambda store: store.load(media, _RESTORED_AT_ONCE)) or ())
        self._titles[curves] = title
        if media.encrypted or media.private:
            if self.settings.enabled and curves.table is None:
                why = "is encrypted" if media.encrypted else "needs a viewer's credentials"
                title.log_once(
                    "skip", logging.INFO, f"the video {why}, so curves come from sizes and the prior"
                )
        elif len(media.rungs) > 1:
            self._scheduler.add(curves)
        return curves

    def no_longer_private(self, curves: TitleCurves) -> None:
        media = self._titles[curves].media
        if not media.encrypted and len(media.rungs) > 1:
            self._scheduler.add(curves)

    def close_title(self, curves: TitleCurves) -> None:
        self._titles.pop(curves, None)
        self._scheduler.remove(curves)

    async def run(self) -> None:
        """Measures until it is cancelled, and leaves no process behind."""
        try:
            if self.settings.enabled:
                await self._measure_forever()
            await asyncio.Event().wait()
        finally:
            if self._store is not None:
                await asyncio.wrap_future(self._disk.submit(self._store.close))

    async def _measure_forever(self) -> None:
        try:
            ffmpeg = await asyncio.to_thread(find_ffmpeg, self.settings.ffmpeg, filters=["ssim"])
        except NoFfmpegError as error:
            _log.warning("curves come from sizes and the prior, because there is %s", error)
            return
        if not ffmpeg.has_vmaf:
            _log.warning("%s has no libvmaf, so VMAF is estimated from SSIM, less accurately", ffmpeg.path)
        limits = Limits(self.settings.timeout_s, self.settings.memory_mb, self.settings.low_priority)
        async with asyncio.TaskGroup() as workers:
            workers.create_task(self._refresh_forever())
            for _ in range(min(self._scheduler.budget.workers, os.cpu_count() or 1)):
                workers.create_task(self._work(Measurer(ffmpeg, limits)))

    async def _work(self, measurer: Measurer) -> None:
        async with measurer:
            while True:
                try:
                    job = await self._next_job()
                    if job is not None:
                        await self._do(job, measurer)
                        continue
                except Exception:  # a fault here must neither end measuring nor reach a viewer
                    _log.exception("measuring failed unexpectedly")
                    self.stats.failures[Cause.OTHER] += 1
                await asyncio.sleep(max(self._scheduler.budget.wait_s(self._clock()), IDLE_POLL_S))

    async def _next_job(self) -> Job | None:
        async with self._deciding:
            for job in self._scheduler.decide(self._clock()):
                if job is not None:
                    return job
                await asyncio.sleep(_BREATH_S)
        return None

    async def _refresh_forever(self) -> None:
        """A measurement can move hundreds of curves. Made all at once, they would hold up responses."""
        while True:
            curves = await self._moved.get()
            try:
                while curves in self._titles and curves.refresh(_CURVES_A_STEP):
                    await asyncio.sleep(_BREATH_S)
            except Exception:
                _log.exception("updating curves failed unexpectedly")
                self.stats.failures[Cause.OTHER] += 1

    def _observe(self, job: Job, observation: Observation) -> None:
        job.title.observe(job.segment, observation, gradually=True)
        self._moved.put_nowait(job.title)

    async def _do(self, job: Job, measurer: Measurer) -> None:
        title, cpu_before_s = self._titles[job.title], measurer.cpu_s
        fetched: dict[int, tuple[bytes, bytes]] = {}
        fetch_s, failed = 0.0, True
        try:
            if title.media.private or title.media.encrypted:  # the server can learn this after `open`
                self._scheduler.remove(job.title)
                return
            if not await self._adopt(job, title):
                started_s = self._clock()
                try:
                    await self._fetch(job, title.media, fetched)
                finally:
                    fetch_s = self._clock() - started_s
                observation = await measurer.measure(title.media.rungs, fetched, job.effort, job.segment)
                await self._accept(job, title, observation)
            failed = False
        except MeasureError as error:
            self._note_failure(job, title, error)
        finally:
            size_bytes = sum(len(media) for _, media in fetched.values())
            cost = Cost(measurer.cpu_s - cpu_before_s, size_bytes, fetch_s)
            self.stats.cpu_s += cost.cpu_s
            self.stats.fetched_bytes += size_bytes
            self._scheduler.finished(self._clock(), job, cost, failed=failed)

    async def _adopt(self, job: Job, title: _Title) -> bool:
        """Takes the answer from the store, where another process or an earlier run may have put it."""
        stored = (
            await self._on_disk(lambda store: store.get(title.media, job.segment)) if title.storable else None
        )
        if stored is None or stored.effort <= job.title.effort(job.segment):
            return False
        if job.title.conflict(job.segment, stored.size_bytes):
            self._on_disk_later(lambda store: store.forget(title.media))
            return False
        self._observe(job, stored)
        return True

    async def _fetch(self, job: Job, media: Media, fetched: dict[int, tuple[bytes, bytes]]) -> None:
        """One rung at a time, to stay out of the viewers' way. A missing lower rung is left to the model."""
        fault = ""
        for rung in reversed(job.rungs):
            try:
                async with asyncio.timeout(self.settings.timeout_s):
                    fetched[rung] = await media.fetch(job.segment, rung)
            except (SteadycastError, TimeoutError) as error:
                fault = str(error) or "the origin took too long"
                if not fetched:
                    break
        if len(fetched) < 2:
            raise MeasureError(Cause.FETCH, fault)

    async def _accept(self, job: Job, title: _Title, observation: Observation) -> None:
        title.ffmpeg_failures = 0
        self._observe(job, observation)
        self.stats.segments_measured += 1
        if title.storable:
            await self._on_disk(lambda store: store.save(title.media, job.segment, observation))

    def _note_failure(self, job: Job, title: _Title, error: MeasureError) -> None:
        self.stats.failures[error.cause] += 1
        _log.debug("%s: segment %d was not measured: %s", title.media.key, job.segment, error)
        if error.cause is Cause.FETCH:
            title.log_once("fetch", logging.INFO, f"segment {job.segment} was not measured: {error}")
            return
        # A timeout may only mean that the machine has no idle time just now, so that title is tried again.
        title.ffmpeg_failures += error.cause is not Cause.TIMEOUT
        if error.cause is Cause.TIMEOUT:
            title.log_once("timeout", logging.WARNING, f"segment {job.segment} was not measured: {error}")
        elif title.ffmpeg_failures >= _GIVE_UP_AFTER:
            self._scheduler.remove(job.title)
            title.log_once("skip", logging.WARNING, f"{error}, so curves come from sizes and the prior")

    async def _offer_table(self, curves: TitleCurves, media: Media, data: bytes, where: str) -> None:
        try:
            table = await asyncio.to_thread(parse_table, data, where)
            try:
                curves.use_table(table.ladder_for(media.rungs, media.period))
            except TableError as error:
                raise TableError(f"{where}: {error}") from None
        except TableError as error:
            self.stats.tables_refused += 1
            _log.warning("quality table refused, and playback goes on without it: %s", error)

    def _content_changed(self, title: _Title, cause: str) -> None:
        self.stats.content_changes += 1
        message = f"the content has changed ({cause}), so its table and measurements are dropped"
        title.log_once("change", logging.WARNING, message)
        if title.storable:
            self._on_disk_later(lambda store: store.forget(title.media))

    async def _on_disk(self, work: Callable[[Store], _Result]) -> _Result | None:
        """None if the store is off or broken: everything works without it."""
        if self._store is None:
            return None
        return await asyncio.wrap_future(self._disk.submit(partial(self._guarded, self._store, work)))

    def _on_disk_later(self, work: Callable[[Store], object]) -> None:
        if self._store is not None:
            self._disk.submit(partial(self._guarded, self._store, work))

    def _guarded(self, store: Store, work: Callable[[Store], _Result]) -> _Result | None:
        try:
            return work(store)
        except StoreError as error:
            self.stats.store_errors += 1
            if self.stats.store_errors == 1:
                _log.warning("measurements are kept in memory only, because the store fails: %s", error)
            return None
        finally:
            self.stats.store_bytes = store.size_bytes
