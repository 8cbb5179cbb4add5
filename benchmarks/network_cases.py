"""The networks of `real_network`, and the bounds that the proxy must meet on each."""

from dataclasses import dataclass, field, replace
from functools import cache

from benchmarks import network_video
from benchmarks.headline import TRACE_SETS
from steadycast.replay import Scenario, Trace, read_titles, read_traces
from steadycast.testbed.network import Conditions
from tests.needs import DATA

# Mean rates for each viewer. The ladders go from 235 to 4,300 kbit/s.
CROWDED_BPS, GOOD_BPS, AMPLE_BPS = 0.8e6, 8e6, 12e6
SLOWEST_BPS, FASTEST_BPS = 0.5e6, 10e6


@dataclass(frozen=True)
class Case:
    label: str
    least_lead: float
    kind: str = "shared"  # or "mixed", "separate", "ample"
    conditions: Conditions = field(default_factory=Conditions)
    most_vmaf_loss: float | None = None


CASES = {
    "shared": Case("One shared link, cubic", 8),
    "bbr": Case("One shared link, BBR", 8, conditions=Conditions(congestion="bbr")),
    "mixed": Case("Two crowded links, and good links of one viewer", 6, "mixed"),
    "separate": Case("Separate links", 4, "separate"),
    "bulk": Case("Shared with two bulk downloads", 0, conditions=Conditions(bulk=2)),
    "loss": Case("Shared, 0.5% loss", 0, conditions=Conditions(loss=0.005)),
    "ample": Case("An ample link", 0, "ample", most_vmaf_loss=1),
}
REAL_PLAYER_CASES = ("shared", "separate", "mixed")


@dataclass(frozen=True, kw_only=True)
class Levelled(Scenario):
    """Each link's trace keeps its shape, and is scaled to a given mean over the run."""

    means_bps: tuple[float, ...] = ()

    def draw(self, run):
        plans = super().draw(run)
        if not self.means_bps:
            return plans
        drawn_bps = [plan.trace.bits_by(self.duration_s) / self.duration_s for plan in plans]
        return [
            replace(plan, trace=plan.trace.scaled(self.means_bps[plan.link] / (bps or plan.trace.mean_bps)))
            for plan, bps in zip(plans, drawn_bps, strict=True)
        ]


def scenario_of(case, seed, *, duration_s, tuning, real_players, measured):
    """Seeds take the four trace sets in turn. Real players are half as many, for two cores to decode."""
    viewers = 4 if real_players else 8
    traces = _traces(list(TRACE_SETS)[seed % len(TRACE_SETS)], tuning)
    if case.kind == "mixed":
        crowds, loners = ((2, 2), 1) if real_players else ((4, 4), 4)
        topology = (*crowds, *[1] * loners)
        means_bps = (*(CROWDED_BPS * size for size in crowds), *[GOOD_BPS] * loners)
        shape = {"link": "mixed", "viewers": sum(topology), "topology": topology, "means_bps": means_bps}
    elif case.kind == "separate":
        step = (FASTEST_BPS / SLOWEST_BPS) ** (1 / (viewers - 1))
        shape = {"link": "separate", "means_bps": tuple(SLOWEST_BPS * step**at for at in range(viewers))}
    else:
        shape = {"link": "shared"}
        if case.kind == "ample":
            traces = [Trace.from_steps("ample", [(duration_s, AMPLE_BPS)])]
    return Levelled(
        **{"viewers": viewers, **shape},
        traces=traces,
        titles=network_video.titles() if real_players else _titles(tuning),
        runs=1,
        seed=seed,
        duration_s=duration_s,
        rtt_s=0.075,
        rtt_spread=0.6,
        cmcd=False,
        groups="auto",
        knowledge="measured" if measured else "exact",
    )


def _half(items, tuning):
    return items[0 if tuning else 1 :: 2]


@cache
def _traces(name, tuning):
    return [trace.scaled(TRACE_SETS[name]) for trace in _half(read_traces(DATA / "traces" / name), tuning)]


@cache
def _titles(tuning):
    return _half(read_titles(DATA / "videos"), tuning)
