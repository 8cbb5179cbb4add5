"""`avr` against the client-side baselines on public data, as the tables of docs/explanation/results.md.

The controller was tuned on the first, third, fifth… file of each set. This uses the others. It needs the
public data (see docs/explanation/results.md), and about half an hour of one core. Arguments pick sections.
"""

import sys
from dataclasses import replace
from functools import partial

from steadycast.replay import Results, Scenario, Trace, read_titles, read_traces, replay
from steadycast.replay.baselines import BASELINES
from steadycast.replay.baselines.bba import BufferBased
from steadycast.replay.baselines.bola import Bola
from steadycast.replay.measures import MEASURES
from steadycast.replay.report.wording import figure, interval
from steadycast.replay.results import paired_difference
from tests.needs import DATA

TRACE_SETS = {"norway-cooked": 1, "fcc-cooked": 1, "oboe": 1, "ghent-4g-sabre-json": 1 / 15}
# For each link: the least lead in QoE, the lead to aim for, and the least fall in deviation.
TARGETS = {"cell": (8, 12, 0.3), "shared": (5, 11, 0.2), "separate": (2, 8, 0.2)}
VARIATIONS = {
    "1 viewer": {"viewers": 1},
    "10 s buffer": {"buffer_s": 10, "runs": 4},
    "No CMCD": {"cmcd": False, "runs": 4},
    "64 viewers, 120 s": {"viewers": 64, "runs": 2, "duration_s": 120},
    "Players start on rung 4, as dash.js does": {"first_rung": 3, "runs": 4},
    "30% cross traffic, viewers come and go": {
        "cross_traffic": 0.3,
        "arrive_within_s": 200,
        "stay_s": 200,
        "runs": 4,
    },
}


def compare(policies, **options):
    """Every trace set's runs, as one result."""
    titles, sessions = read_titles(DATA / "videos")[1::2], {name: [] for name in policies}
    for seed, (name, factor) in enumerate(TRACE_SETS.items()):
        traces = [trace.scaled(factor) for trace in read_traces(DATA / "traces" / name)[1::2]]
        scenario = Scenario(traces=traces, titles=titles, seed=seed, **options)
        for policy, runs in replay(scenario, policies, jobs=None).sessions.items():
            sessions[policy] += runs
    return Results(replace(scenario, runs=scenario.runs * len(TRACE_SETS)), sessions)


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def strongest(results):
    return max(BASELINES, key=lambda name: results.means(name)["qoe"])


def standard():
    met = True
    for link, (least, aim, fall) in TARGETS.items():
        named = {name: name for name in ("avr", "avr-solo", "avr-paper", *BASELINES)}
        results = compare({**named, "bola-5": partial(Bola, gamma_p=5)}, link=link)
        means = {name: results.means(name) for name in results.scores}
        header(f"`{link}`", *(measure.label for measure in MEASURES.values()))
        for name, mean in means.items():
            row(f"`{name}`", *(figure(measure, value) for measure, value in mean.items()))
        ours, rival = means["avr"], strongest(results)
        lead = results.difference("avr", rival)
        steadier = 1 - ours["quality_std"] / min(means[name]["quality_std"] for name in BASELINES)
        stalls = results.difference("avr", "bola", "stall_percent")
        worst = ours["worst_viewer_qoe"] - max(means[name]["worst_viewer_qoe"] for name in BASELINES)
        print(f"\nQoE against {rival}: {interval('qoe', lead)} (at least +{least}, aiming for +{aim})")
        print(f"Deviation against the steadiest baseline: {-steadier:+.0%} (at most {-fall:.0%})")
        print(f"Stall % against bola: {interval('stall_percent', stalls)} (at most 0)")
        print(f"Worst viewer against the best baseline's: {worst:+.1f} (at least 0)")
        met = met and lead.mean >= least and steadier >= fall and stalls.mean <= 0 and worst >= 0
    return met


def variations():
    header("QoE lead over `dynamic`", *(f"`{link}`" for link in TARGETS))
    ahead = True
    for label, options in VARIATIONS.items():
        every = [compare(["avr", "dynamic"], link=link, **options) for link in TARGETS]
        leads = [results.difference("avr", "dynamic") for results in every]
        row(label, *(interval("qoe", lead) for lead in leads))
        ahead = ahead and all(lead.mean > 0 for lead in leads)
    return ahead


def mixed():
    topologies = [(4, 2, 1, 1), (4, 4, 1, 1, 1, 1), (8, 3, 1), (2, 2, 2, 2)]
    header(
        "Viewers on each link", "The players", "One group", "Each alone", "True groups", "`auto`", "Less true"
    )
    near = True
    for topology in topologies:
        options = {"link": "mixed", "topology": topology, "viewers": sum(topology), "runs": 4}
        known = compare(["dynamic", "avr-solo", "avr"], **options)
        one, auto = (compare(["avr"], groups=groups, **options) for groups in ("one", "auto"))
        gap = paired_difference(*([run["qoe"] for run in some.scores["avr"]] for some in (auto, known)))
        columns = (known, "dynamic"), (one, "avr"), (known, "avr-solo"), (known, "avr"), (auto, "avr")
        means = (figure("qoe", results.means(name)["qoe"]) for results, name in columns)
        row(", ".join(map(str, topology)), *means, interval("qoe", gap))
        near = near and gap.mean > -1
    return near


def optimum():
    every = [compare(["avr", "optimum"], link=link, runs=1) for link in TARGETS]
    header("QoE", *(f"`{link}`" for link in TARGETS))
    gaps = [results.difference("optimum", "avr") for results in every]
    row("`optimum` minus `avr`", *(interval("qoe", gap) for gap in gaps))
    return all(gap.mean > 0 for gap in gaps)


def as_pensieve(traces, title):
    """BBA's means in Pensieve's own setting."""
    scenario = Scenario(
        # Its model loops a trace that runs out.
        traces=[Trace(one.name, one.durations_s * 3, one.rates_bps * 3) for one in read_traces(traces)],
        titles=read_titles(title),
        viewers=1,
        runs=28,
        buffer_s=60,
        rtt_s=0.08,
        payload=0.95,
        random_offsets=False,
        segments=48,
        first_rung=1,
        only_segments=True,
    )
    return replay(scenario, {"bba": partial(BufferBased, 5, 10)}).means("bba")


def pensieve():
    mean = as_pensieve(DATA / "traces/norway-cooked", DATA / "videos/envivio")
    print(f"\nBBA: {mean['bitrate_kbps']:.0f} kbit/s (goal 1222), linear QoE {mean['linear_qoe']:.3f} (0.68)")
    return abs(mean["bitrate_kbps"] / 1222 - 1) < 0.03 and abs(mean["linear_qoe"] / 0.68 - 1) < 0.03


def main():
    if not (DATA / "videos").is_dir():
        sys.exit(f"No public data in {DATA}. Set STEADYCAST_TEST_DATA; see docs/explanation/results.md.")
    sections = {section.__name__: section for section in (pensieve, standard, mixed, variations, optimum)}
    if unknown := set(sys.argv[1:]) - set(sections):
        sys.exit(f"There is no section {unknown.pop()}: choose from {', '.join(sections)}.")
    if missed := [name for name in sys.argv[1:] or sections if not sections[name]()]:
        sys.exit(f"A target was missed in: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
