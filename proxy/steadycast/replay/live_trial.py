"""One run of one policy, live: an origin, a proxy unless players choose alone, a link and the players."""

import asyncio
import contextlib
import tempfile
from collections.abc import Awaitable, Callable, Coroutine, Iterable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import aiohttp

from steadycast.address import Address
from steadycast.control import ControlSettings
from steadycast.errors import SteadycastError
from steadycast.replay.live_players import AnyLadder, PolicyAlgorithm, player_config, session_of
from steadycast.replay.live_stage import LiveOptions, Stage
from steadycast.replay.live_titles import Reels
from steadycast.replay.policy import PolicyFactory
from steadycast.replay.records import Session
from steadycast.replay.scenario import Scenario, ViewerPlan
from steadycast.testbed.link import Link
from steadycast.testbed.origin import serve_origin
from steadycast.testbed.packaging import MPD_NAME
from steadycast.testbed.packet_path import PathReport
from steadycast.testbed.proxy_process import Metrics, Proxy, run_proxy
from steadycast.testbed.viewer import Viewer
from steadycast.testbed.viewing import Playback

T = TypeVar("T")
LivePolicy = ControlSettings | PolicyFactory | None
Watch = Callable[[float], Awaitable[Playback]]  # plays for so many seconds


class Watcher:
    """Hears how a live replay is going. This one ignores it."""

    def began(self, expected_s: float) -> None:
        pass

    def advanced(self, done: float) -> None:
        """The share of all trials' time that has passed."""

    def note(self, text: str) -> None:
        """Where a proxy's metrics are, or a warning."""


class Sighting(NamedTuple):
    """What the proxy's API said of each viewer, by its number in the run."""

    time_s: float
    viewers: dict[int, dict[str, Any]]


@dataclass(frozen=True)
class Outcome:
    sessions: list[Session]
    playbacks: list[Playback]
    metrics: Metrics | None  # the proxy's, at the end
    sightings: list[Sighting]
    path: PathReport | None = None  # of the packet path, which a twin may have shared


@dataclass
class Trial:
    name: str
    run: int
    policy: LivePolicy
    scenario: Scenario
    plans: Sequence[ViewerPlan]
    reels: Reels
    options: LiveOptions
    watcher: Watcher
    _clock: Link | None = None  # from the moment that the run begins

    @property
    def proxied(self) -> bool:
        return isinstance(self.policy, ControlSettings)

    @property
    def done(self) -> float:
        return min(self._clock.time_s / self.scenario.duration_s, 1.0) if self._clock else 0.0

    async def play(self, stage: Stage, admin: Address | None) -> Outcome:
        scenario, plans, link = self.scenario, self.plans, stage.link
        programmes = {str(at): self.reels.programme(plan, scenario.buffer_s) for at, plan in enumerate(plans)}
        async with AsyncExitStack() as stack:
            origin = await stack.enter_async_context(serve_origin(made=programmes, site=link.site))
            proxy = None
            if isinstance(self.policy, ControlSettings):
                store = stack.enter_context(tempfile.TemporaryDirectory(prefix="steadycast-"))
                settings = {**self._settings(self.policy, store), **self.options.settings}
                proxy = await stack.enter_async_context(
                    run_proxy(origin.url, settings, admin=admin, site=link.site)
                )
                self.watcher.note(f"{self.name}, run {self.run + 1}: {proxy.admin_url}/metrics")
            watches = []
            for at, plan in enumerate(plans):
                url = f"{await link.connect(at, (proxy or origin).address)}/{at}/{MPD_NAME}"
                if scenario.groups != "auto":
                    url += f"?viewer={at}&group=link-{plan.link}"
                watches.append(await self._seat(stack, stage, plan, url))
            await stage.ready.wait()
            link.restart()
            self._clock = link
            sightings: list[Sighting] = []
            if proxy and self.options.sight_every_s:
                looking = asyncio.create_task(_look(proxy, link, self.options.sight_every_s, sightings))
                stack.callback(looking.cancel)
            playbacks = await self._watch_all(watches, link)
            if proxy:
                proxy.check_running()
            metrics = await proxy.metrics() if proxy else None
        return Outcome(list(map(session_of, plans, playbacks)), playbacks, metrics, sightings)

    def _settings(self, control: ControlSettings, store: str) -> dict[str, object]:
        """With groups "auto", nothing that an operator would not have but what the scenario asks for."""
        scenario = self.scenario
        measure = scenario.measure.model_dump(mode="json", exclude_none=True) if scenario.measure else {}
        settings = {
            **{f"control.{key}": value for key, value in control.model_dump(exclude_defaults=True).items()},
            **{f"measure.{key}": value for key, value in measure.items()},
            **({"measure.enabled": False} if scenario.knowledge == "prior" else {}),
            "measure.store_dir": store,
        }
        if scenario.groups == "auto":
            return settings
        return {
            **settings,
            # The viewers may all come from this machine's address, but stand for different people.
            "control.streams_per_client": scenario.viewers,
            "groups.by": "one" if scenario.groups == "one" else "url",
            "limits.drain_s": 0,
            "steer.ask_for_cmcd": scenario.cmcd,
            "measure.enabled": scenario.knowledge == "measured",
        }

    async def _seat(self, stack: AsyncExitStack, stage: Stage, plan: ViewerPlan, url: str) -> Watch:
        """Gets a player ready, so that it starts on time."""
        scenario, name = self.scenario, self.options.player
        if stage.browser is None or name == "builtin":
            policy = self.policy() if callable(self.policy) else AnyLadder()
            algorithm = PolicyAlgorithm(policy, plan, scenario, self.proxied, self.options.start_bps)
            cmcd, site = scenario.cmcd or None, stage.link.players
            return Viewer(url, buffer_s=scenario.buffer_s, cmcd=cmcd, algorithm=algorithm, site=site).watch
        player = await stack.enter_async_context(stage.browser.load(name))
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

        return await all_or_none(watch(at, plan) for at, plan in enumerate(self.plans))


async def all_or_none(work: Iterable[Coroutine[Any, Any, T]]) -> list[T]:
    """As `gather`, but the first error stops the rest, and waits for them to clean up."""
    tasks = [asyncio.create_task(one) for one in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            if not task.cancelling():
                task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _look(proxy: Proxy, link: Link, every_s: float, sightings: list[Sighting]) -> None:
    while True:
        await asyncio.sleep(every_s)
        with contextlib.suppress(aiohttp.ClientError, TimeoutError):
            viewers = (await proxy.api("/api/viewers"))["viewers"]
            numbered = {int(one["mpd"].split("/")[-2]): one for one in viewers if one["mpd"]}
            sightings.append(Sighting(link.time_s, numbered))
