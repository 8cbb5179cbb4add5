"""The outcome of a replay: each policy's sessions, their scores, and paired differences."""

import math
from collections.abc import Mapping, Sequence
from statistics import fmean, stdev
from typing import Any, NamedTuple

from steadycast.avr.utility import Utility
from steadycast.replay.measures import MEASURES, score_run
from steadycast.replay.records import Session
from steadycast.replay.scenario import Scenario


class Difference(NamedTuple):
    """A mean of paired differences with its 95% interval. One run gives no interval."""

    mean: float
    low: float | None
    high: float | None


def paired_difference(first: Sequence[float], second: Sequence[float]) -> Difference:
    """Student's t interval for the mean of first − second."""
    from scipy.special import stdtrit  # slow to import, and needed only here

    differences = [a - b for a, b in zip(first, second, strict=True)]
    mean, count = fmean(differences), len(differences)
    if count < 2:
        return Difference(mean, None, None)
    half = float(stdtrit(count - 1, 0.975)) * stdev(differences) / math.sqrt(count)
    return Difference(mean, mean - half, mean + half)


class Results:
    """`sessions[policy][run][viewer]` is what a player saw, and `scores[policy][run]` that run's measures."""

    def __init__(
        self,
        scenario: Scenario,
        sessions: Mapping[str, Sequence[Sequence[Session]]],
        utility: Utility | None = None,
        method: str = "simulated",
    ) -> None:
        self.scenario = scenario
        self.sessions = sessions
        self.method = method
        self.scores = {name: [score_run(run, utility) for run in runs] for name, runs in sessions.items()}

    @property
    def reference(self) -> str:
        """The policy that the others are compared with: `avr`, or else the first."""
        return "avr" if "avr" in self.scores else next(iter(self.scores))

    def means(self, policy: str) -> dict[str, float]:
        """Every measure, as a mean over the runs."""
        return {name: fmean(run[name] for run in self.scores[policy]) for name in MEASURES}

    def difference(self, first: str, second: str, measure: str = "qoe") -> Difference:
        """`first` minus `second`, paired by run."""
        return paired_difference(*([run[measure] for run in self.scores[name]] for name in (first, second)))

    def as_dict(self) -> dict[str, Any]:
        """What `steadycast replay --json` prints."""
        scenario, reference = self.scenario, self.reference
        return {
            "policies": {policy: self.means(policy) for policy in self.scores},
            "reference": reference,
            "differences": {
                policy: {name: self.difference(reference, policy, name)._asdict() for name in MEASURES}
                for policy in self.scores
                if policy != reference
            },
            "method": self.method,
            "notes": list(scenario.notes),
            "scenario": vars(scenario)
            | {
                "scale": scenario.trace_scale,
                "topology": list(scenario.link_sizes),
                "measure": scenario.measure and scenario.measure.model_dump(mode="json"),
                "traces": [trace.name for trace in scenario.traces],
                "titles": [title.name for title in scenario.titles],
            },
        }
