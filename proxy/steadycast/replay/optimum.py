"""The best QoE with the future known: a bound for real policies, as one linear program.

The plan may mix rungs within a segment and give out the link's time as it likes, with no round trips. It
still obeys the traces and each buffer. Playback starts one segment after arrival. Bits that cannot arrive in
time are charged as a stall, as long as they would take at an equal share of the trace's mean rate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise

import numpy as np

from steadycast.avr.curves import PiecewiseLinear
from steadycast.control.history import STALL_WEIGHT
from steadycast.errors import SteadycastError
from steadycast.quality.curves.curve import Curve
from steadycast.replay.records import SegmentRecord, Session
from steadycast.replay.scenario import Scenario, ViewerPlan

# σ ≥ mean(e²/σ), and e²/σ ≥ 2·a·e − a²·σ for every a. These tangents come within about 2% of σ.
_TANGENTS = (-6.0, -3.5, -2.0, -1.2, -0.6, -0.2, 0.2, 0.6, 1.2, 2.0)
# The program's time grows faster than its size; this many segments take some minutes.
_MAX_SEGMENTS = 10_000
_MEGA = 1e6


@dataclass
class _Program:
    """Minimise cost · x subject to rows of Σ coefficient · x ≤ limit, and 0 ≤ x ≤ upper."""

    cost: list[float] = field(default_factory=list)
    upper: list[float] = field(default_factory=list)
    entries: list[tuple[int, int, float]] = field(default_factory=list)
    equal: list[bool] = field(default_factory=list)
    limits: list[float] = field(default_factory=list)

    def variable(self, cost: float = 0.0, upper: float = np.inf) -> int:
        self.cost.append(cost)
        self.upper.append(upper)
        return len(self.cost) - 1

    def row(self, terms: Sequence[tuple[int, float]], limit: float, equal: bool = False) -> None:
        self.entries += [(len(self.limits), column, value) for column, value in terms]
        self.limits.append(limit)
        self.equal.append(equal)

    def solve(self) -> list[float]:
        from scipy.optimize import linprog  # slow to import, and needed only here
        from scipy.sparse import csr_array

        rows, columns, values = (np.array(part) for part in zip(*self.entries, strict=True))
        matrix = csr_array((values, (rows, columns)), shape=(len(self.limits), len(self.cost)))
        limits, equal = np.array(self.limits), np.array(self.equal)
        bounds = [(0.0, upper) for upper in self.upper]
        # The stubs do not know that it takes sparse matrices.
        found = linprog(  # type: ignore[call-overload]
            self.cost, matrix[~equal], limits[~equal], matrix[equal], limits[equal], bounds, "highs-ipm"
        )
        if found.x is None:
            raise SteadycastError(f"the optimum could not be found: {found.message}")
        return [float(value) for value in found.x]


class _Viewer:
    """One viewer's variables: its qualities, its sizes, and the bits that it has received by each moment."""

    def __init__(self, program: _Program, plan: ViewerPlan, scenario: Scenario) -> None:
        self.plan = plan
        self.curves: list[Curve] = []
        self.due_s: list[float] = []
        time_s = plan.arrive_s + plan.title.segments[plan.first_segment].duration_s
        while time_s < plan.leave_s and (curve := plan.curves.curve(len(self.curves))):
            self.curves.append(curve)
            self.due_s.append(time_s)
            time_s += curve.duration_s
        self.sharers = scenario.link_sizes[plan.link]
        self.stall_s_per_mbit = _MEGA * self.sharers / plan.trace.mean_bps
        self.quality: list[int] = []
        self.total: list[int] = []  # Mbit in the segments up to each
        self.missing: list[int] = []
        if self.curves:
            self._add_segments(program)

    def _add_segments(self, program: _Program) -> None:
        media_s = sum(curve.duration_s for curve in self.curves)
        sizes = np.array([curve.size_bytes for curve in self.curves]) * 8 / _MEGA
        hull = PiecewiseLinear(sizes, [curve.quality for curve in self.curves])
        mean, deviation = program.variable(), program.variable(cost=1.0)
        mean_row, spread_row = [(mean, -1.0)], [(deviation, -1.0)]
        for curve, mbits, scores in zip(self.curves, hull.rates, hull.qualities, strict=True):
            weight = curve.duration_s / media_s
            quality, spread, total = program.variable(-weight), program.variable(), program.variable()
            missing = program.variable(STALL_WEIGHT * 100 * self.stall_s_per_mbit / media_s)
            pieces = [
                (program.variable(upper=rise), extra / rise)
                for rise, extra in zip(np.diff(scores), np.diff(mbits), strict=True)
                if rise > 1e-6
            ]
            # Quality may fall below the lowest rung's, which keeps this a bound where a ladder is not rising.
            program.row([(quality, 1.0), *((piece, -1.0) for piece, _ in pieces)], scores[0])
            earlier = [(self.total[-1], 1.0)] if self.total else []
            program.row([*earlier, *pieces, (missing, -1.0), (total, -1.0)], -mbits[0], equal=True)
            for a in _TANGENTS:
                program.row([(quality, 2 * a), (mean, -2 * a), (deviation, -a * a), (spread, -1.0)], 0.0)
            mean_row.append((quality, weight))
            spread_row.append((spread, weight))
            self.quality.append(quality)
            self.total.append(total)
            self.missing.append(missing)
        program.row(mean_row, 0.0, equal=True)
        program.row(spread_row, 0.0)

    def add_downloads(
        self, program: _Program, edges_s: list[float], capacity_s: float
    ) -> dict[int, list[int]]:
        """Returns its shares of the link's time, by slot. Its deadlines cut the slots further."""
        if not self.curves:
            return {}
        plan, shares = self.plan, dict[int, list[int]]()
        due = {due_s: index for index, due_s in enumerate(self.due_s)}
        cuts_s = sorted({plan.arrive_s, *due, *(t for t in edges_s if plan.arrive_s < t < self.due_s[-1])})
        ends_s = np.array(self.due_s) + [curve.duration_s for curve in self.curves]
        received: list[tuple[int, float]] = []
        for start_s, end_s in pairwise(cuts_s):
            seconds, so_far = program.variable(upper=end_s - start_s), program.variable()
            shares.setdefault(int(np.searchsorted(edges_s, start_s, "right")), []).append(seconds)
            mbps = (plan.trace.bits_by(end_s) - plan.trace.bits_by(start_s)) / (end_s - start_s) / _MEGA
            program.row([(so_far, 1.0), (seconds, -mbps), *received], 0.0)
            received = [(so_far, -1.0)]
            furthest = max(int(np.searchsorted(ends_s, end_s + capacity_s, "right")) - 1, 0)
            program.row([(so_far, 1.0), (self.total[furthest], -1.0)], 0.0)
            if end_s in due:
                program.row([(self.total[due[end_s]], 1.0), (so_far, -1.0)], 0.0)
        return shares

    def session(self, x: list[float]) -> Session:
        plan, records, before = self.plan, [], 0.0
        for index, (curve, due_s) in enumerate(zip(self.curves, self.due_s, strict=True)):
            missing = max(x[self.missing[index]], 0.0)
            size_bytes = (x[self.total[index]] - before + missing) * _MEGA / 8
            before = x[self.total[index]]
            nearest = int(np.abs(np.array(curve.size_bytes) - size_bytes).argmin())
            records.append(
                SegmentRecord(
                    index,
                    nearest,
                    8 * size_bytes / curve.duration_s,
                    size_bytes,
                    curve.duration_s,
                    x[self.quality[index]],
                    due_s,
                    due_s,
                    curve.duration_s,
                    round(missing * self.stall_s_per_mbit, 4),
                )
            )
        start_s = self.due_s[0] if records else plan.leave_s
        return Session(
            plan.title.name,
            plan.trace.name,
            tuple(records),
            start_s - plan.arrive_s,
            min(sum(curve.duration_s for curve in self.curves), plan.leave_s - start_s),
            sum(record.stall_s for record in records),
            sum(record.stall_s > 0 for record in records),
        )


