"""Shows a simulated controller only what the live proxy would know of exact curves. No I/O and no clock.

Make one `SimulatedCatalog` for a run, and one view for each viewer::

    catalog = SimulatedCatalog("measured", seed=run)  # or "prior", or "exact"
    known = catalog.view(title.rungs, title.segments, first=plan.first_segment, count=None)

    catalog.advance(now_s)  # before every call of the controller that reads curves: `choose` and `tick`
    decision = controller.choose(now_s, viewer, known, segment)
    known.served(now_s, segment, decision.rung)  # when the segment is sent

`prior` is the proxy with measuring off, which still learns the sizes of the segments that it serves.
`indexed` is the same, with every size known in advance, as from a `sidx`: the best that encrypted video gets.
`measured` starts cold and runs the proxy's own scheduler, budget and model. Only ffmpeg and the origin are
replaced, by the costs and errors below, which `python -m benchmarks.quality_glances` measures.
"""

import heapq
import itertools
import math
import random
from collections.abc import Sequence
from typing import Literal

from steadycast.quality.background.budget import Cost
from steadycast.quality.background.measure_settings import MeasureSettings
from steadycast.quality.background.scheduler import IDLE_POLL_S, Job, Scheduler
from steadycast.quality.curves.curve import Curve, Curves, Rung
from steadycast.quality.curves.knowledge import TitleCurves
from steadycast.quality.curves.model import to_angle, to_vmaf
from steadycast.quality.curves.observation import Effort, Observation, from_features
from steadycast.quality.curves.prior import pixels
from steadycast.quality.measure.sampling import choose_frames

Knowledge = Literal["prior", "indexed", "measured", "exact"]

_FRAME_RATE = 30  # tables do not state one, and this is that of the public tables
_ORIGIN_BPS = 1e9
_ORIGIN_RTT_S = 0.01

# CPU seconds on one virtual core of a busy AMD EPYC.
_START_S = 0.32
_HASTY_START_S = 0.06  # a glance or a probe has one process, which does not probe its inputs
_DECODE_S_PER_PIXEL = 1.5e-9
_DECODE_S_PER_BYTE = 1e-7
_SCORE_S_PER_PIXEL = 4.5e-8
_FEATURES_START_S = 0.11  # the reference's motion, and first touching the buffers
_FEATURES_S_PER_PIXEL = 1.5e-8

# Over eighteen clips, five of them the benchmark's own. These are standard deviations of the model's angles,
# in which real errors are about the same at every rung: 0.01 is one point at 50, and 0.6 at 90.
# All rungs are scored on the same frames, so most of their error is shared.
SAMPLING_ERROR = {Effort.GLANCE: 0.055, Effort.PROBE: 0.03, Effort.SAMPLE: 0.02}
SHARED_VARIANCE = 0.7
# What an estimate from features misses depends on the footage, so that error is alike all through a title.
FEATURES_BIAS = 0.02
# In points. The top rung's own score is estimated from the others, and has a bias all through a title too.
TOP_ERROR = {Effort.GLANCE: 1.8, Effort.PROBE: 1.0, Effort.SAMPLE: 1.0}
_TOP_BIAS = 3.0


def cpu_s(rungs: Sequence[Rung], size_bytes: Sequence[float], frame_count: int, effort: Effort) -> float:
    """What the real measurer spends on these rungs of one segment. The last is the top rung."""
    picture_pixels = pixels(rungs[-1])
    frames = choose_frames(frame_count, picture_pixels, effort, seed=0)
    decoded = frame_count * (1 - 0.5 / len(frames)) + 2 if frames else frame_count
    if frames and effort is Effort.GLANCE:
        decoded = frames[0] + 2
    decode_s = sum(
        _DECODE_S_PER_PIXEL * pixels(rung) * decoded + _DECODE_S_PER_BYTE * size * decoded / frame_count
        for rung, size in zip(rungs, size_bytes, strict=True)
    )
    scored = (len(rungs) - 1) * (len(frames) if frames else frame_count)
    if frames and from_features(picture_pixels, effort):
        score_s = _FEATURES_START_S + _FEATURES_S_PER_PIXEL * picture_pixels * scored
    else:
        score_s = _SCORE_S_PER_PIXEL * picture_pixels * (scored + 1)
    return (_HASTY_START_S if effort < Effort.SAMPLE else _START_S) + decode_s + score_s


def _errors(draw: random.Random, count: int) -> list[float]:
    """One for each rung, with a standard deviation of 1."""
    shared = draw.gauss(0, math.sqrt(SHARED_VARIANCE))
    return [shared + draw.gauss(0, math.sqrt(1 - SHARED_VARIANCE)) for _ in range(count)]


