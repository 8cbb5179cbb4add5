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

from steadycast.server.app import Proxy
from steadycast.server.telemetry.metrics import group_metrics, health, viewer_metrics
from steadycast.server.telemetry.metrics.census import CensusTaker
from steadycast.server.telemetry.metrics.counts import Metrics
from steadycast.server.telemetry.metrics.turns import Turns


@dataclass(frozen=True, eq=False)
class _Snapshot(Collector):
    families: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


class Exporter:
    def __init__(self, proxy: Proxy, metrics: Metrics, taker: CensusTaker, turns: Turns) -> None:
        self._proxy = proxy
        self._metrics = metrics
        self._taker = taker
        self._turns = turns
        self._labels = group_metrics.GroupLabels()
        self._samples = viewer_metrics.Samples(metrics)
        self._process = ProcessCollector(registry=None)
        self._scraping = asyncio.Lock()  # threads that write at once would crowd out the loop

    async def scrape(self, accept: str = "") -> tuple[bytes, str]:
        """The body and its content type, in the format that the Accept header asks for."""
        encode, content_type = choose_encoder(accept)
        async with self._scraping:
            registry = CollectorRegistry()
            registry.register(await self._snapshot())
            registry.register(self._process)
            return await asyncio.to_thread(encode, registry), content_type

    async def _snapshot(self) -> _Snapshot:
        proxy, turns = self._proxy, self._turns
        census = await self._taker.census()
        self._samples.add(census)
        labelled = [census.groups[name] for name in self._labels.choose(time.monotonic(), census.sizes)]
        worst = {
            group.name: await group_metrics.worst_viewers(proxy.controller, group.name, turns)
            for group in labelled
        }
        families = chain(
            viewer_metrics.event_families(self._metrics),
            viewer_metrics.census_families(census),
            self._samples.families(),
            group_metrics.grouping_families(census, proxy.controller.regroupings()),
            group_metrics.group_families(labelled, worst),
            health.serving_families(proxy),
            health.operating_families(proxy),
            health.origin_families(proxy),
            health.curve_families(proxy, await health.segments_by_source(proxy, turns)),
        )
        return _Snapshot([family async for family in turns.over(families)])
