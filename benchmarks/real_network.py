"""`steadycast serve` as it comes, against the same players straight from the origin, over real TCP.

A run is one seed of one case. Its proxied and its direct viewers play side by side, on twin copies of a
packet-level network with round trips of 30 to 120 ms. It needs root and the public data. One run plays on
each core, so the whole table takes about an hour on two. The exit status is 1 if a bound is missed.
"""

import argparse
import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict
from pathlib import Path

from benchmarks import network_video
from benchmarks.network_cases import CASES, REAL_PLAYER_CASES, scenario_of
from benchmarks.network_table import SIDES, print_table
from steadycast.control import ControlSettings
from steadycast.errors import SteadycastError
from steadycast.replay.live import LiveOptions, Watcher, play_trials
from steadycast.replay.live_players import AnyLadder
from steadycast.replay.measures import score_run, score_session
from steadycast.testbed.packet_path import cores
from steadycast.testbed.stopping import run_until_signalled
from tests.needs import DATA

_SIGHT_EVERY_S = 2


class Warnings(Watcher):
    def note(self, text):
        if not text.endswith("/metrics"):
            print(text, file=sys.stderr)


def play(name, seed, setup):
    """One run's record."""
    case, real = CASES[name], setup["player"] != "builtin"
    given = {"duration_s": setup["duration"], "tuning": setup["tuning"], "measured": setup["measure"]}
    scenario = scenario_of(case, seed, real_players=real, **given)
    options = LiveOptions(
        player=setup["player"],
        shaper="packet",
        conditions=case.conditions,
        settings=dict(pair.split("=", 1) for pair in setup["set"]),
        start_bps=1000 * setup["start_kbps"],
        sight_every_s=_SIGHT_EVERY_S,
    )
    policies = {"avr": ControlSettings(), **({setup["player"]: None} if real else {"dynamic": AnyLadder})}
    outcomes = run_until_signalled(play_trials(scenario, policies, options, Warnings()))
    if outcomes is None:
        raise KeyboardInterrupt
    (proxied,), (direct,) = outcomes.values()
    plans = scenario.draw(0)
    return {
        "case": name,
        "seed": seed,
        "setup": setup,
        "links": [plan.link for plan in plans],
        "rtt_s": [plan.rtt_s for plan in plans],
        "arrive_s": [plan.arrive_s for plan in plans],
        "link_bps": {plan.link: _each_second(plan.trace, scenario.duration_s) for plan in plans},
        "held_s": proxied.metrics.total("steadycast_held_seconds_total"),
        "sightings": [sighting._asdict() for sighting in proxied.sightings],
        "path": asdict(proxied.path),
        "proxy": _side(proxied),
        "direct": _side(direct),
    }


def _each_second(trace, duration_s):
    return [round(trace.bits_by(at + 1) - trace.bits_by(at)) for at in range(round(duration_s))]


def _side(outcome):
    viewers = [
        {
            **vars(session),
            "scores": score_session(session),
            "segments": [record._asdict() for record in session.segments],
            "asked": [download.url.rpartition("/")[2] for download in playback.video],
            "failures": playback.failures + playback.errors,
        }
        for session, playback in zip(outcome.sessions, outcome.playbacks, strict=True)
    ]
    return {"scores": score_run(outcome.sessions), "viewers": viewers}


def _arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.real_network", description=__doc__)
    add = parser.add_argument
    add("cases", nargs="*", help=f"some of {', '.join(CASES)}")
    add("--seeds", type=int, default=8, metavar="N")
    add("--first-seed", type=int, default=0, metavar="K")
    add("--duration", type=float, default=120.0, metavar="S")
    add("--tuning", action="store_true", help="use the halves of the data that the controller is tuned on")
    add("--player", choices=("builtin", "dashjs", "shaka"), default="builtin")
    add(
        "--start-kbps",
        type=float,
        default=1000.0,
        metavar="N",
        help="built-in players' first rate, as dash.js's",
    )
    add("--measure", action="store_true", help="publish no quality tables; it needs a real player")
    add("--set", action="append", default=[], metavar="KEY=VALUE", help="a setting of the proxy; repeats")
    add("--save", type=Path, metavar="DIR", help="keep each run here, and do not play again those that are")
    add("--saved-only", action="store_true", help="play nothing, and print the table of what is saved")
    add("--jobs", type=int, metavar="N", help="runs at once; at most one a core, and one for real players")
    given = parser.parse_args()
    for wrong, why in (
        (set(given.cases) - set(CASES), f"the cases are {', '.join(CASES)}"),
        (
            given.seeds < 1 or (given.jobs is not None and given.jobs < 1),
            "--seeds and --jobs must be above 0",
        ),
        (any("=" not in pair for pair in given.set), "--set takes KEY=VALUE"),
        (given.measure and given.player == "builtin", "--measure needs --player dashjs or shaka"),
        (given.saved_only and not given.save, "--saved-only needs --save"),
        (not (DATA / "videos").is_dir(), f"the public data is not in {DATA}: set STEADYCAST_TEST_DATA"),
    ):
        if wrong:
            parser.error(why)
    return given


def _play_all(wanted, setup, jobs, keep):
    """Returns the errors of runs that gave no result."""
    errors = []
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(play, name, seed, setup): f"{name}, seed {seed}" for name, seed in wanted}
        for future in as_completed(futures):
            try:
                record = future.result()
            except SteadycastError as error:
                errors.append(f"{futures[future]}: {error}")
                print(errors[-1], file=sys.stderr)
                continue
            keep(record)
            scores = " against ".join(f"{record[side]['scores']['qoe']:.1f}" for side in SIDES)
            print(f"{futures[future]}: QoE {scores}", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)
    return errors


def main():
    given = _arguments()
    real = given.player != "builtin"
    names = given.cases or list(REAL_PLAYER_CASES if real else CASES)
    setup = {
        key: getattr(given, key) for key in ("player", "duration", "tuning", "measure", "set", "start_kbps")
    }
    # Seed by seed, so that a table cut short has every case.
    wanted = [(name, given.first_seed + at) for at in range(given.seeds) for name in dict.fromkeys(names)]
    records = {}

    def file_of(name, seed):
        return given.save / f"{given.player}-{name}-{seed}.json"

    def keep(record):
        records[record["case"], record["seed"]] = record
        if given.save:
            path = file_of(record["case"], record["seed"])
            path.with_suffix(".part").write_text(json.dumps(record))
            path.with_suffix(".part").replace(path)

    if given.save:
        given.save.mkdir(parents=True, exist_ok=True)
        records |= {key: json.loads(file_of(*key).read_text()) for key in wanted if file_of(*key).is_file()}
    for key, record in records.items():
        if record["setup"] != setup and not given.saved_only:
            sys.exit(f"{file_of(*key)} was played with {record['setup']}: save in another folder")
    missed = []
    if not given.saved_only and (left := [key for key in wanted if key not in records]):
        if real:
            network_video.titles()
        missed = _play_all(left, setup, min(given.jobs or (1 if real else cores()), cores()), keep)
    by_case = {name: [run for key, run in sorted(records.items()) if key[0] == name] for name in names}
    missed += [f"{name}: there is no run" for name, runs in by_case.items() if not runs]
    missed += print_table({name: runs for name, runs in by_case.items() if runs})
    if missed:
        sys.exit("\nMissed:\n" + "\n".join(f"- {text}" for text in missed))


if __name__ == "__main__":
    main()