def plan_optimum(scenario: Scenario, plans: Sequence[ViewerPlan]) -> list[Session]:
    """The viewers of each link are next to each other in `plans`, and are planned together."""
    links = groupby(plans, key=lambda plan: plan.link)
    return [session for _, sharing in links for session in _plan_link(scenario, list(sharing))]


def _plan_link(scenario: Scenario, plans: Sequence[ViewerPlan]) -> list[Session]:
    slot_s = min(plan.title.segments[0].duration_s for plan in plans)
    if sum(plan.leave_s - plan.arrive_s for plan in plans) / slot_s > _MAX_SEGMENTS:
        raise SteadycastError(
            f"the optimum can plan {_MAX_SEGMENTS} segments: use fewer viewers or less time"
        )
    program = _Program()
    edges_s = [k * slot_s for k in range(1, int(scenario.duration_s / slot_s) + 1)]
    viewers = [_Viewer(program, plan, scenario) for plan in plans]
    by_slot: dict[int, list[int]] = {}
    for viewer in viewers:
        for slot, seconds in viewer.add_downloads(program, edges_s, scenario.buffer_s).items():
            by_slot.setdefault(slot, []).extend(seconds)
    for seconds in by_slot.values():
        program.row([(column, 1.0) for column in seconds], slot_s)
    x = program.solve() if program.cost else []
    return [viewer.session(x) for viewer in viewers]
