"""QoE, and the groups that are found, with two workers against one, on the networks of `real_network`.

Each seed of a case is played twice with one worker and twice with two, all at once. Every viewer has an
address prefix of its own, so those who share a link start in different workers. It needs root, two cores
and the public data. The exit status is 1 if a bound is missed.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from statistics import fmean

from benchmarks.headline import header, row
from benchmarks.network_cases import CASES, scenario_of
from benchmarks.network_table import _pairs
from benchmarks.real_network import Warnings
from steadycast.control import ControlSettings
from steadycast.replay.live import LiveOptions, play_trials
from steadycast.replay.measures import score_run
from steadycast.replay.report.wording import interval
from steadycast.replay.results import paired_difference
from steadycast.testbed.stopping import run_until_signalled

MOST_LOSS = 1.0  # points of QoE
MOST_FEWER_JOINED = 0.1  # of the pairs that share a link


def play(name, seed, workers, duration_s):
    """A record of each twin."""
    case = CASES[name]
    scenario = scenario_of(
        case, seed, duration_s=duration_s, tuning=False, real_players=False, measured=False
    )
    options = LiveOptions(
        shaper="packet",
        conditions=case.conditions,
        settings={"workers": workers},
        start_bps=1e6,
        sight_every_s=2,
    )
    twins = dict.fromkeys(("avr", "twin"), ControlSettings())
    if (outcomes := run_until_signalled(play_trials(scenario, twins, options, Warnings()))) is None:
        raise KeyboardInterrupt
    return [
        {
            "qoe": score_run(outcome.sessions)["qoe"],
            "links": [plan.link for plan in scenario.draw(0)],
            "sightings": [sighting._asdict() for sighting in outcome.sightings],
            "moved": outcome.metrics.total("steadycast_worker_moves_total", what="viewer"),
            "failed": sum(len(one.failures + one.errors) for one in outcome.playbacks),
        }
        for (outcome,) in outcomes.values()
    ]


def joined(runs, sharing):
    """The share of pairs, at all sightings, that were in one found group."""
    return fmean([same for run in runs for shares, same in _pairs(run) if shares == sharing] or [0])


def report(name, ones, twos):
    """Prints a row, and returns what was missed."""
    gap = paired_difference([run["qoe"] for run in twos], [run["qoe"] for run in ones])
    row(
        name,
        str(len(ones)),
        ", ".join(f"{fmean(run['qoe'] for run in runs):.1f}" for runs in (ones, twos)),
        interval("qoe", gap),
        *(f"{joined(ones, sharing):.0%}, {joined(twos, sharing):.0%}" for sharing in (True, False)),
        f"{fmean(run['moved'] for run in twos):.1f}",
    )
    bounds = {
        f"QoE is more than {MOST_LOSS:g} lower": gap.mean < -MOST_LOSS,
        "fewer sharers were joined": joined(twos, True) < joined(ones, True) - MOST_FEWER_JOINED,
        "requests failed": any(run["failed"] for run in twos),
    }
    return [text for text, missed in bounds.items() if missed]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.workers_qoe", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default shared and mixed")
    parser.add_argument("--seeds", type=int, default=2, metavar="N")
    parser.add_argument("--duration", type=float, default=100.0, metavar="S")
    given = parser.parse_args()
    if set(given.cases) - set(CASES) or given.seeds < 1:
        parser.error(f"the cases are {', '.join(CASES)}, and --seeds must be above 0")
    runs = {name: ([], []) for name in given.cases or ("shared", "mixed")}
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for seed in range(given.seeds):
            for name, sides in runs.items():
                futures = [pool.submit(play, name, seed, workers, given.duration) for workers in (1, 2)]
                for side, future in zip(sides, futures, strict=True):
                    side += future.result()
                scores = " against ".join(
                    f"{side[-2]['qoe']:.1f} and {side[-1]['qoe']:.1f}" for side in sides
                )
                print(f"{name}, seed {seed}: QoE {scores}", file=sys.stderr)
    header(
        "Case", "Pairs", "QoE: one, two", "Difference", "Sharers joined", "Strangers joined", "Viewers moved"
    )
    for name, sides in runs.items():
        report(name, *sides)
    if missed := report("all", *([run for sides in runs.values() for run in sides[at]] for at in (0, 1))):
        sys.exit("Missed with two workers: " + "; ".join(missed))


if __name__ == "__main__":
    main()
