"""Four real players on a shared, varying link: through the proxy, and unaided. About 25 minutes.

The origin publishes no table and each proxy starts with an empty store, so it has only what it measures while
the players play. An argument of `dashjs` or `shaka` runs that player alone.
"""

import asyncio
import sys

from benchmarks import live_data
from steadycast.control import ControlSettings
from steadycast.quality.curves.curve import Source
from steadycast.replay import Results, Scenario
from steadycast.replay.live import LiveOptions, play_trials

RUNS = 4
PLAYERS = ("dashjs", "shaka")  # the targets are for dash.js
VIEWERS = 4
TARGET_LESS_DEVIATION = 0.20
TARGET_MORE_QOE = 3.0
COLUMNS = ("qoe", "quality_mean", "quality_std", "stall_percent", "stalls", "startup_s", "worst_viewer_qoe")


def scenario(runs: int) -> Scenario:
    """The standard one, with the link scaled down as far as the ladder is."""
    return Scenario(
        traces=live_data.traces(),
        titles=live_data.real_titles(),
        viewers=VIEWERS,
        link="shared",
        scale=VIEWERS * live_data.RECIPE.ladder[-1].bitrate_bps / live_data.STANDARD_TOP_BPS,
        runs=runs,
        duration_s=180,
        knowledge="measured",
        cmcd=False,  # as the players and the proxy come
    )


def report(player: str, results: Results) -> None:
    aided, unaided = results.means("avr"), results.means(player)
    print(
        "\n| Players | QoE | VMAF | Deviation | Stall % | Stalls | Start-up s | Worst QoE |\n"
        + "|---" * 8
        + "|"
    )
    for label, means in ((f"{player} through the proxy", aided), (f"{player} unaided", unaided)):
        print("|", " | ".join([label, *(f"{means[key]:.2f}" for key in COLUMNS)]), "|")
    for run, (first, second) in enumerate(zip(results.scores["avr"], results.scores[player], strict=True), 1):
        pairs = (f"{key} {first[key]:.1f} / {second[key]:.1f}" for key in COLUMNS[:4])
        print(f"run {run}: {', '.join(pairs)}")
    gain, less = results.difference("avr", player), 1 - aided["quality_std"] / unaided["quality_std"]
    checks = {
        f"QoE {gain.mean:+.1f} (95%: {gain.low:+.1f} to {gain.high:+.1f})": gain.mean >= TARGET_MORE_QOE,
        f"deviation {-less:+.0%}": less >= TARGET_LESS_DEVIATION,
        "no more stalls": all(aided[key] <= unaided[key] for key in ("stall_percent", "stalls")),
    }
    for text, met in checks.items():
        print(f"{player}: {text}: {'met' if met else 'MISSED'}", flush=True)


def main() -> None:
    for player in [name for name in PLAYERS if name in sys.argv[1:]] or PLAYERS:
        policies, options = {"avr": ControlSettings(), player: None}, LiveOptions(player=player)
        played = scenario(RUNS)
        outcomes = asyncio.run(play_trials(played, policies, options, live_data.Notes()))
        report(
            player, Results(played, {name: [one.sessions for one in runs] for name, runs in outcomes.items()})
        )
        counts = {
            source: sum(
                sum(one.metrics.values("steadycast_segments_total", source=source)) for one in outcomes["avr"]
            )
            for source in Source
        }
        shares = (f"{source} {count / sum(counts.values()):.0%}" for source, count in counts.items())
        print(f"{player}: segments by the source of their curve: {', '.join(shares)}", flush=True)


if __name__ == "__main__":
    main()
