"""What the admin port may ask of a server, and the answers of one process."""

import json
import time
from collections.abc import Mapping, Sequence
from typing import Protocol

from steadycast.control import ViewerView
from steadycast.quality.curves.curve import Source
from steadycast.server.app import Proxy
from steadycast.server.settings import Settings
from steadycast.server.telemetry.admin import shapes
from steadycast.server.telemetry.admin.listing import Listing
from steadycast.server.telemetry.admin.shapes import Json, PassedSet
from steadycast.server.telemetry.hops import Hop
from steadycast.server.telemetry.metrics import Metrics, group_metrics
from steadycast.server.telemetry.metrics.census import Census, CensusTaker, is_watching
from steadycast.server.telemetry.metrics.readings import Gauged, Readings
from steadycast.server.telemetry.metrics.turns import Turns
from steadycast.server.telemetry.tally import Reloads
from steadycast.server.titles.ladder import Ladder


class Overview(Gauged, Protocol):
    turns: Turns

    @property
    def draining(self) -> bool: ...

    async def viewers(self, listing: Listing, group: str | None) -> tuple[int, list[str]]:
        """How many match, and those on the page, each as JSON."""

    async def titles(self, listing: Listing) -> tuple[int, list[Json]]: ...


class OwnOverview:
    def __init__(self, proxy: Proxy, metrics: Metrics) -> None:
        self.turns = Turns()
        self._proxy = proxy
        self._metrics = metrics
        self._taker = CensusTaker(proxy.controller, metrics.policy_of, self.turns)

    @property
    def settings(self) -> Settings:
        return self._proxy.settings

    @property
    def reloads(self) -> Reloads:
        return self._proxy.tally.reloads

    @property
    def hop(self) -> Hop | None:
        return self._proxy.hops.found

    @property
    def draining(self) -> bool:
        return self._proxy.draining

    async def readings(self) -> Readings:
        return Readings.of(self._proxy, self._metrics)

    async def census(self) -> Census:
        return await self._taker.census()

    async def worst_viewers(self, groups: Sequence[str]) -> Mapping[str, list[ViewerView]]:
        controller = self._proxy.controller
        return {name: await group_metrics.worst_viewers(controller, name, self.turns) for name in groups}

    async def title_segments(self) -> Mapping[str, Mapping[Source, int]]:
        titles = self.turns.over(list(self._proxy.library.titles.items()))
        return {repr(key): title.curves.segments_by_source() async for key, title in titles}

    async def viewers(self, listing: Listing, group: str | None) -> tuple[int, list[str]]:
        total, ranked = await self.ranked_viewers(listing, group)
        return total, list((await self.viewer_rows([name for _, _, name in ranked])).values())

    async def ranked_viewers(
        self, listing: Listing, group: str | None
    ) -> tuple[int, list[tuple[float, float, str]]]:
        """For each on the page: its key in the order, when it arrived, and its id."""
        proxy = self._proxy
        total, page = await listing.select(
            self.turns,
            proxy.controller.viewers(time.monotonic(), group),
            lambda viewer: f"{viewer.id}\n{shapes.label_of(proxy, viewer.id)}",
            lambda viewer, name: float(getattr(viewer, name)) if is_watching(viewer) else None,
            lambda viewer: viewer.id,
        )
        found = ((key, proxy.controller.find(name)) for key, name in page)
        return total, [(key, one.playback.first_asked_s, one.id) for key, one in found if one]

    async def viewer_rows(self, ids: Sequence[str]) -> dict[str, str]:
        """Rows are encoded one by one, since a long page takes many turns."""
        proxy, controller = self._proxy, self._proxy.controller
        views = (controller.view(time.monotonic(), one) for one in map(controller.find, ids) if one)
        return {
            view.id: json.dumps(shapes.viewer_json(proxy, view, self._metrics.policy_of[view.mode]))
            async for view in self.turns.over(views)
        }

    async def titles(self, listing: Listing) -> tuple[int, list[Json]]:
        library = self._proxy.library
        passed = (PassedSet(*key, verdict) for key, verdict in library.documents.passed.items())
        # Viewers whose URLs are signed for them alone each have a ladder.
        films = {one.title or one.identity: one for one in list(library.ladders.values())}
        sets: list[Ladder | PassedSet] = [*films.values(), *passed]
        total, page = await listing.select(
            self.turns, sets, shapes.mpd_of, lambda one, name: None, lambda one: one
        )
        return total, [shapes.title_json(self._proxy, one) async for _, one in self.turns.over(page)]
