"""Live against simulated QoE, on the standard scenario with built-in players. About 7 minutes."""

import asyncio
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import repeat

from benchmarks import live_data
from steadycast.control import ControlSettings
from steadycast.replay import Scenario, replay
from steadycast.replay.baselines import BASELINES
from steadycast.replay.live import LiveOptions, replay_live

TARGET_POINTS = 2.0
POLICIES = {"avr": ControlSettings(), "dynamic": BASELINES["dynamic"]}
LINKS = ("cell", "shared", "separate")
RUNS = 2  # with two policies, as many trials as one process can carry at once


def compare(scenario: Scenario, options: LiveOptions) -> tuple[list[str], bool]:
    live = asyncio.run(replay_live(scenario, POLICIES, options, live_data.Notes()))
    simulated = replay(scenario, POLICIES)
    rows, met = [], True
    for name in POLICIES:
        real, model = live.means(name), simulated.means(name)
        gap = real["qoe"] - model["qoe"]
        gaps = [a["qoe"] - b["qoe"] for a, b in zip(live.scores[name], simulated.scores[name], strict=True)]
        met &= abs(gap) <= TARGET_POINTS
        cells = [f"{real[key]:.1f} / {model[key]:.1f}" for key in ("qoe", "quality_mean", "quality_std")]
        cells += [f"{real['stall_percent']:.2f} / {model['stall_percent']:.2f}", f"{gap:+.1f}"]
        rows.append(f"| {' | '.join([scenario.link, name, *cells, ', '.join(f'{g:+.1f}' for g in gaps)])} |")
    return rows, met


def main() -> None:
    """An argument of `tc` shapes the links in the kernel."""
    options = LiveOptions(shaper="tc" if "tc" in sys.argv[1:] else "user")
    standard = Scenario(traces=live_data.traces(), titles=live_data.table_titles(), runs=RUNS)
    with ProcessPoolExecutor(len(LINKS)) as pool:
        scenarios = [replace(standard, link=link) for link in LINKS]
        tables, met = zip(*pool.map(compare, scenarios, repeat(options)), strict=True)
    print("Each cell is live / simulated.\n")
    print("| Link | Policy | QoE | VMAF | Deviation | Stall % | QoE gap | In each run |\n" + "|---" * 8 + "|")
    print("\n".join(row for rows in tables for row in rows))
    print(f"\nWithin {TARGET_POINTS:g} points: {'met' if all(met) else 'MISSED'}")


if __name__ == "__main__":
    main()
