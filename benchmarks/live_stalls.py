"""The stall time in /metrics against what four real players saw, on a link with outages. About 9 minutes."""

import asyncio
from dataclasses import replace

from benchmarks import live_data
from steadycast.control import ControlSettings
from steadycast.replay import Scenario, Trace
from steadycast.replay.live import LiveOptions, play_trials

METRIC = "steadycast_stall_seconds_total"
TARGET_SHARE, TARGET_S = 0.20, 1.0

# Seconds and bit/s. Four lowest rungs need 160 kbit/s, so the trickle starves players as the outage does.
LINK = Trace.from_steps("outages", [(25, 1.2e6), (17, 0), (25, 1.2e6), (35, 60e3), (18, 1.2e6)])


def main() -> None:
    scenario = Scenario(
        traces=[LINK],
        titles=live_data.real_titles(),
        viewers=4,
        link="shared",
        scale=1,
        runs=1,
        duration_s=LINK.duration_s,
        buffer_s=14,
        arrive_within_s=5,
        random_offsets=False,
    )
    print("| Players | CMCD | Seen by players, s | In /metrics, s | Error | Target |\n" + "|---" * 6 + "|")
    for player in ("dashjs", "shaka"):
        for cmcd in (True, False):
            given = replace(scenario, cmcd=cmcd), {"avr": ControlSettings()}, LiveOptions(player=player)
            (outcome,) = asyncio.run(play_trials(*given, live_data.Notes()))["avr"]
            seen_s, counted_s = sum(one.stall_s for one in outcome.sessions), outcome.metrics.total(METRIC)
            met = abs(counted_s - seen_s) <= max(TARGET_SHARE * seen_s, TARGET_S)
            cells = [player, "on" if cmcd else "off", f"{seen_s:.1f}", f"{counted_s:.1f}"]
            print(
                "|",
                " | ".join([*cells, f"{counted_s / seen_s - 1:+.0%}", "met" if met else "MISSED"]),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