class _Truth:
    """A title as a `Layout` and as `Curves`. It loops, so it begins where its first viewer does."""

    version = 0
    indexed = False

    def __init__(
        self, rungs: tuple[Rung, ...], segments: Sequence[Curve], first: int, draw: random.Random
    ) -> None:
        self.rungs, self.segments, self.first = rungs, segments, first
        self._top_bias, self._luck = draw.gauss(0, _TOP_BIAS), _errors(draw, len(rungs))
        self.segment_count = len(segments)

    def scored(self, quality: float, rung: int, effort: Effort, error: float) -> float:
        """What measuring finds, when it is off by `error` standard deviations."""
        if rung == len(self.rungs) - 1:
            return min(max(quality + TOP_ERROR[effort] * error + self._top_bias, 0.0), 100.0)
        bias = FEATURES_BIAS * self._luck[rung] if from_features(pixels(self.rungs[-1]), effort) else 0.0
        return float(to_vmaf(to_angle([quality]) + SAMPLING_ERROR[effort] * error + bias)[0])

    def curve(self, segment: int) -> Curve:
        return self.segments[(self.first + segment) % self.segment_count]

    def duration_s(self, segment: int) -> float:
        return self.curve(segment).duration_s

    def known_size(self, segment: int, rung: int) -> int | None:
        """Unless it is indexed, no size is known in advance, as under a SegmentTemplate."""
        return round(self.curve(segment).size_bytes[rung]) if self.indexed else None


class View:
    """`Curves` for one viewer, whose segment 0 is the title's `first`."""

    def __init__(self, truth: _Truth, known: Curves, first: int, count: int | None) -> None:
        self.rungs = truth.rungs
        self._truth, self._known = truth, known
        self._offset, self._count = first - truth.first, count

    @property
    def version(self) -> int:
        return self._known.version

    def curve(self, segment: int) -> Curve | None:
        if segment < 0 or (self._count is not None and segment >= self._count):
            return None
        return self._known.curve((self._offset + segment) % self._truth.segment_count)

    def served(self, now_s: float, segment: int, rung: int) -> None:
        if isinstance(self._known, TitleCurves):
            at = (self._offset + segment) % self._truth.segment_count
            self._known.served(now_s, at, rung, round(self._truth.curve(at).size_bytes[rung]))


class SimulatedCatalog:
    def __init__(
        self, knowledge: Knowledge, seed: int | str = 0, settings: MeasureSettings | None = None
    ) -> None:
        self.cpu_s = self.fetched_bytes = 0.0
        self.jobs = dict.fromkeys(SAMPLING_ERROR, 0)
        self._knowledge = knowledge
        self._random = random.Random(seed)
        self._scheduler = Scheduler(settings or MeasureSettings())
        self._titles: dict[int, tuple[_Truth, Curves]] = {}
        self._truth_of: dict[TitleCurves, _Truth] = {}
        self._order = itertools.count()
        # One entry for each worker: when it next wakes, and the job that it finishes then.
        self._workers: list[tuple[float, int, tuple[Job, Cost] | None]] = [
            (0.0, next(self._order), None) for _ in range(self._scheduler.budget.workers)
        ]

    def view(
        self, rungs: tuple[Rung, ...], segments: Sequence[Curve], first: int = 0, count: int | None = None
    ) -> View:
        """The title, looped for ever or for `count` segments. Views of one `segments` object share it."""
        if id(segments) not in self._titles:
            truth = _Truth(rungs, segments, first, self._random)
            self._titles[id(segments)] = truth, self._open(truth)
        return View(*self._titles[id(segments)], first, count)

    def _open(self, truth: _Truth) -> Curves:
        if self._knowledge == "exact":
            return truth
        truth.indexed = self._knowledge == "indexed"
        title = TitleCurves(truth)
        if self._knowledge == "measured" and len(truth.rungs) > 1:
            self._truth_of[title] = truth
            self._scheduler.add(title)
        return title

    def advance(self, now_s: float) -> None:
        """Does the measuring that would have been done by now."""
        while self._truth_of and self._workers[0][0] <= now_s:
            at_s, _, work = self._workers[0]
            if work is not None:
                self._finish(at_s, *work)
            job = self._scheduler.next_job(at_s)
            if job is None:
                wait_s, work = max(self._scheduler.budget.wait_s(at_s), IDLE_POLL_S), None
            else:
                cost = self._cost(job)
                wait_s, work = cost.fetch_s + cost.cpu_s, (job, cost)
            heapq.heapreplace(self._workers, (at_s + wait_s, next(self._order), work))

    def _cost(self, job: Job) -> Cost:
        truth = self._truth_of[job.title]
        curve = truth.curve(job.segment)
        sizes = [curve.size_bytes[rung] for rung in job.rungs]
        frame_count = math.ceil(curve.duration_s * _FRAME_RATE)
        return Cost(
            cpu_s([truth.rungs[rung] for rung in job.rungs], sizes, frame_count, job.effort),
            sum(sizes),
            8 * sum(sizes) / _ORIGIN_BPS + _ORIGIN_RTT_S * len(sizes),
        )

    def _finish(self, now_s: float, job: Job, cost: Cost) -> None:
        truth = self._truth_of[job.title]
        curve = truth.curve(job.segment)
        sizes: list[float | None] = [None] * len(truth.rungs)
        quality = sizes.copy()
        for rung, error in zip(job.rungs, _errors(self._random, len(job.rungs)), strict=True):
            sizes[rung] = round(curve.size_bytes[rung])
            quality[rung] = truth.scored(curve.quality[rung], rung, job.effort, error)
        job.title.observe(job.segment, Observation(job.effort, tuple(sizes), tuple(quality)))
        self._scheduler.finished(now_s, job, cost)
        self.cpu_s += cost.cpu_s
        self.fetched_bytes += cost.fetched_bytes
        self.jobs[job.effort] += 1
