"""Theorem 1: AVR's gap to the offline optimum OPT(T) as T grows. Draws docs/images/theorem-gap.svg."""

import sys

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from steadycast.avr import AVR, Utility, objective, opt
from tests.avr.problems import Slot, path
from tests.needs import ROOT

VIEWERS = 4
STATES = 12
PATHS = 6
HORIZONS = (10, 30, 100, 300, 1000, 3000, 10_000)
PROCESSES = {"Independent slots": (0.0, "#0044aa"), "Markov slots, 10 in a state": (0.9, "#ee7733")}


def gaps(seed, stay):
    """φ_T of OPT(T) minus φ_T of AVR, for each viewer, along one sample path."""
    rng, utility = np.random.default_rng(seed), Utility(delta=1)
    constraints = [Slot(rng, "ladder", VIEWERS).constraint for _ in range(STATES)]
    slots = [constraints[k] for k in path(rng, np.full(STATES, 1 / STATES), HORIZONS[-1], stay)]
    rewards = AVR(VIEWERS, utility, m=50, v=100).run(slots)
    return [(opt(slots[:t], utility).value - objective(rewards[:t], utility)) / VIEWERS for t in HORIZONS]


def main():
    figure = Figure((6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    print(f"{'T':28}", *(f"{t:>7}" for t in HORIZONS))
    shrinks = True
    for label, (stay, colour) in PROCESSES.items():
        table = np.array([gaps(seed, stay) for seed in range(PATHS)])
        mean = table.mean(axis=0)
        print(f"{label:28}", *(f"{gap:7.3f}" for gap in mean))
        axes.loglog(HORIZONS, mean, "o-", color=colour, label=label)
        axes.fill_between(
            HORIZONS, table.min(axis=0), table.max(axis=0), color=colour, alpha=0.12, linewidth=0
        )
        shrinks = shrinks and bool((np.diff(mean) < 0).all())
    axes.set(xlabel="Slots T", ylabel="Gap to OPT(T), VMAF points a viewer")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.grid(color="#e6e6e6")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    with rc_context({"svg.hashsalt": "steadycast", "svg.fonttype": "none"}):
        figure.savefig(ROOT / "docs/images/theorem-gap.svg", metadata={"Date": None, "Creator": None})
    return shrinks


if __name__ == "__main__":
    sys.exit(0 if main() else "The gap did not shrink at every step.")
