"""Answers a scrape: figures are copied on the event loop, in turns, and written out in a thread."""

import asyncio
import time
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from steadycast.server.telemetry.metrics import group_metrics, health, viewer_metrics
from steadycast.server.telemetry.metrics.readings import Gauged, Readings
from steadycast.server.telemetry.metrics.turns import Turns


@dataclass(frozen=True, eq=False)
class _Snapshot(Collector):
    families: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


class Exporter:
    def __init__(self, server: Gauged, turns: Turns) -> None:
        self._server = server
        self._turns = turns
        self._labels = group_metrics.GroupLabels()
        self._samples = viewer_metrics.Samples()
        self._process = ProcessCollector(registry=None)
        self._scraping = asyncio.Lock()  # threads that write at once would crowd out the loop

    async def scrape(self, accept: str = "") -> tuple[bytes, str]:
        """The body and its content type, in the format that the Accept header asks for."""
        encode, content_type = choose_encoder(accept)
        async with self._scraping:
            registry = CollectorRegistry()
            registry.register(await self._snapshot())
            return await asyncio.to_thread(encode, registry), content_type

    async def _snapshot(self) -> _Snapshot:
        server = self._server
        census = await server.census()
        self._samples.add(census)
        names = self._labels.choose(time.monotonic(), census.sizes)
        worst, titles = await server.worst_viewers(names), await server.title_segments()
        readings = await server.readings()
        families = chain(
            viewer_metrics.event_families(readings.totals),
            viewer_metrics.census_families(census),
            self._samples.families(),
            group_metrics.grouping_families(census, readings.totals.regroupings),
            group_metrics.group_families([census.groups[name] for name in names], worst),
            health.serving_families(readings, server.settings),
            health.operating_families(readings, server.reloads, server.hop),
            health.origin_families(readings, server.settings),
            health.curve_families(readings.totals.measuring, titles),
            await asyncio.to_thread(self._process_families, readings),
        )
        return _Snapshot([family async for family in self._turns.over(families)])

    def _process_families(self, readings: Readings) -> list[Metric]:
        """This process's figures, with those of any workers added."""
        more = {**readings.levels.workers_use, "process_cpu_seconds": readings.totals.workers_cpu_s}
        families = list(self._process.collect())
        for family in families:
            family.samples = [
                one._replace(value=one.value + more.get(family.name, 0)) for one in family.samples
            ]
        return families
