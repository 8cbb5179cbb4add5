"""The one object that the server uses: it opens titles, and measures them in the background.

::

    catalog = Catalog(settings)
    task = asyncio.create_task(catalog.run())  # cancel it and await it at shutdown
    curves = await catalog.open(media, table_bytes_or_none)
    curves.served(time.monotonic(), segment, rung, size_bytes)  # for each segment served
    catalog.close_title(curves)

Each of a server's processes has its own, which `join` and `hear` make one in effect.
"""

import asyncio
import logging
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from steadycast.errors import SteadycastError
from steadycast.quality.background.backlog import Backlog, Progress
from steadycast.quality.background.budget import Cost
from steadycast.quality.background.disk import Disk
from steadycast.quality.background.measure_settings import MeasureSettings
from steadycast.quality.background.peers import News, Peers
from steadycast.quality.background.scheduler import IDLE_POLL_S, Job, Scheduler
from steadycast.quality.background.stats import CatalogStats
from steadycast.quality.curves.knowledge import TitleCurves
from steadycast.quality.curves.media import Media, files_digest
from steadycast.quality.curves.observation import Observation
from steadycast.quality.curves.table import TableError, parse_table, table_url
from steadycast.quality.measure.confinement import Cause, Limits, MeasureError
from steadycast.quality.measure.ffmpeg import NoFfmpegError, find_ffmpeg
from steadycast.quality.measure.measurer import Measurer

__all__ = ["Catalog", "CatalogStats"]

_log = logging.getLogger(__name__)

_BREATH_S = 0.003  # between steps of work on the event loop, each well under a millisecond
_CURVES_A_STEP = 4
_GIVE_UP_AFTER = 3  # failures of ffmpeg in a row
_RESTORED_AT_ONCE = 512  # measurements; the rest are read from the store as viewers near them


