"""The table of `real_network`, from its runs' records, and the bounds that were missed."""

from itertools import combinations
from statistics import fmean

from benchmarks.headline import header, row
from benchmarks.network_cases import CASES
from steadycast.replay.report.wording import interval
from steadycast.replay.results import paired_difference

SIDES = ("proxy", "direct")
MOST_STARTUP_LOSS_S = 0.2
_DIFFERENCES = ("qoe", "quality_mean", "stall_percent", "startup_s")


def print_table(records):
    """`records` has each case's runs. Returns what was missed."""
    missed = []
    header(
        "Case",
        "Seeds",
        "QoE, proxy",
        "QoE, direct",
        "Lead",
        "VMAF",
        "Stall %",
        "Start-up s",
        "Failed requests",
    )
    for name, runs in records.items():
        gaps = {
            measure: paired_difference(*([run[side]["scores"][measure] for run in runs] for side in SIDES))
            for measure in _DIFFERENCES
        }
        failed = [sum(len(one["failures"]) for run in runs for one in run[side]["viewers"]) for side in SIDES]
        row(
            CASES[name].label,
            str(len(runs)),
            *(f"{fmean(run[side]['scores']['qoe'] for run in runs):.1f}" for side in SIDES),
            *(interval(measure, gap) for measure, gap in gaps.items()),
            " / ".join(map(str, failed)),
        )
        missed += [f"{name}: {text}" for text in _misses(CASES[name], gaps, failed[0])]
    print(
        "\nDifferences are proxy minus direct, paired by seed, with 95% intervals. Failures: proxy / direct."
    )
    header(
        "Case", "Held, s a viewer", "Sharers joined", "Strangers joined", "Packets late, p99 ms", "Path's CPU"
    )
    for name, runs in records.items():
        pairs = [pair for run in runs for pair in _pairs(run)]
        joined = ([same for shares, same in pairs if shares == wanted] for wanted in (True, False))
        row(
            name,
            f"{fmean(run['held_s'] / len(run['links']) for run in runs):.1f}",
            *(f"{fmean(some):.0%}" if some else "–" for some in joined),
            f"{1000 * max(run['path']['late_p99_s'] for run in runs):.1f}",
            f"{fmean(run['path']['cpu_s'] / run['setup']['duration'] for run in runs):.0%}",
        )
    print("\nJoined is the share of pairs of viewers in one found group. Lateness is the worst run's.")
    return missed


def _pairs(run):
    """For each pair of viewers at each sighting: whether they share a link, and whether a group."""
    for sighting in run["sightings"]:
        for (first, one), (second, other) in combinations(sighting["viewers"].items(), 2):
            together = one["group"] == other["group"] and one["agreement"] is not None
            yield run["links"][int(first)] == run["links"][int(second)], together


def _misses(case, gaps, failed):
    stalls = gaps["stall_percent"]
    if gaps["qoe"].mean < case.least_lead:
        yield f"the lead is under {case.least_lead:+g}"
    if case.most_vmaf_loss is not None and gaps["quality_mean"].mean < -case.most_vmaf_loss:
        yield f"VMAF is more than {case.most_vmaf_loss:g} lower"
    if (stalls.mean if stalls.low is None else stalls.low) > 0:
        yield "more time is stalled"
    if gaps["startup_s"].mean > MOST_STARTUP_LOSS_S:
        yield f"start-up is more than {MOST_STARTUP_LOSS_S:g} s slower"
    if failed:
        yield f"{failed} requests failed"
