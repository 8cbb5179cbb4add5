"""What to replay, and the random draws that turn it into runs. Every policy meets the same runs."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from steadycast.errors import SteadycastError
from steadycast.quality.background.measure_settings import MeasureSettings
from steadycast.quality.background.simulated import Knowledge
from steadycast.replay import joining
from steadycast.replay.synthetic import synthetic_titles, synthetic_traces
from steadycast.replay.title import Looped, Title
from steadycast.replay.traces import Trace

LinkKind = Literal["cell", "shared", "separate", "mixed"]
Grouping = Literal["known", "auto", "one"]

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
    link: int = 0  # the number of its bottleneck
    rtt_s: float = 0.08


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """The defaults are the standard scenario, on made-up data."""

    traces: Sequence[Trace] = field(default_factory=synthetic_traces, repr=False)
    titles: Sequence[Title] = field(default_factory=synthetic_titles, repr=False)
    viewers: int = 8
    link: LinkKind = "cell"
    scale: float | None = None  # multiplies every trace; None is `viewers`, or 1 on separate and mixed links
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
    first_rung: int | None = None  # what players ask for first; the proxy may send less
    # For a mixed link: how many viewers each bottleneck has. Its trace is multiplied by that many.
    topology: Sequence[int] | None = None
    only_segments: bool = False  # leaves out the requests for the MPD and init segments, as papers' models do
    rtt_spread: float = 0.0  # each viewer's round trip is within this share of `rtt_s`
    groups: Grouping = "known"  # the proxy is told who shares a link, finds out, or takes all to share one

    def __post_init__(self) -> None:
        for name, low, high in (
            ("viewers", 1, 100_000),
            ("scale", 1e-6, 1e9),
            ("runs", 1, 1_000_000),
            ("duration_s", 1, 1e6),
            ("buffer_s", 0.1, 1e6),
            ("rtt_s", 0, 10),
            ("rtt_spread", 0, 1),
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
        for name, choices in (
            ("link", get_args(LinkKind)),
            ("knowledge", get_args(Knowledge)),
            ("groups", get_args(Grouping)),
        ):
            if getattr(self, name) not in choices:
                raise SteadycastError(
                    f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}"
                )
        self._check_topology()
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

    def _check_topology(self) -> None:
        if self.topology is None:
            return
        if self.link != "mixed":
            raise SteadycastError(f"a topology is for the link mixed, not {self.link}")
        if not all(isinstance(size, int) and size > 0 for size in self.topology):
            raise SteadycastError(f"each link of a topology needs 1 viewer or more, not {self.topology}")
        if sum(self.topology) != self.viewers:
            raise SteadycastError(
                f"the topology has {sum(self.topology)} viewers, but viewers is {self.viewers}"
            )

    @property
    def link_sizes(self) -> tuple[int, ...]:
        """How many viewers each bottleneck has. Unless told, a mixed link has half, a quarter, and loners."""
        if self.link in ("cell", "shared"):
            return (self.viewers,)
        if self.topology is not None:
            return tuple(self.topology)
        shared = [
            size for size in (self.viewers // 2, self.viewers // 4) if size > 1 and self.link == "mixed"
        ]
        return (*shared, *[1] * (self.viewers - sum(shared)))

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know of how the runs are made."""
        return joining.notes(self.traces, self.duration_s)

    @property
    def trace_scale(self) -> float:
        if self.scale is not None:
            return self.scale
        return 1.0 if self.link in ("separate", "mixed") else float(self.viewers)

    def draw(self, run: int) -> list[ViewerPlan]:
        """The viewers of one run. It depends on the seed and the run's number alone."""
        rng = random.Random(f"{self.seed} run {run}")
        round_trips = random.Random(f"{self.seed} round trips {run}")
        sizes = self.link_sizes
        links = [link for link, size in enumerate(sizes) for _ in range(size)]
        count = self.viewers if self.link == "cell" else len(sizes)
        traces = []
        for k in range(count):
            trace = self.traces[self._deal("traces", run * count + k, len(self.traces))]
            offset_s = rng.random() * trace.duration_s if self.random_offsets else 0.0
            trace = joining.lasting(trace, offset_s, self.traces, self.duration_s)
            trace = trace.scaled(self.trace_scale * self.payload * (sizes[k] if self.link == "mixed" else 1))
            if self.cross_traffic:
                bottleneck = 0 if self.link == "cell" else k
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
            trace = traces[k if self.link == "cell" else links[k]]
            rtt_s = self.rtt_s * (1 + self.rtt_spread * round_trips.uniform(-1, 1))
            plans.append(ViewerPlan(arrive_s, leave_s, title, curves, first, trace, links[k], rtt_s))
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
