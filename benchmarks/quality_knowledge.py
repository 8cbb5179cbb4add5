"""How much of the gain from exact curves the proxy keeps when it has to measure them, from a cold start.

    python -m benchmarks.quality_knowledge [RUNS]

Targets: of the QoE that `exact` gains over `prior`, `measured` keeps at least 60% with one core, 75% with two
and 85% with four. `indexed` is encrypted video whose sizes are all known. It is the standard scenario of
`benchmarks.headline`, on its held-out traces and titles. It needs the public data, and about a minute of CPU
time for each of RUNS.
"""

import sys

import numpy as np

from benchmarks.headline import compare, header, row
from steadycast.quality.background.measure_settings import MeasureSettings
from tests.needs import DATA

LINKS = ("cell", "shared", "separate")
RUNS = int(sys.argv[1]) if sys.argv[1:] else 25  # for each link and each of the four sets of traces
LEAST_SHARES = {"`measured`, 4 cores": 0.85, "`measured`, 2 cores": 0.75, "`measured`, 1 core": 0.6}
CASES = {
    "`prior`": {"knowledge": "prior"},
    "`exact`": {"knowledge": "exact"},
    **{
        name: {"knowledge": "measured", "measure": MeasureSettings(cpu_cores=cores)}
        for name, cores in zip(LEAST_SHARES, (4, 2, 1), strict=True)
    },
    "`indexed`": {"knowledge": "indexed"},
}


def qoe(options):
    """By link and by run."""
    return np.array(
        [
            [run["qoe"] for run in compare(["avr"], link=link, runs=RUNS, **options).scores["avr"]]
            for link in LINKS
        ]
    )


def share_kept(measured, prior, exact):
    """With a 95% interval, by drawing the runs again with replacement."""
    kept, gain = (measured - prior).ravel(), (exact - prior).ravel()
    draws = np.random.default_rng(0).integers(len(kept), size=(2000, len(kept)))
    low, high = np.percentile(kept[draws].sum(axis=1) / gain[draws].sum(axis=1), [2.5, 97.5])
    return kept.sum() / gain.sum(), low, high


def main():
    if not (DATA / "videos").exists():
        sys.exit("this benchmark needs the public traces and quality tables")
    header("QoE of `avr` knowing", *(f"`{link}`" for link in LINKS), "Mean", "Gain kept")
    results, shares = {}, {}
    for name, options in CASES.items():
        results[name] = scores = qoe(options)
        kept = ""
        if options["knowledge"] not in ("prior", "exact"):
            shares[name], low, high = share_kept(scores, results["`prior`"], results["`exact`"])
            kept = f"{shares[name]:.1%} ({low:.0%} to {high:.0%})"
        row(name, *(f"{value:.1f}" for value in (*scores.mean(axis=1), scores.mean())), kept)
    missed = [
        f"{name} (at least {least:.0%})" for name, least in LEAST_SHARES.items() if shares[name] < least
    ]
    print(f"\nMISSED: {'; '.join(missed)}" if missed else "\nThe targets are met")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
