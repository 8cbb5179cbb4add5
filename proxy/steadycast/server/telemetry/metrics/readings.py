"""A server's counts and levels at one moment. Those of several processes add up to one."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self, TypeVar

from steadycast.control import ViewerView
from steadycast.control.discovery import CHANGES
from steadycast.quality.background.catalog import CatalogStats
from steadycast.quality.curves.curve import Source
from steadycast.server.app import Proxy
from steadycast.server.settings import Settings
from steadycast.server.telemetry.hops import Hop
from steadycast.server.telemetry.metrics.census import Census
from steadycast.server.telemetry.metrics.counts import Metrics, PolicyCounts
from steadycast.server.telemetry.tally import Reloads, Tally

_Value = TypeVar("_Value")


@dataclass
class Totals:
    """These only grow, but for the size of the store."""

    tally: Tally
    by_policy: dict[str, PolicyCounts]
    solves: list[int]
    regroupings: dict[str, int] = field(default_factory=lambda: dict.fromkeys(CHANGES, 0))
    evictions: int = 0
    measuring: CatalogStats = field(default_factory=CatalogStats)
    moves: dict[str, int] = field(default_factory=lambda: {"connection": 0, "tunnel": 0, "viewer": 0})
    workers_cpu_s: float = 0.0
    replaced_workers: int = 0

    @classmethod
    def zero(cls, settings: Settings) -> Self:
        metrics = Metrics(settings)
        return cls(Tally(), metrics.by_policy, metrics.solves)


@dataclass
class Levels:
    sessions: int = 0
    cache_bytes: int = 0
    cache_entries: int = 0
    workers: int = 0
    workers_use: dict[str, float] = field(default_factory=dict)  # by the name of a `process_` gauge


@dataclass
class Readings:
    totals: Totals
    levels: Levels

    @classmethod
    def of(cls, proxy: Proxy, metrics: Metrics) -> Self:
        """It shares the proxy's own counts, so it must not be added to."""
        cache, regroupings = proxy.upstream.cache, proxy.controller.regroupings()
        totals = Totals(
            proxy.tally, metrics.by_policy, metrics.solves, regroupings, cache.evictions, proxy.catalog.stats
        )
        return cls(totals, Levels(len(proxy.sessions), cache.used_bytes, len(cache), workers=1))


def added(one: _Value, other: _Value) -> _Value:
    """Sums numbers, and whatever is made of them, member by member. Anything else is taken from `one`."""
    first: Any = one
    second: Any = other
    if isinstance(first, int | float):
        return first + second  # type: ignore[no-any-return]
    if isinstance(first, str | tuple | set) or first is None:
        return one
    total = copy.copy(first)
    if isinstance(first, list):
        total[:] = map(added, first, second)
    elif isinstance(first, dict):
        for key, value in second.items():
            total[key] = added(first[key], value) if key in first else value
    else:
        for name in getattr(first, "__slots__", None) or vars(first):
            setattr(total, name, added(getattr(first, name), getattr(second, name)))
    return total  # type: ignore[no-any-return]


class Gauged(Protocol):
    """A server, of one process or several, as a scrape sees it."""

    @property
    def settings(self) -> Settings: ...

    @property
    def reloads(self) -> Reloads: ...

    @property
    def hop(self) -> Hop | None: ...

    async def readings(self) -> Readings: ...

    async def census(self) -> Census: ...

    async def worst_viewers(self, groups: Sequence[str]) -> Mapping[str, list[ViewerView]]: ...

    async def title_segments(self) -> Mapping[str, Mapping[Source, int]]:
        """Each title's segments, by the source of their curves."""
