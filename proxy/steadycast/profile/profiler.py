"""Measures a whole presentation ahead of time, or imports its scores, and saves the table as it goes."""

import asyncio
import time
from collections.abc import Iterator, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from steadycast.errors import SteadycastError
from steadycast.profile.draft import Draft
from steadycast.profile.fetching import MissingError
from steadycast.profile.keeper import Keeper
from steadycast.profile.source import Presentation, VideoSet
from steadycast.quality.curves.observation import Effort, Observation
from steadycast.quality.curves.prior import prior_quality
from steadycast.quality.curves.table import Ladder, Table, TableError
from steadycast.quality.measure.confinement import MeasureError
from steadycast.quality.measure.ffmpeg import Ffmpeg
from steadycast.quality.measure.measurer import Measurer
from steadycast.quality.measure.vmaf import Clip
from steadycast.quality.measure.vmaf_log import LogError, by_segment, read_log

_SAVE_EVERY_S = 2.0
_SAVING_SHARE = 0.05  # of the time, at most: a long title's table takes a while to write
_GIVE_UP_AFTER = 5  # segments of one ladder that fail in a row


class Listener(Protocol):
    def note(self, message: str) -> None: ...

    def progress(self, done: int, total: int) -> None: ...


@dataclass(frozen=True, slots=True)
class Options:
    exact: bool = False
    reference: Path | None = None
    logs: Mapping[str, Path] = field(default_factory=dict)  # by Representation id; nothing is then measured
    period: str | None = None
    restart: bool = False
    jobs: int = 1


@dataclass(frozen=True, slots=True)
class Outcome:
    ladders: tuple[Ladder, ...]  # those that were asked for; the saved table may have more
    failures: tuple[str, ...]
    cpu_s: float


