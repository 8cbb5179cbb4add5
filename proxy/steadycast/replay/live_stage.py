"""The network and the browser that a live trial plays on."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from typing import Literal

from steadycast.address import Address
from steadycast.replay.scenario import Scenario, ViewerPlan
from steadycast.replay.traces import Trace
from steadycast.testbed.browser import Browser, open_browser
from steadycast.testbed.kernel_link import kernel_link
from steadycast.testbed.link import Link, Rate, user_space_link
from steadycast.testbed.network import Access, Conditions, Network, Steps
from steadycast.testbed.packet_path import PacketPath, packet_path

SETTING_UP_S = 300  # the most that a packet path waits for proxies and browsers, beyond its run
# Each link looks at its rate this often. A trace with finer steps is averaged over as long.
_RATE_WINDOW_S = {"user": 0.01, "tc": 0.05}
_PACKET_STEP_S = 0.01


@dataclass(frozen=True, kw_only=True)
class LiveOptions:
    player: Literal["builtin", "dashjs", "shaka"] = "builtin"
    shaper: Literal["user", "tc", "packet"] = "user"
    conditions: Conditions = field(default_factory=Conditions)  # of the packet path
    admin: Address | None = None  # for one proxy at a time; the others' are on free ports
    at_once: int | None = None  # trials side by side; None is as many as two cores can carry
    settings: Mapping[str, object] = field(default_factory=dict)  # more for the proxy, as `serve --set`
    start_bps: float | None = None  # built-in players begin with the highest rung under it; dash.js has 1e6
    sight_every_s: float | None = None  # how often to note what the proxy thinks of its viewers


@dataclass(frozen=True)
class Stage:
    link: Link
    browser: Browser | None
    ready: asyncio.Barrier  # twins start together


async def open_link(
    stack: AsyncExitStack, scenario: Scenario, plans: Sequence[ViewerPlan], options: LiveOptions
) -> Link:
    rates = [_rate(plan.trace, _RATE_WINDOW_S[options.shaper]) for plan in plans]
    shaper = kernel_link if options.shaper == "tc" else user_space_link
    rtts_s, links = [plan.rtt_s for plan in plans], [plan.link for plan in plans]
    return await stack.enter_async_context(shaper(scenario.link, rates, rtt_s=rtts_s, links=links))


async def open_twins(
    stack: AsyncExitStack,
    scenario: Scenario,
    run: int,
    plans: Sequence[ViewerPlan],
    options: LiveOptions,
    twins: int,
    waiting: Callable[[], None],
) -> tuple[PacketPath, list[Stage]]:
    """One packet path, with a copy of the run's network for each twin."""
    viewers = [Access(_steps(plan.trace, scenario.duration_s), plan.rtt_s, plan.link) for plan in plans]
    network = Network(viewers, options.conditions, scenario.link == "cell", f"{scenario.seed} {run}")
    opening = packet_path(network, limit_s=scenario.duration_s + SETTING_UP_S, twins=twins, waiting=waiting)
    path = await stack.enter_async_context(opening)
    browser = None
    if options.player != "builtin":
        browser = await stack.enter_async_context(open_browser(path.players))
    ready = asyncio.Barrier(twins)
    return path, [Stage(link, browser, ready) for link in path.links]


def _rate(trace: Trace, window_s: float) -> Rate:
    def rate_bps(time_s: float) -> float:
        start_s = max(time_s - window_s / 2, 0.0)
        return (trace.bits_by(start_s + window_s) - trace.bits_by(start_s)) / window_s

    return rate_bps


def _steps(trace: Trace, duration_s: float) -> Steps:
    steps, covered_s, open_s, open_bits = [], 0.0, 0.0, 0.0
    for step_s, rate_bps in trace.steps():
        step_s = min(step_s, duration_s)
        open_s, open_bits = open_s + step_s, open_bits + step_s * rate_bps
        if open_s >= _PACKET_STEP_S:
            steps.append((open_s, open_bits / open_s))
            covered_s, open_s, open_bits = covered_s + open_s, 0.0, 0.0
            if covered_s >= duration_s:
                break
    return steps