@dataclass(slots=True)
class _Title:
    media: Media
    files: str  # the digest that it shares with its twins
    ffmpeg_failures: int = 0  # in a row
    fault: str = ""  # the latest
    backlog: Backlog | None = None
    logged: set[str] = field(default_factory=set)

    @property
    def storable(self) -> bool:
        return not self.media.private and self.media.segment_count is not None

    @property
    def given_up(self) -> bool:
        return self.ffmpeg_failures >= _GIVE_UP_AFTER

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
        self._twins: dict[str, list[TitleCurves]] = {}
        self._disk = Disk(settings, self.stats)
        self._peers = Peers()
        self._places = min(self._scheduler.budget.workers, os.cpu_count() or 1)  # for jobs at once
        self._unable = "" if settings.enabled else "measure.enabled is false"
        self._deciding = asyncio.Lock()
        self._moved: asyncio.Queue[TitleCurves] = asyncio.Queue()

    def join(self, folder: Path, send: Callable[[bytes], None]) -> None:
        """Shares the work with the processes that have the same `folder`. They `hear` what is sent."""
        self._peers.join(folder, send)

    def hear(self, message: bytes) -> None:
        news = News.decode(message)
        self._scheduler.finished_elsewhere(self._clock(), news.cost, warming=news.warming)
        if news.observation is not None:
            self._observe(news.files, news.segment, news.observation)

    async def open(self, media: Media, table: bytes | None = None) -> TitleCurves:
        """Curves from `table`, which was found beside the MPD, else from the store, else from the prior."""
        title = _Title(media, files_digest(media))
        curves = TitleCurves(media, lambda cause: self._content_changed(title, cause))
        if table is not None:
            await self._offer_table(curves, media, table, table_url(media.mpd_url).partition("?")[0])
        if curves.table is None and title.storable:
            stored = await self._disk.do(lambda store: store.load_table(media.mpd_url))
            if stored is not None:
                await self._offer_table(curves, media, stored, f"the stored table of {media.key}")
        if title.storable and not curves.complete:
            curves.restore(await self._disk.do(lambda store: store.load(media, _RESTORED_AT_ONCE)) or ())
        self._titles[curves] = title
        self._twins.setdefault(title.files, []).append(curves)
        if media.encrypted or media.private:
            if self.settings.enabled and curves.table is None:
                message = f"{_never_measured(media)}, so curves come from sizes and the prior"
                title.log_once("skip", logging.INFO, message)
        elif len(media.rungs) > 1:
            self._scheduler.add(curves)
        return curves

    def no_longer_private(self, curves: TitleCurves) -> None:
        media = self._titles[curves].media
        if not media.encrypted and len(media.rungs) > 1:
            self._scheduler.add(curves)

    def close_title(self, curves: TitleCurves) -> None:
        if title := self._titles.pop(curves, None):
            self._twins[title.files].remove(curves)
            if not self._twins[title.files]:
                del self._twins[title.files]
        self._scheduler.remove(curves)

    def warm(self, curves: TitleCurves) -> None:
        """Has every segment measured, in the time that viewers' titles leave. It must be kept open."""
        title = self._titles[curves]
        if title.backlog is None or self.progress(curves).ended:
            title.backlog, title.ffmpeg_failures = Backlog(curves), 0
            if not self.progress(curves).ended:
                self._scheduler.warm(curves, title.backlog)

    def progress(self, curves: TitleCurves) -> Progress:
        """Of a title that `warm` was called for."""
        title, count = self._titles.get(curves), curves.layout.segment_count or 0
        if title is None or title.backlog is None:
            return Progress(count, 0, True, "its files changed meanwhile")
        measured = title.backlog.measured
        if title.media.segment_count is None:
            return Progress(0, 0, True, "it is live, so it is measured only while it is watched")
        if curves.complete or (curves.table and measured == count):
            return Progress(count, count, True)
        obstacle = _never_measured(title.media) or self._unable
        if not obstacle and self._disk.fault:
            obstacle = f"measurements cannot be stored: {self._disk.fault}"
        if not obstacle and measured < count and (title.backlog.ended or title.given_up):
            obstacle = title.fault or "measuring failed unexpectedly; see the log"
        return Progress(count, measured, bool(obstacle) or measured == count, obstacle)

    async def run(self) -> None:
        """Measures until it is cancelled, and leaves no process behind."""
        try:
            if self.settings.enabled:
                await self._measure_forever()
            await asyncio.Event().wait()
        finally:
            await self._disk.close()

    async def _measure_forever(self) -> None:
        try:
            ffmpeg = await asyncio.to_thread(find_ffmpeg, self.settings.ffmpeg, filters=["ssim"])
        except NoFfmpegError as error:
            _log.warning("curves come from sizes and the prior, because there is %s", error)
            self._unable = f"there is {error}"
            return
        if not ffmpeg.has_vmaf:
            _log.warning("%s has no libvmaf, so VMAF is estimated from SSIM, less accurately", ffmpeg.path)
        limits = Limits(self.settings.timeout_s, self.settings.memory_mb, self.settings.low_priority)
        async with asyncio.TaskGroup() as workers:
            workers.create_task(self._refresh_forever())
            for _ in range(self._places):
                workers.create_task(self._work(Measurer(ffmpeg, limits)))

    async def _work(self, measurer: Measurer) -> None:
        async with measurer:
            while True:
                try:
                    job = await self._next_job()
                    if job is not None:
                        await self._take(job, measurer)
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

    def _observe(self, files: str, segment: int, observation: Observation) -> None:
        for curves in self._twins.get(files, ()):
            if not self._titles[curves].media.private:
                curves.observe(segment, observation, gradually=True)
                self._moved.put_nowait(curves)

    async def _take(self, job: Job, measurer: Measurer) -> None:
        title = self._titles[job.title]
        with self._peers.claim(title.files, job.segment) as ours:
            if not ours:
                self._scheduler.postpone(self._clock(), job)
                return
            async with self._peers.turn(self._places):
                await self._do(job, title, measurer)

    async def _do(self, job: Job, title: _Title, measurer: Measurer) -> None:
        fetched: dict[int, tuple[bytes, bytes]] = {}
        cpu_before_s, fetch_s, failed, observation = measurer.cpu_s, 0.0, True, None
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
            if fetched:
                self._peers.tell(News(title.files, job.segment, observation, cost, job.warming))

    async def _adopt(self, job: Job, title: _Title) -> bool:
        """Takes the answer from the store, where another process or an earlier run may have put it."""
        stored = (
            await self._disk.do(lambda store: store.get(title.media, job.segment)) if title.storable else None
        )
        if stored is None or stored.effort <= job.title.effort(job.segment):
            return False
        if job.title.conflict(job.segment, stored.size_bytes):
            self._disk.do_later(lambda store: store.forget(title.media))
            return False
        self._observe(title.files, job.segment, stored)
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
        if job.title in self._titles:  # or else its files may have changed meanwhile
            self._observe(title.files, job.segment, observation)
        self.stats.segments_measured += 1
        if title.storable:
            await self._disk.do(lambda store: store.save(title.media, job.segment, observation))

    def _note_failure(self, job: Job, title: _Title, error: MeasureError) -> None:
        self.stats.failures[error.cause] += 1
        title.fault = f"segment {job.segment} was not measured: {error}"
        _log.debug("%s: segment %d was not measured: %s", title.media.key, job.segment, error)
        if error.cause is Cause.FETCH:
            title.log_once("fetch", logging.INFO, title.fault)
            return
        # A timeout may only mean that the machine has no idle time just now, so that title is tried again.
        title.ffmpeg_failures += error.cause is not Cause.TIMEOUT
        if error.cause is Cause.TIMEOUT:
            title.log_once("timeout", logging.WARNING, title.fault)
        elif title.given_up:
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
            self._disk.do_later(lambda store: store.forget(title.media))


def _never_measured(media: Media) -> str:
    if media.encrypted:
        return "the video is encrypted"
    if media.private:
        return "the video needs a viewer's credentials"
    return "the video has only one rung" if len(media.rungs) < 2 else ""
