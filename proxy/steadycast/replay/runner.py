"""Runs every policy on every run of a scenario, over several processes if asked."""

import importlib
import os
import signal
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from typing import Literal, get_args

from steadycast.control import Controller, ControlSettings, Prefixes
from steadycast.control import Policy as ProxyPolicy
from steadycast.control.choice import utility_of
from steadycast.errors import SteadycastError
from steadycast.replay.baselines import BASELINES
from steadycast.replay.optimum import plan_optimum
from steadycast.replay.policy import PolicyFactory
from steadycast.replay.records import Session
from steadycast.replay.results import Results
from steadycast.replay.scenario import Scenario
from steadycast.replay.simulator import simulate_direct, simulate_proxied

PROXY_POLICIES: tuple[ProxyPolicy, ...] = get_args(ProxyPolicy)
POLICIES: tuple[str, ...] = (*PROXY_POLICIES, *BASELINES, "optimum")
DEFAULT_POLICIES: tuple[str, ...] = ("avr", *BASELINES)

Contender = ControlSettings | PolicyFactory | Literal["optimum"]
PolicySpec = str | PolicyFactory | ControlSettings


def resolve(spec: PolicySpec, settings: ControlSettings) -> Contender:
    if not isinstance(spec, str):
        return spec
    name = spec.lower()
    if name in PROXY_POLICIES:
        return settings.model_copy(update={"policy": name})
    if name in BASELINES:
        return BASELINES[name]
    if name == "optimum":
        return "optimum"
    module, _, attribute = spec.partition(":")
    if not (module[:1].isidentifier() and attribute):
        raise SteadycastError(
            f"unknown policy {spec!r}: choose from {', '.join(POLICIES)}, or name your own as module:Class"
        )
    try:
        factory: PolicyFactory = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError) as error:
        raise SteadycastError(f"cannot load the policy {spec!r}: {error}") from None
    if not callable(factory) or not all(hasattr(factory(), method) for method in ("choose", "delivered")):
        raise SteadycastError(f"the policy {spec!r} must be a class with the methods choose and delivered")
    return factory


@dataclass(frozen=True)
class _Work:
    scenario: Scenario
    contenders: dict[str, Contender]

    def __call__(self, name: str, run: int) -> list[Session]:
        scenario, contender = self.scenario, self.contenders[name]
        plans = scenario.draw(run)
        if isinstance(contender, ControlSettings):
            controller = Controller(contender, find_groups=Prefixes() if scenario.groups == "auto" else None)
            return simulate_proxied(scenario, plans, controller, run)
        if isinstance(contender, str):
            return plan_optimum(scenario, plans)
        return simulate_direct(scenario, plans, contender)


class _Worker:
    """Holds the work in a pool's process, so that the traces are sent to it once and not for every run."""

    work: _Work

    @classmethod
    def start(cls, work: _Work) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent stops the pool
        cls.work = work

    @classmethod
    def run(cls, name: str, run: int) -> list[Session]:
        return cls.work(name, run)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def replay(
    scenario: Scenario | None = None,
    policies: Iterable[str] | Mapping[str, PolicySpec] = DEFAULT_POLICIES,
    *,
    settings: ControlSettings | None = None,
    jobs: int | None = 1,
    progress: Callable[[int, int], None] | None = None,
) -> Results:
    """Compares policies on the same runs. The result does not depend on `jobs`.

    `policies` lists names from `POLICIES`, or maps labels to names, to settings for the proxy, or to
    callables that make a `Policy`. `settings` applies to the named `avr` policies. `jobs` is the number of
    processes, or None for every core; with several, a policy of your own must be importable. `progress` is
    told how many runs are done, and of how many.
    """
    scenario, settings = scenario or Scenario(), settings or ControlSettings()
    if not isinstance(policies, Mapping):
        policies = {name: name for name in ([policies] if isinstance(policies, str) else policies)}
    if not policies:
        raise SteadycastError(f"name at least one policy: {', '.join(POLICIES)}")
    work = _Work(scenario, {label: resolve(spec, settings) for label, spec in policies.items()})
    tasks = [(name, run) for run in range(scenario.runs) for name in work.contenders]
    done: dict[tuple[str, int], list[Session]] = {}

    def finish(task: tuple[str, int], sessions: list[Session]) -> None:
        done[task] = sessions
        if progress:
            progress(len(done), len(tasks))

    workers = min(usable_cores() if jobs is None else jobs, len(tasks))
    if workers <= 1:
        for task in tasks:
            finish(task, work(*task))
    else:
        pool = ProcessPoolExecutor(workers, initializer=_Worker.start, initargs=(work,))
        try:
            futures = {pool.submit(_Worker.run, *task): task for task in tasks}
            for future in as_completed(futures):
                finish(futures[future], future.result())
        finally:
            pool.shutdown(cancel_futures=True)
    sessions = {name: [done[name, run] for run in range(scenario.runs)] for name in work.contenders}
    return Results(scenario, sessions, utility_of(settings))
