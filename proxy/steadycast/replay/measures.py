"""Scores the sessions of one run."""

from collections.abc import Sequence
from itertools import pairwise
from math import sqrt
from statistics import fmean
from typing import NamedTuple

from steadycast.avr.arrays import floats
from steadycast.avr.utility import Utility
from steadycast.control.history import STALL_WEIGHT
from steadycast.control.views import jain_index
from steadycast.replay.records import SegmentRecord, Session

# Pensieve's linear QoE charges this for each second of stall: its top bitrate in Mbit/s.
LINEAR_STALL_WEIGHT = 4.3


class Measure(NamedTuple):
    label: str
    meaning: str
    higher_is_better: bool
    digits: int


MEASURES = {
    "qoe": Measure("QoE", "mean VMAF − its standard deviation − 2 × per cent of time stalled", True, 1),
    "quality_mean": Measure("VMAF", "mean quality of what was played", True, 1),
    "quality_std": Measure("Deviation", "standard deviation of a viewer's quality over time", False, 1),
    "quality_change": Measure("Change", "mean change in VMAF from one segment to the next", False, 1),
    "stall_percent": Measure("Stall %", "share of time stalled, after the first picture", False, 2),
    "stalls": Measure("Stalls", "number of stalls for each viewer", False, 2),
    "startup_s": Measure("Start-up s", "time from arrival to the first picture", False, 2),
    "worst_viewer_qoe": Measure("Worst QoE", "QoE of each run's worst-off viewer", True, 1),
    "fairness": Measure("Fairness", "Jain's index of the viewers' mean VMAF", True, 3),
    "paper_objective": Measure("Objective", "the paper's mean U^R − U^V(variance), for each viewer", True, 1),
    "linear_qoe": Measure("Linear QoE", "Pensieve's Mbit/s − 4.3 × stall s − |change in Mbit/s|", True, 2),
    "bitrate_kbps": Measure("kbit/s", "mean declared bitrate, without the first segment", True, 0),
    "switch_percent": Measure("Switch %", "share of segments with another rung than the last", False, 0),
}


def played(session: Session) -> list[tuple[SegmentRecord, float]]:
    """The segments that were shown, and for how long."""
    shown, left_s = [], session.played_s
    for record in session.segments:
        if left_s <= 1e-6:
            break
        shown.append((record, min(record.duration_s, left_s)))
        left_s -= record.duration_s
    return shown


def score_session(session: Session, utility: Utility | None = None) -> dict[str, float]:
    """A viewer who never saw a picture has quality 0 and was stalled all the time."""
    utility = utility or Utility()
    shown = played(session)
    records = [record for record, _ in shown]
    played_s = sum(seconds for _, seconds in shown)
    mean = variance = objective = 0.0
    stall_percent = 100.0
    if shown:
        mean = sum(record.quality * seconds for record, seconds in shown) / played_s
        variance = sum((record.quality - mean) ** 2 * seconds for record, seconds in shown) / played_s
        stall_percent = 100 * session.stall_s / (played_s + session.stall_s)
        rewards = utility.reward(floats("quality", [record.quality for record in records]))
        objective = float(rewards @ [seconds for _, seconds in shown]) / played_s
        objective -= float(utility.penalty(floats("variance", variance)))
    pairs = list(pairwise(records))
    steps = max(len(pairs), 1)
    later_mbps = sum(record.bitrate_bps for record in records[1:] or records) / 1e6
    change_mbps = sum(abs(b.bitrate_bps - a.bitrate_bps) for a, b in pairs) / 1e6
    return {
        "qoe": mean - sqrt(variance) - STALL_WEIGHT * stall_percent,
        "quality_mean": mean,
        "quality_std": sqrt(variance),
        "quality_change": sum(abs(b.quality - a.quality) for a, b in pairs) / steps,
        "stall_percent": stall_percent,
        "stalls": session.stalls,
        "startup_s": session.startup_s,
        "paper_objective": objective,
        "linear_qoe": (later_mbps - LINEAR_STALL_WEIGHT * session.stall_s - change_mbps) / steps,
        "bitrate_kbps": 1000 * later_mbps / steps,
        "switch_percent": 100 * sum(a.rung != b.rung for a, b in pairs) / steps,
    }


def score_run(sessions: Sequence[Session], utility: Utility | None = None) -> dict[str, float]:
    """Every entry of MEASURES. Most are means over the viewers."""
    utility = utility or Utility()
    scores = [score_session(session, utility) for session in sessions]
    run = {name: fmean(score[name] for score in scores) for name in scores[0]}
    run["worst_viewer_qoe"] = min(score["qoe"] for score in scores)
    run["fairness"] = jain_index([score["quality_mean"] for score in scores])
    return {name: run[name] for name in MEASURES}
