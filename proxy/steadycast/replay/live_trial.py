"""One run of one policy, live: an origin, a proxy unless players choose alone, a link and the players."""

import asyncio
import tempfile
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Literal

from steadycast.address import Address
from steadycast.control import ControlSettings
from steadycast.errors import SteadycastError
from steadycast.replay.live_players import PolicyAlgorithm, player_config, session_of
from steadycast.replay.live_titles import Reels
from steadycast.replay.policy import PolicyFactory
from steadycast.replay.records import Session
from steadycast.replay.scenario import Scenario, ViewerPlan
from steadycast.replay.traces import Trace
from steadycast.testbed.browser import Browser
from steadycast.testbed.kernel_link import kernel_link
from steadycast.testbed.link import Link, Rate, user_space_link
from steadycast.testbed.origin import serve_origin
from steadycast.testbed.packaging import MPD_NAME
from steadycast.testbed.proxy_process import Metrics, run_proxy
from steadycast.testbed.viewer import Viewer
from steadycast.testbed.viewing import Playback

LivePolicy = ControlSettings | PolicyFactory | None
Watch = Callable[[float], Awaitable[Playback]]  # plays for so many seconds

# Each link looks at its rate this often. A trace with finer steps is averaged over as long.
_RATE_WINDOW_S = {"user": 0.01, "tc": 0.05}


@dataclass(frozen=True, kw_only=True)
class LiveOptions:
    player: Literal["builtin", "dashjs", "shaka"] = "builtin"
    shaper: Literal["user", "tc"] = "user"
    admin: Address | None = None  # for one proxy at a time; the others' are on free ports
    at_once: int | None = None  # trials side by side; None is as many as two cores can carry


class Watcher:
    """Hears how a live replay is going. This one ignores it."""

    def began(self, expected_s: float) -> None:
        pass

    def advanced(self, done: float) -> None:
        """The share of all trials' time that has passed."""

    def note(self, text: str) -> None:
        """Where a proxy's metrics are, or a warning."""


@dataclass(frozen=True)
class Outcome:
    sessions: list[Session]
    playbacks: list[Playback]
    metrics: Metrics | None  # the proxy's, at the end


@dataclass
class Trial:
    name: str
    run: int
    policy: LivePolicy
    scenario: Scenario
    plans: Sequence[ViewerPlan]
    reels: Reels
    options: LiveOptions
    browser: Browser | None
    watcher: Watcher
    _clock: Link | None = None  # from the moment that the run begins

    @property
    def proxied(self) -> bool:
        return isinstance(self.policy, ControlSettings)

    @property
    def done(self) -> float:
        return min(self._clock.time_s / self.scenario.duration_s, 1.0) if self._clock else 0.0

    async def play(self, admin: Address | None) -> Outcome:
        scenario, plans = self.scenario, self.plans
        programmes = {str(at): self.reels.programme(plan, scenario.buffer_s) for at, plan in enumerate(plans)}
        rates = [_rate(plan.trace, _RATE_WINDOW_S[self.options.shaper]) for plan in plans]
        shaper = kernel_link if self.options.shaper == "tc" else user_space_link
        async with AsyncExitStack() as stack:
            link: Link = await stack.enter_async_context(shaper(scenario.link, rates, rtt_s=scenario.rtt_s))
            origin = await stack.enter_async_context(serve_origin(made=programmes, site=link.site))
            proxy = None
            if isinstance(self.policy, ControlSettings):
                store = stack.enter_context(tempfile.TemporaryDirectory(prefix="steadycast-"))
                starting = run_proxy(
                    origin.url, self._settings(self.policy, store), admin=admin, site=link.site
                )
                proxy = await stack.enter_async_context(starting)
                self.watcher.note(f"{self.name}, run {self.run + 1}: {proxy.admin_url}/metrics")
            watches = []
            for at, plan in enumerate(plans):
                url = f"{await link.connect(at, (proxy or origin).address)}/{at}/{MPD_NAME}"
                group = f"link-{at if scenario.link == 'separate' else 0}"
                watches.append(await self._seat(stack, plan, f"{url}?viewer={at}&group={group}"))
            link.restart()
            self._clock = link
            playbacks = await self._watch_all(watches, link)
            if proxy:
                proxy.check_running()
            metrics = await proxy.metrics() if proxy else None
        return Outcome(list(map(session_of, plans, playbacks)), playbacks, metrics)

    def _settings(self, control: ControlSettings, store: str) -> dict[str, object]:
        measure = (
            self.scenario.measure.model_dump(mode="json", exclude_none=True) if self.scenario.measure else {}
        )
        return {
            **{f"control.{key}": value for key, value in control.model_dump().items()},
            **{f"measure.{key}": value for key, value in measure.items()},
            # The viewers all come from this machine's address, but stand for different people.
            "control.streams_per_client": self.scenario.viewers,
            "groups.by": "url",
            "limits.drain_s": 0,
            "steer.ask_for_cmcd": self.scenario.cmcd,
            "measure.enabled": self.scenario.knowledge == "measured",
            "measure.store_dir": store,
        }

    async def _seat(self, stack: AsyncExitStack, plan: ViewerPlan, url: str) -> Watch:
        """Gets a player ready, so that it starts on time."""
        scenario, name = self.scenario, self.options.player
        if self.browser is None or name == "builtin":
            algorithm = PolicyAlgorithm(self.policy(), plan, scenario) if callable(self.policy) else None
            return Viewer(url, buffer_s=scenario.buffer_s, cmcd=scenario.cmcd, algorithm=algorithm).watch
        player = await stack.enter_async_context(self.browser.load(name))
        config = player_config(name, plan, scenario, self.proxied)

        async def watch(duration_s: float) -> Playback:
            await player.start(url, config)
            await asyncio.sleep(duration_s)
            playback = await player.playback()
            await player.page.close()
            return playback

        return watch

    async def _watch_all(self, watches: Sequence[Watch], link: Link) -> list[Playback]:
        async def watch(at: int, plan: ViewerPlan) -> Playback:
            await asyncio.sleep(plan.arrive_s - link.time_s)
            playback = await watches[at](plan.leave_s - link.time_s)
            if playback.errors:
                problem = f"{self.name}, run {self.run + 1}, viewer {at}: {playback.errors[0]}"
                if self.options.player == "builtin":
                    raise SteadycastError(problem)
                self.watcher.note(problem)  # a real player that gives up on a bad link has stalled, no more
            return playback

        tasks = [asyncio.create_task(watch(at, plan)) for at, plan in enumerate(self.plans)]
        try:
            return await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


def _rate(trace: Trace, window_s: float) -> Rate:
    def rate_bps(time_s: float) -> float:
        start_s = max(time_s - window_s / 2, 0.0)
        return (trace.bits_by(start_s + window_s) - trace.bits_by(start_s)) / window_s

    return rate_bps
