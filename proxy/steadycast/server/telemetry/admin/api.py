"""The JSON API. docs/reference/admin-api.md describes it."""

import json
import time
from collections.abc import Iterable

from aiohttp import web

from steadycast import __version__
from steadycast.control import ViewerView
from steadycast.server.app import Proxy
from steadycast.server.telemetry.admin import shapes
from steadycast.server.telemetry.admin.listing import Listing, refusal
from steadycast.server.telemetry.admin.shapes import Json, PassedSet
from steadycast.server.telemetry.metrics import Metrics
from steadycast.server.telemetry.metrics.census import FIGURES, CensusTaker, Crowd, GroupCensus, is_watching
from steadycast.server.telemetry.metrics.turns import Turns
from steadycast.server.titles.ladder import Ladder

_GROUP_SORTS = ("viewers", "price", "link_use", *FIGURES)


class Api:
    def __init__(self, proxy: Proxy, metrics: Metrics, taker: CensusTaker, turns: Turns) -> None:
        self._proxy = proxy
        self._metrics = metrics
        self._taker = taker
        self._turns = turns
        self._started_s = time.monotonic()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/status", self._status),
            web.get("/api/groups", self._groups),
            web.get(r"/api/groups/{name:[\s\S]+}", self._group),
            web.get("/api/viewers", self._viewers),
            web.get("/api/titles", self._titles),
        ]

    async def _status(self, request: web.Request) -> web.Response:
        proxy, census = self._proxy, await self._taker.census()
        policies = {
            policy: shapes.policy_json(census.policies[policy], counts)
            for policy, counts in self._metrics.by_policy.items()
        }
        return web.json_response(
            {
                "version": __version__,
                "origin": proxy.settings.origin,
                "policy": proxy.settings.control.policy,
                "uptime_s": time.monotonic() - self._started_s,
                "draining": proxy.draining,
                "policies": policies,
                "grouping": {
                    "by": proxy.settings.groups.by,
                    "found_groups": census.found_groups,
                    "viewers": census.bases,
                    "changes": proxy.controller.regroupings(),
                },
                "reloads": shapes.reloads_json(proxy.tally.reloads),
                "hop": shapes.hop_json(proxy.hops.found),
                "totals": shapes.totals_json(proxy),
            }
        )

    async def _groups(self, request: web.Request) -> web.Response:
        listing, census = Listing.read(request.query, _GROUP_SORTS), await self._taker.census()
        total, names = await listing.select(
            self._turns, census.groups.values(), lambda one: one.name, _group_figure, lambda one: one.name
        )
        rows = (shapes.group_json(census.groups[name]) for name in names)
        return await self._list({"total": total}, "groups", rows)

    async def _group(self, request: web.Request) -> web.Response:
        return await self._list_viewers(Listing.read(request.query, FIGURES), request.match_info["name"])

    async def _viewers(self, request: web.Request) -> web.Response:
        listing = Listing.read(request.query, FIGURES, also=["group"])
        return await self._list_viewers(listing, request.query.get("group"))

    async def _list_viewers(self, listing: Listing, group_name: str | None) -> web.Response:
        proxy, controller, head = self._proxy, self._proxy.controller, {}
        if group_name is not None:
            if (group := (await self._taker.census()).groups.get(group_name)) is None:
                raise refusal(web.HTTPNotFound, f"no group named {group_name!r} has a viewer")
            head = {"group": shapes.group_json(group)}
        total, ids = await listing.select(
            self._turns,
            controller.viewers(time.monotonic(), group_name),
            lambda viewer: f"{viewer.id}\n{shapes.label_of(proxy, viewer.id)}",
            _viewer_figure,
            lambda viewer: viewer.id,
        )
        views = (controller.view(time.monotonic(), one) for one in map(controller.find, ids) if one)
        rows = (shapes.viewer_json(proxy, view, self._metrics.policy_of[view.mode]) for view in views)
        return await self._list({**head, "total": total}, "viewers", rows)

    async def _titles(self, request: web.Request) -> web.Response:
        library = self._proxy.library
        passed = (PassedSet(*key, verdict) for key, verdict in library.documents.passed.items())
        # Viewers whose URLs are signed for them alone each have a ladder.
        films = {one.title or one.identity: one for one in list(library.ladders.values())}
        sets: list[Ladder | PassedSet] = [*films.values(), *passed]
        total, page = await Listing.read(request.query, ()).select(
            self._turns, sets, shapes.mpd_of, lambda one, name: None, lambda one: one
        )
        rows = (shapes.title_json(self._proxy, one) for one in page)
        return await self._list({"total": total}, "titles", rows)

    async def _list(self, head: Json, name: str, rows: Iterable[Json]) -> web.Response:
        """`head` with one more member. Rows are encoded one by one, since a long page takes many turns."""
        encoded = [json.dumps(row) async for row in self._turns.over(rows)]
        return web.json_response(text=f'{json.dumps(head)[:-1]}, "{name}": [{", ".join(encoded)}]}}')


def _group_figure(group: GroupCensus, name: str) -> float | None:
    if name in FIGURES and not group.crowd.watching:
        return None
    return float(getattr(group.crowd if name in Crowd._fields else group, name))


def _viewer_figure(viewer: ViewerView, name: str) -> float | None:
    return float(getattr(viewer, name)) if is_watching(viewer) else None
