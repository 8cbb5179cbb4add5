"""hls.js and dash.js on one shared link: through `steadycast serve`, and straight from the origin.

Two of each play on either twin of `real_network`'s shared case, with their default settings, on the same
CMAF segments of real size. It needs root and the public data. The exit status is 1 if the lead is missed.
"""

import argparse
import asyncio
import sys
from contextlib import AsyncExitStack
from dataclasses import replace
from statistics import fmean

from benchmarks.headline import header, row
from benchmarks.network_cases import CASES, scenario_of
from benchmarks.real_network import Warnings
from steadycast.control import ControlSettings
from steadycast.replay.live_stage import LiveOptions, open_twins
from steadycast.replay.live_titles import Reels
from steadycast.replay.live_trial import Trial, all_or_none
from steadycast.replay.measures import score_run
from steadycast.replay.report.wording import interval
from steadycast.replay.results import paired_difference
from steadycast.testbed.packaging import MPD_NAME, PLAYLIST_NAME
from steadycast.testbed.stopping import run_until_signalled
from tests.needs import DATA

LEAST_LEAD = 7
PLAYERS = ("hlsjs", "dashjs")  # viewers take them in turn
ROWS = {"Together": slice(None), "hls.js": slice(0, None, 2), "dash.js": slice(1, None, 2)}
# It only sizes the programmes, to three times this beyond the run. hls.js buffers minutes when it can.
_BUFFER_S = 100
_DIFFERENCES = ("qoe", "quality_mean", "quality_std", "stall_percent", "startup_s")


class MixedTrial(Trial):
    async def _seat(self, stack, stage, plan, url):
        name = PLAYERS[self.plans.index(plan) % len(PLAYERS)]
        player = await stack.enter_async_context(stage.browser.load(name))

        async def watch(duration_s):
            await player.start(url.replace(MPD_NAME, PLAYLIST_NAME) if name == "hlsjs" else url)
            await asyncio.sleep(duration_s)
            playback = await player.playback()
            await player.page.close()
            return playback

        return watch


async def play(seed, given):
    """The proxied outcome and the direct one."""
    shape = {"duration_s": given.duration, "tuning": given.tuning, "real_players": True, "measured": False}
    scenario = replace(scenario_of(CASES["shared"], seed, **shape), buffer_s=_BUFFER_S)
    options = LiveOptions(player="dashjs", shaper="packet", settings=dict(given.set))
    plans, watcher = scenario.draw(0), Warnings()
    reels = Reels({plan.title for plan in plans}, scenario.knowledge)
    trials = [
        MixedTrial(side, seed, policy, scenario, plans, reels, options, watcher)
        for side, policy in (("proxy", ControlSettings()), ("direct", None))
    ]
    async with AsyncExitStack() as stack:
        path, stages = await open_twins(stack, scenario, 0, plans, options, 2, lambda: None)
        outcomes = await all_or_none(one.play(stage, None) for one, stage in zip(trials, stages, strict=True))
        late_ms = 1000 * path.finish().late_p99_s
    scores = " against ".join(f"{score_run(one.sessions)['qoe']:.1f}" for one in outcomes)
    print(f"seed {seed}: QoE {scores}; one packet in a hundred was {late_ms:.0f} ms late", file=sys.stderr)
    return outcomes


def report(runs):
    """Prints the table, and returns what was missed."""
    sides, leads = list(zip(*runs, strict=True)), {}
    columns = "QoE, proxy", "QoE, direct", "Lead", "VMAF", "Deviation", "Stall %", "Start-up s"
    header("Players", "Seeds", *columns, "Failed requests")
    for label, which in ROWS.items():
        scores = [[score_run(one.sessions[which]) for one in side] for side in sides]
        gaps = {
            measure: paired_difference(*([run[measure] for run in side] for side in scores))
            for measure in _DIFFERENCES
        }
        failed = (
            sum(len(seen.failures + seen.errors) for one in side for seen in one.playbacks[which])
            for side in sides
        )
        row(
            label,
            str(len(runs)),
            *(f"{fmean(run['qoe'] for run in side):.1f}" for side in scores),
            *(interval(measure, gap) for measure, gap in gaps.items()),
            " / ".join(map(str, failed)),
        )
        leads[label] = gaps["qoe"].mean
    missed = [f"the lead is under {LEAST_LEAD:+g}"] if leads["Together"] < LEAST_LEAD else []
    if not all(got.representation for one in sides[0] for seen in one.playbacks for got in seen.video):
        missed.append("some segments through the proxy were not switched")
    if not all(seen.video for side in sides for one in side for seen in one.playbacks):
        missed.append("a viewer got no video at all, so the lead says little")
    return missed


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hls_players", description=__doc__)
    add = parser.add_argument
    add("--seeds", type=int, default=4, metavar="N", help="they take the four trace sets in turn")
    add("--first-seed", type=int, default=0, metavar="K")
    add("--duration", type=float, default=105.0, metavar="S")
    add("--tuning", action="store_true", help="use the half of the traces that the controller is tuned on")
    add("--set", action="append", default=[], nargs=2, metavar=("KEY", "VALUE"), help="a proxy's setting")
    given = parser.parse_args()
    if given.seeds < 1:
        parser.error("--seeds must be above 0")
    if not (DATA / "traces").is_dir():
        parser.error(f"the public data is not in {DATA}: set STEADYCAST_TEST_DATA")
    runs = []
    for seed in range(given.first_seed, given.first_seed + given.seeds):
        if (outcomes := run_until_signalled(play(seed, given))) is None:
            raise KeyboardInterrupt
        runs.append(outcomes)
    if missed := report(runs):
        sys.exit("\nMissed:\n" + "\n".join(f"- {text}" for text in missed))


if __name__ == "__main__":
    main()
