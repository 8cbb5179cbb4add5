"""Replays a scenario in real time, over real TCP, through `steadycast serve`.

    options = LiveOptions(player="dashjs", shaper="user", admin=Address.parse("127.0.0.1:9464", "--admin"))
    policies = {"avr": ControlSettings(), "dashjs": None}
    results = run_until_signalled(replay_live(scenario, policies, options, Watcher()))  # None if interrupted

A policy is `ControlSettings` for the proxy, or one that players run straight against the origin: a
`PolicyFactory` for built-in players, or None for a real player's own algorithm. A *trial* is one run of one
policy, with an origin, a link and a proxy to itself. It takes the scenario's whole duration. On the
packet path, two trials of a run are *twins*: they start together, on copies of one network.
"""

import asyncio
import math
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack
from dataclasses import replace
from functools import partial
from itertools import groupby

from steadycast.address import Address
from steadycast.control import ControlSettings
from steadycast.control.choice import utility_of
from steadycast.errors import SteadycastError
from steadycast.replay.live_stage import SETTING_UP_S, LiveOptions, Stage, open_link, open_twins
from steadycast.replay.live_titles import Reels
from steadycast.replay.live_trial import LivePolicy, Outcome, Trial, Watcher, all_or_none
from steadycast.replay.results import Results
from steadycast.replay.scenario import Scenario
from steadycast.testbed.browser import Browser, open_browser
from steadycast.testbed.packet_path import LONGEST_S, MOST_TWINS, cores

__all__ = ["LiveOptions", "LivePolicy", "Watcher", "play_trials", "replay_live"]

# One event loop carries every link and built-in player, and each real player is a browser process.
_VIEWERS_AT_ONCE = {"builtin": 32, "dashjs": 8, "shaka": 8}
_MOST_VIEWERS = {"builtin": 500, "dashjs": 32, "shaka": 32}
_BEAT_S = 0.25
_WORRYING_LAG_S = 0.05  # as a mean: five ticks of the link
_WORRYING_LATENESS_S = 0.02  # most of a short round trip


async def replay_live(
    scenario: Scenario, policies: Mapping[str, LivePolicy], options: LiveOptions, watcher: Watcher
) -> Results:
    outcomes = await play_trials(scenario, policies, options, watcher)
    sessions = {name: [outcome.sessions for outcome in runs] for name, runs in outcomes.items()}
    link = {"user": "user-space", "tc": "tc", "packet": "packet-level"}[options.shaper]
    utility = next((utility_of(one) for one in policies.values() if isinstance(one, ControlSettings)), None)
    return Results(scenario, sessions, utility, f"live, {options.player} players, {link} link")


async def play_trials(
    scenario: Scenario, policies: Mapping[str, LivePolicy], options: LiveOptions, watcher: Watcher
) -> dict[str, list[Outcome]]:
    """Each policy's outcome in each run. Trials go side by side, `options.at_once` at a time."""
    _check(scenario, policies, options)
    draws = [scenario.draw(run) for run in range(scenario.runs)]
    titles = {plan.title for plans in draws for plan in plans}
    reels = await asyncio.to_thread(Reels, titles, scenario.knowledge)
    trials = [
        Trial(name, run, policy, scenario, plans, reels, options, watcher)
        for run, plans in enumerate(draws)
        for name, policy in policies.items()
    ]
    batches, at_once = _batches(trials, scenario, options)
    places = asyncio.Semaphore(at_once)
    admins = [options.admin] if options.admin else []  # one proxy at a time can have the address

    async def play(trial: Trial, stage: Stage) -> Outcome:
        admin: Address | None = admins.pop() if admins and trial.proxied else None
        try:
            return await trial.play(stage, admin)
        finally:
            admins.extend([admin] if admin else [])

    async def play_batch(batch: list[Trial], browser: Browser | None) -> list[Outcome]:
        run, plans = batch[0].run, batch[0].plans
        async with places, AsyncExitStack() as stack:
            if options.shaper != "packet":
                link = await open_link(stack, scenario, plans, options)
                return [await play(batch[0], Stage(link, browser, asyncio.Barrier(1)))]
            waiting = partial(watcher.note, "waiting: this machine has a packet path on every core")
            path, stages = await open_twins(stack, scenario, run, plans, options, len(batch), waiting)
            outcomes = await all_or_none(map(play, batch, stages))
            report = path.finish()
            if report.late_p99_s > _WORRYING_LATENESS_S:
                watcher.note(
                    f"run {run + 1}: one packet in a hundred was {report.late_p99_s * 1000:.0f} ms late "
                    "or more, which distorts round trips: the machine is too busy"
                )
            return [replace(outcome, path=report) for outcome in outcomes]

    async with AsyncExitStack() as stack:
        browser = None
        if options.player != "builtin" and options.shaper != "packet":  # a packet path has its own
            browser = await stack.enter_async_context(open_browser())
        watcher.began(math.ceil(len(batches) / at_once) * scenario.duration_s)
        stack.callback(asyncio.create_task(_beat(trials, watcher)).cancel)
        played = await all_or_none(play_batch(batch, browser) for batch in batches)
    outcomes = [outcome for batch in played for outcome in batch]
    return {name: outcomes[at :: len(policies)] for at, name in enumerate(policies)}


def _batches(trials: list[Trial], scenario: Scenario, options: LiveOptions) -> tuple[list[list[Trial]], int]:
    """The trials that start together, and how many such batches play at once."""
    at_once = options.at_once or max(1, _VIEWERS_AT_ONCE[options.player] // scenario.viewers)
    if options.shaper != "packet":
        return [[trial] for trial in trials], at_once
    twins = min(options.at_once or MOST_TWINS, MOST_TWINS)
    runs = [list(same) for _, same in groupby(trials, lambda trial: trial.run)]
    batches = [run[at : at + twins] for run in runs for at in range(0, len(run), twins)]
    return batches, min(max(at_once // twins, 1), cores())


def _check(scenario: Scenario, policies: Mapping[str, LivePolicy], options: LiveOptions) -> None:
    if scenario.viewers > (most := _MOST_VIEWERS[options.player]):
        raise SteadycastError(f"a live replay takes at most {most} {options.player} viewers")
    if options.shaper == "packet" and scenario.duration_s > (longest_s := LONGEST_S - SETTING_UP_S):
        raise SteadycastError(f"a run on the packet path lasts at most {longest_s} s")
    for name, policy in policies.items():
        if policy is None and name != options.player:
            raise SteadycastError(f"the policy {name} is a real player's own: it needs --player {name}")
        if options.player != "builtin" and policy is not None and not isinstance(policy, ControlSettings):
            raise SteadycastError(
                f"{options.player} cannot run the policy {name}: its own algorithm is the policy "
                f"{options.player}. Use --player builtin for the baselines"
            )


async def _beat(trials: list[Trial], watcher: Watcher) -> None:
    """Reports progress, and says once if this process is too slow to keep time."""
    lag_s, warned = 0.0, False
    while True:
        before = time.monotonic()
        await asyncio.sleep(_BEAT_S)
        lag_s += (min(time.monotonic() - before - _BEAT_S, 1) - lag_s) / 40
        watcher.advanced(sum(trial.done for trial in trials) / len(trials))
        if lag_s > _WORRYING_LAG_S and not warned:
            warned = True
            watcher.note(
                f"this machine is running {lag_s * 1000:.0f} ms late, which distorts the links: "
                "run fewer viewers, or fewer trials at once"
            )
