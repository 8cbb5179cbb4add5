"""The JSON API. docs/reference/admin-api.md describes it."""

import json
import time
from collections.abc import Iterable

from aiohttp import web

from steadycast import __version__
from steadycast.server.telemetry.admin import shapes
from steadycast.server.telemetry.admin.listing import Listing, refusal
from steadycast.server.telemetry.admin.overview import Overview
from steadycast.server.telemetry.admin.shapes import Json
from steadycast.server.telemetry.metrics.census import FIGURES, Crowd, GroupCensus

_GROUP_SORTS = ("viewers", "price", "link_use", *FIGURES)


class Api:
    def __init__(self, server: Overview) -> None:
        self._server = server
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
        server = self._server
        census, readings = await server.census(), await server.readings()
        policies = {
            policy: shapes.policy_json(census.policies[policy], counts)
            for policy, counts in readings.totals.by_policy.items()
        }
        return web.json_response(
            {
                "version": __version__,
                "origin": server.settings.origin,
                "policy": server.settings.control.policy,
                "uptime_s": time.monotonic() - self._started_s,
                "draining": server.draining,
                "workers": readings.levels.workers,
                "policies": policies,
                "grouping": {
                    "by": server.settings.groups.by,
                    "found_groups": census.found_groups,
                    "viewers": census.bases,
                    "changes": readings.totals.regroupings,
                },
                "reloads": shapes.reloads_json(server.reloads),
                "hop": shapes.hop_json(server.hop),
                "totals": shapes.totals_json(readings.totals),
            }
        )

    async def _groups(self, request: web.Request) -> web.Response:
        listing, census = Listing.read(request.query, _GROUP_SORTS), await self._server.census()
        total, page = await listing.select(
            self._server.turns,
            census.groups.values(),
            lambda one: one.name,
            _group_figure,
            lambda one: one.name,
        )
        rows = (shapes.group_json(census.groups[name]) for _, name in page)
        return await self._list({"total": total}, "groups", rows)

    async def _group(self, request: web.Request) -> web.Response:
        return await self._list_viewers(Listing.read(request.query, FIGURES), request.match_info["name"])

    async def _viewers(self, request: web.Request) -> web.Response:
        listing = Listing.read(request.query, FIGURES, also=["group"])
        return await self._list_viewers(listing, request.query.get("group"))

    async def _list_viewers(self, listing: Listing, group_name: str | None) -> web.Response:
        head = {}
        if group_name is not None:
            if (group := (await self._server.census()).groups.get(group_name)) is None:
                raise refusal(web.HTTPNotFound, f"no group named {group_name!r} has a viewer")
            head = {"group": shapes.group_json(group)}
        total, rows = await self._server.viewers(listing, group_name)
        return _with_rows({**head, "total": total}, "viewers", rows)

    async def _titles(self, request: web.Request) -> web.Response:
        total, rows = await self._server.titles(Listing.read(request.query, ()))
        return await self._list({"total": total}, "titles", rows)

    async def _list(self, head: Json, name: str, rows: Iterable[Json]) -> web.Response:
        """Rows are encoded one by one, since a long page takes many turns."""
        return _with_rows(head, name, [json.dumps(row) async for row in self._server.turns.over(rows)])


def _with_rows(head: Json, name: str, encoded: Iterable[str]) -> web.Response:
    return web.json_response(text=f'{json.dumps(head)[:-1]}, "{name}": [{", ".join(encoded)}]}}')


def _group_figure(group: GroupCensus, name: str) -> float | None:
    if name in FIGURES and not group.crowd.watching:
        return None
    return float(getattr(group.crowd if name in Crowd._fields else group, name))
