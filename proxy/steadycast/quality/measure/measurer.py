"""Turns the bytes of one segment's rungs into an `Observation`."""

import asyncio
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from statistics import fmean
from typing import Self

from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.observation import Effort, Observation, from_features
from steadycast.quality.curves.prior import pixels
from steadycast.quality.measure.calibration import against_source, vmaf_from_features, vmaf_from_ssim
from steadycast.quality.measure.confinement import Cause, Limits, MeasureError, Runner
from steadycast.quality.measure.features import frame_features, has_features
from steadycast.quality.measure.ffmpeg import Ffmpeg
from steadycast.quality.measure.sampling import choose_frames
from steadycast.quality.measure.thinning import listed_picture, thin
from steadycast.quality.measure.vmaf import Clip, Picture, read_picture, score_every_frame, score_frames

Segment = tuple[bytes, bytes]  # the init segment and the media segment
Fetched = Mapping[int, Segment]  # by rung

_CLIPS_AT_ONCE = 10  # bounds the memory of one ffmpeg on a long ladder


class Measurer:
    """Measures one segment at a time. As an async context, it kills its ffmpeg on the way out."""

    def __init__(self, ffmpeg: Ffmpeg, limits: Limits | None = None) -> None:
        self._vmaf = ffmpeg.has_vmaf
        self._has_features: bool | None = None  # found out when it first matters
        self._runner = Runner(ffmpeg.path, limits)
        self._own_cpu_s = 0.0
        self._thread = ThreadPoolExecutor(1, "steadycast-measure")

    @property
    def cpu_s(self) -> float:
        """What ffmpeg, and preparing its input, have used so far."""
        return self._runner.cpu_s + self._own_cpu_s

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self._runner.stop()
        drained = self._thread.submit(lambda: None)
        self._thread.shutdown(wait=False)
        await asyncio.wrap_future(drained)

    async def measure(
        self, rungs: Sequence[Rung], fetched: Fetched, effort: Effort, seed: int, source: Clip | None = None
    ) -> Observation:
        """`measure_now`, off the event loop."""
        work = self._thread.submit(self.measure_now, rungs, fetched, effort, seed, source)
        return await asyncio.wrap_future(work)

    def measure_now(
        self, rungs: Sequence[Rung], fetched: Fetched, effort: Effort, seed: int, source: Clip | None = None
    ) -> Observation:
        """Scores against `source`, or else against the highest rung fetched, whose own score is estimated.

        `source.start_s` is where media time 0 falls in the source.
        """
        order = sorted(fetched)
        scores = self.raw_scores(
            [rungs[rung] for rung in order], [fetched[rung] for rung in order], effort, seed, source
        )
        sizes = {rung: max(len(media), 1) for rung, (_, media) in fetched.items()}
        if source is None:
            scores = against_source(scores, [sizes[order[-1]] / sizes[rung] for rung in order[:-1]])
        quality = dict(zip(order, scores, strict=True))
        every = range(len(rungs))
        return Observation(effort, tuple(map(sizes.get, every)), tuple(map(quality.get, every)))

    def raw_scores(
        self,
        rungs: Sequence[Rung],
        segments: Sequence[Segment],
        effort: Effort,
        seed: int,
        source: Clip | None = None,
    ) -> list[float]:
        """VMAF of all the segments against `source`, or else of all but the last against the last."""
        started_s = time.thread_time()
        try:
            with _scratch() as folder:
                scores = self._score(segments, source, effort, seed, folder)
        finally:
            self._own_cpu_s += time.thread_time() - started_s
        if self._vmaf:
            return [fmean(values) for values in scores]
        top_bytes, top_pixels = len(segments[-1][1]), pixels(rungs[-1])
        return [
            vmaf_from_ssim(fmean(values), top_bytes / max(len(media), 1), top_pixels / pixels(rung))
            for values, rung, (_, media) in zip(scores, rungs, segments, strict=False)
        ]

    async def picture(self, video: Segment | Clip) -> Picture:
        """A segment's or a file's picture size, frame rate and first frame."""

        def read() -> Picture:
            with _scratch() as folder:
                clip = video if isinstance(video, Clip) else _write(folder / "rung", *video)
                return read_picture(self._runner, clip, folder)

        return await asyncio.wrap_future(self._thread.submit(read))

    def _score(
        self, segments: Sequence[Segment], source: Clip | None, effort: Effort, seed: int, folder: Path
    ) -> list[list[float]]:
        runner, vmaf = self._runner, self._vmaf
        hasty = effort < Effort.SAMPLE and source is None
        picture = listed_picture(*segments[-1]) if hasty else None
        picture = picture or read_picture(runner, _write(folder / "whole", *segments[-1]), folder)
        frames = choose_frames(picture.frame_count, picture.width * picture.height, effort, seed)
        estimated = from_features(picture.width * picture.height, effort) and self._can_estimate(folder)

        def clip(at: int, reach: int) -> Clip:
            init, whole = segments[at]
            media = whole
            if frames is not None:
                near = [frame + step for frame in frames for step in range(-reach, reach + 1)]
                media = thin(init, media, near, picture.frame_rate)
            return replace(_write(folder / f"rung{at}", init, media), described=hasty and media is not whole)

        clips = [clip(at, 0) for at in range(len(segments) - (source is None))]
        if source is None:
            reference = clip(len(segments) - 1, 1)
        else:
            reference = replace(source, start_s=max((source.start_s or 0.0) + picture.start_s, 0.0))
        scores: list[list[float]] = []
        for at in range(0, len(clips), _CLIPS_AT_ONCE):
            some = clips[at : at + _CLIPS_AT_ONCE]
            if frames is None:
                scores += score_every_frame(runner, some, reference, picture, folder, vmaf=vmaf)
            elif estimated:
                found = frame_features(runner, some, reference, picture, frames, folder)
                scores += [list(map(vmaf_from_features, features)) for features in found]
            else:
                scores += score_frames(runner, some, reference, picture, frames, folder, vmaf=vmaf)
        return scores

    def _can_estimate(self, folder: Path) -> bool:
        if self._has_features is None:
            self._has_features = self._vmaf and has_features(self._runner, folder)
        return self._has_features


@contextmanager
def _scratch() -> Iterator[Path]:
    try:
        with tempfile.TemporaryDirectory(prefix="steadycast-") as name:
            yield Path(name)
    except OSError as error:
        raise MeasureError(Cause.OTHER, f"cannot write a temporary file: {error.strerror}") from error


def _write(path: Path, init: bytes, media: bytes) -> Clip:
    with path.open("wb") as file:
        file.write(init)
        file.write(media)
    return Clip(path)