class Profiler:
    def __init__(
        self, presentation: Presentation, ffmpeg: Ffmpeg, keeper: Keeper, options: Options, listener: Listener
    ) -> None:
        self._presentation = presentation
        self._ffmpeg = ffmpeg
        self._keeper = keeper
        self._options = options
        self._listener = listener
        sets = [video for video in presentation.sets if options.period in (None, video.period)]
        if not sets:
            periods = ", ".join(map(repr, presentation.period_start_s))
            raise SteadycastError(
                f"--period: there is no period {options.period!r} with video, only {periods}"
            )
        self._drafts = [Draft(video, self._method(video)) for video in sets]
        self._others: tuple[Ladder, ...] = ()
        self._replacing = self._unsaved = False
        self._save_at_s = 0.0
        self._failures: list[str] = []
        self._done = self._total = 0

    async def run(self) -> Outcome:
        """Whatever ends it, cancelling too, what was measured is saved."""
        for reason in self._presentation.skipped:
            self._listener.note(f"skipped {reason}")
        await self._resume()
        async with AsyncExitStack() as stack:
            stack.callback(self._save)
            measurers = [
                await stack.enter_async_context(Measurer(self._ffmpeg)) for _ in range(self._options.jobs)
            ]
            if self._options.logs:
                await self._import(measurers[0])
            else:
                self._total = sum(len(draft.duration_s) for draft in self._drafts)
                self._advance(self._total - sum(len(draft.to_do()) for draft in self._drafts))
                for draft in self._drafts:
                    await self._measure(draft, measurers)
        ladders = tuple(draft.ladder() for draft in self._drafts)
        return Outcome(ladders, tuple(self._failures), sum(measurer.cpu_s for measurer in measurers))

    def _method(self, video: VideoSet) -> str:
        options = self._options
        if options.logs:
            return "imported from libvmaf logs"
        if options.reference is None and len(video.rungs) == 1:
            return "the prior, since a single rung has nothing to be compared with"
        against = "the top rung, whose own score is estimated"
        if options.reference is not None:
            against = f"the source {options.reference.name} ({options.reference.stat().st_size} bytes)"
        metric = "VMAF" if self._ffmpeg.has_vmaf else "VMAF estimated from SSIM"
        return f"{metric} of {'every frame' if options.exact else 'sampled frames'} against {against}"

    async def _resume(self) -> None:
        options = self._options
        try:
            earlier = self._keeper.load()
        except TableError as error:
            self._listener.note(f"starting afresh: {error}")
            self._replacing = True
            return
        if earlier is None:
            return
        self._others = tuple(ladder for ladder in earlier.ladders if not self._replaces(ladder))
        self._replacing = options.restart or bool(options.logs)
        for draft in [] if options.restart else self._drafts:
            try:
                await draft.resume(earlier, any_method=not options.exact and options.reference is None)
            except TableError as error:
                self._listener.note(f"{draft.video.name}: the earlier table is not used: {error}")
                self._replacing = True
            else:
                kept = len(draft.duration_s) - len(draft.to_do())
                self._listener.note(f"{draft.video.name}: {kept} segments are kept from the earlier table")
                self._unsaved = True  # it may have come from the store, and be wanted in a file

    def _replaces(self, ladder: Ladder) -> bool:
        """An earlier ladder stays in the table only if it is for a period that was not asked for."""
        return self._options.period is None or ladder.period in (None, self._options.period)

    async def _measure(self, draft: Draft, measurers: list[Measurer]) -> None:
        to_do = draft.to_do()
        source = await self._source(draft.video, measurers[0]) if to_do else None
        if to_do and source is None and len(draft.video.rungs) == 1:
            self._listener.note(
                f"{draft.video.name} has one rung, so without --reference its score is the prior"
            )
        queue, failed = iter(to_do), list[int]()
        workers = [asyncio.create_task(self._work(draft, queue, failed, each, source)) for each in measurers]
        try:
            await asyncio.gather(*workers)
        finally:
            for worker in workers:
                worker.cancel()
            await asyncio.gather(*workers, return_exceptions=True)

    async def _work(
        self, draft: Draft, queue: Iterator[int], failed: list[int], measurer: Measurer, source: Clip | None
    ) -> None:
        video = draft.video
        while len(failed) < _GIVE_UP_AFTER and (segment := next(queue, None)) is not None:
            try:
                draft.fill(segment, await self._observe(video, segment, measurer, source))
                failed.clear()
                self._unsaved = True
            except SteadycastError as error:
                if isinstance(error, MissingError) and await self._never_made(video, segment):
                    draft.drop_last_segment()
                else:
                    failed.append(segment)
                    self._failures.append(f"{video.name}, segment {segment}: {error}")
            self._advance(1)

    async def _observe(
        self, video: VideoSet, segment: int, measurer: Measurer, source: Clip | None
    ) -> Observation:
        fetched = {rung: await video.fetch(segment, rung) for rung in range(len(video.rungs))}
        if source is None and len(fetched) == 1:
            return Observation(Effort.GLANCE, (len(fetched[0][1]) or None,), prior_quality(video.rungs))
        effort = Effort.EXACT if self._options.exact else Effort.SAMPLE
        return await measurer.measure(video.rungs, fetched, effort, segment, source)

    async def _never_made(self, video: VideoSet, segment: int) -> bool:
        """Whether this is the segment too many that an MPD's rounded duration can imply."""
        if segment == 0 or segment != len(video.duration_s) - 1:
            return False
        for rung in range(len(video.rungs)):
            try:
                await video.fetch(segment, rung)
                return False
            except SteadycastError as error:
                if not isinstance(error, MissingError):
                    return False
        self._listener.note(f"{video.name}: the MPD implies a last segment that no rung has; it is left out")
        return True

    async def _source(self, video: VideoSet, measurer: Measurer) -> Clip | None:
        """The source's first frame is the presentation's first, and periods follow each other in it."""
        path, period_start_s = self._options.reference, self._presentation.period_start_s[video.period]
        if path is None:
            return None
        try:
            whole = await measurer.picture(Clip(path, trusted=True))
        except MeasureError as error:
            raise SteadycastError(f"--reference: {path}: {error}") from None
        source_s, needed_s = (
            float(whole.frame_count / whole.frame_rate),
            period_start_s + sum(video.duration_s),
        )
        if source_s < needed_s - 2 * max(video.duration_s):  # an MPD may overstate its end by a segment or so
            raise SteadycastError(
                f"--reference: {path} lasts {source_s:.1f} s, and the video {needed_s:.1f} s"
            )
        first = await measurer.picture(await video.fetch(0, len(video.rungs) - 1))
        return Clip(path, trusted=True, start_s=period_start_s - first.start_s)

    async def _import(self, measurer: Measurer) -> None:
        imports = []
        for name, path in self._options.logs.items():
            draft, rung = self._find(name)
            video = draft.video
            try:
                pictures = [
                    await measurer.picture(await video.fetch(0, at)) for at in (rung, len(video.rungs) - 1)
                ]
            except MeasureError as error:
                raise SteadycastError(f"Representation {name!r}: {error}") from None
            if len(draft.duration_s) == len(video.duration_s) and await self._never_made(
                video, len(draft.duration_s) - 1
            ):
                draft.drop_last_segment()
            frames = read_log(path)
            try:
                scores = by_segment(frames, draft.duration_s, [float(each.frame_rate) for each in pictures])
            except LogError as error:
                raise LogError(f"{path}: {error}") from None
            imports.append((draft, rung, scores))
        self._total = sum(len(scores) for _, _, scores in imports)
        for draft, rung, scores in imports:
            if (method := self._method(draft.video)) not in draft.method:
                draft.method = "; ".join(filter(None, [draft.method, method]))
            for segment, score in enumerate(scores):
                size = draft.video.known_size(segment, rung) or len(
                    (await draft.video.fetch(segment, rung))[1]
                )
                draft.size_bytes[rung][segment], draft.quality[rung][segment] = size or None, score
                self._unsaved = True
                self._advance(1)

    def _find(self, name: str) -> tuple[Draft, int]:
        every = [(draft, at, rung.id) for draft in self._drafts for at, rung in enumerate(draft.video.rungs)]
        found = [(draft, at) for draft, at, other in every if other == name]
        if not found:
            names = ", ".join(repr(other) for other in dict.fromkeys(other for _, _, other in every))
            raise SteadycastError(f"--import-log: there is no video Representation {name!r}, only {names}")
        if len(found) > 1:
            raise SteadycastError(
                f"--import-log: several periods have a Representation {name!r}; add --period"
            )
        return found[0]

    def _advance(self, segments: int) -> None:
        self._done += segments
        self._listener.progress(self._done, self._total)
        if (started_s := time.monotonic()) >= self._save_at_s and self._unsaved:
            self._save()
            self._save_at_s = started_s + max(_SAVE_EVERY_S, (time.monotonic() - started_s) / _SAVING_SHARE)

    def _save(self) -> None:
        if not self._unsaved:
            return
        self._unsaved = False
        if self._replacing and (backup := self._keeper.back_up()):
            self._listener.note(f"the earlier table is kept as {backup}")
        self._replacing = False
        self._keeper.save(Table((*self._others, *(draft.ladder() for draft in self._drafts))))
