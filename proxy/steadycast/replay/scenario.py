"""What to replay, and the random draws that turn it into runs. Every policy meets the same runs."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from steadycast.errors import SteadycastError
from steadycast.quality.background.measure_settings import MeasureSettings
from steadycast.quality.background.simulated import Knowledge
from steadycast.replay.synthetic import synthetic_titles, synthetic_traces
from steadycast.replay.title import Looped, Title
from steadycast.replay.traces import Trace

LinkKind = Literal["cell", "shared", "separate"]

# Cross traffic keeps its level for this long on average, and strays less from its mean as this grows.
_CROSS_PERIOD_S = 10.0
_CROSS_STEADINESS = 4.0
# Nobody leaves sooner: a few segments say nothing about a policy.
_SHORTEST_STAY_S = 20.0


@dataclass(frozen=True)
class ViewerPlan:
    """One viewer in one run. Times count from the start of the run, and so does `trace`."""

    arrive_s: float
    leave_s: float
    title: Title
    curves: Looped  # the title as this viewer plays it, from segment 0
    first_segment: int  # the title's segment that is this viewer's segment 0
    trace: Trace  # scaled, and less cross traffic and protocol overhead; on a shared link, the same for all


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The defaults are the standard scenario, on made-up data."""

    traces: Sequence[Trace] = field(default_factory=synthetic_traces, repr=False)
    titles: Sequence[Title] = field(default_factory=synthetic_titles, repr=False)
    viewers: int = 8
    link: LinkKind = "cell"
    scale: float | None = None  # multiplies every trace; None is `viewers`, or 1 on separate links
    runs: int = 25
    seed: int = 0
    duration_s: float = 400.0
    buffer_s: float = 30.0  # a player asks for a segment once it would fit in this
    rtt_s: float = 0.08
    payload: float = 1.0  # the share of the trace's rate that carries video
    cross_traffic: float = 0.0  # the mean share of the link taken by traffic that no policy sees
    arrive_within_s: float = 20.0
    stay_s: float | None = None  # the mean time before a viewer leaves; None stays to the end
    cmcd: bool = True  # whether players report their buffers to the proxy
    knowledge: Knowledge = "exact"  # what the proxy knows of quality
    measure: MeasureSettings | None = None  # the budget for "measured"; None is the proxy's default
    random_offsets: bool = True  # False starts every trace and title at its beginning
    segments: int | None = None  # each viewer stops after this many; None loops the title
    first_rung: int | None = None  # forces the first segment of client-side policies

    def __post_init__(self) -> None:
        for name, low, high in (
            ("viewers", 1, 100_000),
            ("scale", 1e-6, 1e9),
            ("runs", 1, 1_000_000),
            ("duration_s", 1, 1e6),
            ("buffer_s", 0.1, 1e6),
            ("rtt_s", 0, 10),
            ("payload", 0.01, 1),
            ("cross_traffic", 0, 0.9),
            ("arrive_within_s", 0, 1e6),
            ("stay_s", 1, math.inf),
            ("segments", 1, math.inf),
            ("first_rung", 0, math.inf),
        ):
            value = getattr(self, name)
            if value is not None and not low <= value <= high:
                limits = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
                raise SteadycastError(f"{name} must be {limits}, not {value:g}")
        for name, choices in (("link", get_args(LinkKind)), ("knowledge", get_args(Knowledge))):
            if getattr(self, name) not in choices:
                raise SteadycastError(
                    f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}"
                )
        if not self.traces or not self.titles:
            raise SteadycastError("a scenario needs at least one trace and one title")
        for title in self.titles:
            longest_s = max(curve.duration_s for curve in title.segments)
            if longest_s > self.buffer_s:
                raise SteadycastError(
                    f"a {self.buffer_s:g} s buffer cannot hold the {longest_s:g} s segments of {title.name}"
                )
            if self.first_rung is not None and self.first_rung >= len(title.rungs):
                raise SteadycastError(f"first_rung must be below {len(title.rungs)} for {title.name}")

    @property
    def trace_scale(self) -> float:
        if self.scale is not None:
            return self.scale
        return 1.0 if self.link == "separate" else float(self.viewers)

    def draw(self, run: int) -> list[ViewerPlan]:
        """The viewers of one run. It depends on the seed and the run's number alone."""
        rng = random.Random(f"{self.seed} run {run}")
        links = 1 if self.link == "shared" else self.viewers
        traces = []
        for k in range(links):
            trace = self.traces[self._deal("traces", run * links + k, len(self.traces))]
            offset_s = rng.random() * trace.duration_s if self.random_offsets else 0.0
            trace = trace.rotated(offset_s).scaled(self.trace_scale * self.payload)
            if self.cross_traffic:
                bottleneck = k if self.link == "separate" else 0
                trace = self._less_cross_traffic(
                    trace, random.Random(f"{self.seed} cross {run} {bottleneck}")
                )
            traces.append(trace)
        plans = []
        for k in range(self.viewers):
            title = self.titles[self._deal("titles", run * self.viewers + k, len(self.titles))]
            first = rng.randrange(len(title.segments)) if self.random_offsets else 0
            # In a short run, everyone still has half of it to watch.
            latest_s = min(self.arrive_within_s, max(self.duration_s / 2, self.duration_s - _SHORTEST_STAY_S))
            arrive_s = rng.random() * latest_s if self.viewers > 1 else 0.0
            stay = rng.expovariate(1.0)
            stay_s = math.inf if self.stay_s is None else max(stay * self.stay_s, _SHORTEST_STAY_S)
            leave_s = min(arrive_s + stay_s, self.duration_s)
            curves = Looped(title, first, self.segments)
            plans.append(ViewerPlan(arrive_s, leave_s, title, curves, first, traces[k % links]))
        return plans

    def _deal(self, deck: str, turn: int, size: int) -> int:
        """Deals from shuffled decks, so that every file is used once before any is used twice."""
        order = list(range(size))
        random.Random(f"{self.seed} {deck} {turn // size}").shuffle(order)
        return order[turn % size]

    def _less_cross_traffic(self, trace: Trace, rng: random.Random) -> Trace:
        mean = self.cross_traffic
        steps: list[tuple[float, float]] = []
        covered_s = period_s = left = 0.0
        carries = False
        for step_s, rate_bps in trace.steps():
            while step_s > 0:
                if covered_s >= self.duration_s and carries:
                    return Trace.from_steps(trace.name, steps)
                if period_s <= 0:
                    period_s = rng.expovariate(1 / _CROSS_PERIOD_S)
                    left = 1 - rng.betavariate(mean * _CROSS_STEADINESS, (1 - mean) * _CROSS_STEADINESS)
                part_s = step_s if not rate_bps and covered_s >= self.duration_s else min(step_s, period_s)
                steps.append((part_s, rate_bps * left))
                carries = carries or rate_bps * left > 0
                covered_s, step_s, period_s = covered_s + part_s, step_s - part_s, period_s - part_s
        raise AssertionError("a trace's steps never end")
