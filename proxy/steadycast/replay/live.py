"""Replays a scenario in real time, over real TCP, through `steadycast serve`.

    options = LiveOptions(player="dashjs", shaper="user", admin=Address.parse("127.0.0.1:9464", "--admin"))
    policies = {"avr": ControlSettings(), "dashjs": None}
    results = run_until_signalled(replay_live(scenario, policies, options, Watcher()))  # None if interrupted

A policy is `ControlSettings` for the proxy, or one that players run straight against the origin: a
`PolicyFactory` for built-in players, or None for a real player's own algorithm. A *trial* is one run of one
policy, with an origin, a link and a proxy to itself. It takes the scenario's whole duration.
"""

import asyncio
import math
import time
from collections.abc import Mapping
from contextlib import AsyncExitStack

from steadycast.address import Address
from steadycast.control import ControlSettings
from steadycast.control.choice import utility_of
from steadycast.errors import SteadycastError
from steadycast.replay.live_titles import Reels
from steadycast.replay.live_trial import LiveOptions, LivePolicy, Outcome, Trial, Watcher
from steadycast.replay.results import Results
from steadycast.replay.scenario import Scenario
from steadycast.testbed.browser import open_browser

__all__ = ["LiveOptions", "LivePolicy", "Watcher", "play_trials", "replay_live"]

# One event loop carries every link and built-in player, and each real player is a browser process.
_VIEWERS_AT_ONCE = {"builtin": 32, "dashjs": 8, "shaka": 8}
_MOST_VIEWERS = {"builtin": 500, "dashjs": 32, "shaka": 32}
_BEAT_S = 0.25
_WORRYING_LAG_S = 0.05  # as a mean: five ticks of the link


async def replay_live(
    scenario: Scenario, policies: Mapping[str, LivePolicy], options: LiveOptions, watcher: Watcher
) -> Results:
    outcomes = await play_trials(scenario, policies, options, watcher)
    sessions = {name: [outcome.sessions for outcome in runs] for name, runs in outcomes.items()}
    link = "tc" if options.shaper == "tc" else "user-space"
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
    at_once = options.at_once or max(1, _VIEWERS_AT_ONCE[options.player] // scenario.viewers)
    places = asyncio.Semaphore(at_once)
    admins = [options.admin] if options.admin else []  # one proxy at a time can have the address

    async def play(trial: Trial) -> Outcome:
        async with places:
            admin: Address | None = admins.pop() if admins and trial.proxied else None
            try:
                return await trial.play(admin)
            finally:
                admins.extend([admin] if admin else [])

    async with AsyncExitStack() as stack:
        browser = None if options.player == "builtin" else await stack.enter_async_context(open_browser())
        trials = [
            Trial(name, run, policy, scenario, plans, reels, options, browser, watcher)
            for run, plans in enumerate(draws)
            for name, policy in policies.items()
        ]
        watcher.began(math.ceil(len(trials) / at_once) * scenario.duration_s)
        beat = asyncio.create_task(_beat(trials, watcher))
        tasks = [asyncio.create_task(play(trial)) for trial in trials]
        try:
            outcomes = await asyncio.gather(*tasks)
        finally:
            for task in (beat, *tasks):
                task.cancel()
            await asyncio.gather(beat, *tasks, return_exceptions=True)
    return {name: outcomes[at :: len(policies)] for at, name in enumerate(policies)}


def _check(scenario: Scenario, policies: Mapping[str, LivePolicy], options: LiveOptions) -> None:
    if scenario.viewers > (most := _MOST_VIEWERS[options.player]):
        raise SteadycastError(f"a live replay takes at most {most} {options.player} viewers")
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
