"""Makes a trace last a whole run. Looping a short one would flatter a policy that remembers."""

import math
import os
from collections.abc import Sequence

from steadycast.replay.traces import Trace


def _is_short(trace: Trace, duration_s: float) -> bool:
    """A single step stands for a constant rate, which has no end."""
    return trace.duration_s < duration_s and len(trace.rates_bps) > 1


def _rest_of_set(trace: Trace, traces: Sequence[Trace]) -> list[Trace]:
    """The others from its folder, or all others if it is alone there. Those nearest its mean come first."""
    others = [other for other in traces if other is not trace]
    folder = os.path.dirname(trace.name)
    others = [other for other in others if os.path.dirname(other.name) == folder] or others
    return sorted(others, key=lambda other: abs(math.log(other.mean_bps / trace.mean_bps)))


def lasting(trace: Trace, offset_s: float, traces: Sequence[Trace], duration_s: float) -> Trace:
    """All of `trace`, entered at `offset_s`, and then others of `traces` until the run is over."""
    first = trace.rotated(offset_s)
    if not _is_short(trace, duration_s):
        return first
    parts, covered_s = [first], first.duration_s
    for other in _rest_of_set(trace, traces):
        if covered_s >= duration_s:
            break
        parts.append(other)
        covered_s += other.duration_s
    return Trace(
        trace.name,
        tuple(step_s for part in parts for step_s in part.durations_s),
        tuple(rate_bps for part in parts for rate_bps in part.rates_bps),
        trace.format,
        trace.notes,
    )


def notes(traces: Sequence[Trace], duration_s: float) -> tuple[str, ...]:
    """What `lasting` will do to these traces, for the user."""
    short = [trace for trace in traces if _is_short(trace, duration_s)]
    run = f"the {duration_s:g} s run"
    if not short:
        return ()
    if len(traces) == 1:
        return (f"the trace lasts {short[0].duration_s:g} s, and there is no other: it loops to fill {run}",)
    said = [
        f"{len(short)} of {len(traces)} traces are shorter than {run}: "
        "each goes on with the others of its set that are nearest in mean rate"
    ]
    ends_s = (t.duration_s + sum(other.duration_s for other in _rest_of_set(t, traces)) for t in short)
    if any(end_s < duration_s for end_s in ends_s):
        said.append(f"a whole set of traces is shorter than {run}, so it loops")
    return tuple(said)
