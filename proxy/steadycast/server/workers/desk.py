"""What a worker answers when the parent calls."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol

from prometheus_client import ProcessCollector

from steadycast.control import Heard, Match
from steadycast.server.app import Proxy
from steadycast.server.settings import Settings
from steadycast.server.telemetry.admin.overview import OwnOverview
from steadycast.server.telemetry.hops import Hop
from steadycast.server.telemetry.metrics import Metrics
from steadycast.server.telemetry.metrics.readings import Readings
from steadycast.server.workers.post import Box
from steadycast.server.workers.usher import Usher


class Brief(NamedTuple):
    """The first thing that a worker is sent. It has inherited the descriptors."""

    settings: Settings
    me: int
    listening: list[int]
    boxes: list[Box]
    roster: int
    folder: Path  # private to this server


class Pulse(NamedTuple):
    sessions: int
    local_address: str | None  # that nearly all of its viewers have
    hop: Hop | None
    titles: frozenset[str] | None  # the names of those being watched, unless they are the same as last time


class Reloadable(Protocol):
    async def reconfigure(self, settings: Settings) -> None: ...

    async def reopen(self) -> None: ...


def share_of(settings: Settings, workers: int) -> Settings:
    """One worker's settings. The limits on viewers and titles, and measuring's, are kept to jointly."""
    connections = max(settings.limits.origin_connections // workers, 1)
    cache = settings.cache.model_copy(update={"size_mb": settings.cache.size_mb / workers})
    limits = settings.limits.model_copy(update={"origin_connections": connections})
    return settings.model_copy(update={"cache": cache, "limits": limits})


class Desk(OwnOverview):
    def __init__(self, proxy: Proxy, metrics: Metrics, usher: Usher, server: Reloadable) -> None:
        super().__init__(proxy, metrics)
        self._usher = usher
        self._server = server
        self._process = ProcessCollector(registry=None)
        self._titles: frozenset[str] = frozenset()

    async def readings(self) -> Readings:
        own = await super().readings()
        use = {family.name: family.samples[0].value for family in self._process.collect()}
        use.pop("process_start_time_seconds", None)
        cpu_s = use.pop("process_cpu_seconds", 0.0)
        totals = replace(own.totals, moves=self._usher.moved, workers_cpu_s=cpu_s)
        return Readings(totals, replace(own.levels, workers_use=use))

    async def pulse(self, titles_elsewhere: frozenset[str] | None, missed_one: bool) -> Pulse:
        library, hops, titles = self._proxy.library, self._proxy.hops, None
        if titles_elsewhere is not None:
            library.watched_elsewhere = titles_elsewhere
        if missed_one or library.watched != self._titles:
            titles = self._titles = frozenset(library.watched)
        return Pulse(len(self._proxy.sessions), hops.suspect, hops.found, titles)

    async def heard(self, now_s: float) -> Heard | None:
        return self._proxy.controller.heard(now_s)

    async def bring_together(self, matches: Sequence[Match]) -> None:
        self._usher.bring_together(matches)

    async def review(self) -> None:
        self._usher.review()

    async def reconfigure(self, settings: Settings) -> None:
        await self._server.reconfigure(settings)
        logging.getLogger("steadycast").setLevel(settings.log_level.upper())

    async def reopen(self) -> None:
        await self._server.reopen()
