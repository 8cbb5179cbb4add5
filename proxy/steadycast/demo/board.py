"""The demo's page, and the last two minutes of figures that it draws."""

import asyncio
import json
from collections import deque
from collections.abc import Awaitable, Callable, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

import aiohttp
from aiohttp import web

from steadycast.testbed.link import Link, Rate
from steadycast.testbed.proxy_process import Proxy
from steadycast.testbed.scripts import DASHJS_PUBLIC_URL, NoScriptError

_WINDOW_S = 120
_SAMPLE_S = 1.0
_MOST_VIEWERS = 24  # rows on the page; the status page lists them all
_FIELDS = ("id", "label", "quality", "quality_mean", "quality_std", "buffer_s", "bitrate_bps", "stall_s")
_FILES = {
    "/": ("index.html", "text/html"),
    "/demo.css": ("demo.css", "text/css"),
    "/demo.js": ("demo.js", "text/javascript"),
}


class Board:
    """Figures about viewers are the proxy's, so they cover any player that the user brings."""

    def __init__(self, proxy: Proxy, link: Link, rate: Rate) -> None:
        self._proxy, self._link, self._rate = proxy, link, rate
        self._samples: deque[dict[str, Any]] = deque(maxlen=round(_WINDOW_S / _SAMPLE_S))

    async def follow(self) -> None:
        """Samples until cancelled, or raises if the proxy has stopped."""
        while True:
            self._proxy.check_running()
            try:
                viewers = await self._viewers()
            except (aiohttp.ClientError, TimeoutError):
                viewers = []
            time_s = self._link.time_s
            self._samples.append({"time_s": time_s, "link_bps": self._rate(time_s), "viewers": viewers})
            await asyncio.sleep(_SAMPLE_S)

    async def _viewers(self) -> list[dict[str, Any]]:
        viewers = (await self._proxy.api("/api/viewers"))["viewers"]
        watching = [viewer for viewer in viewers if viewer["segments"] and not viewer["paused"]]
        return [{key: viewer[key] for key in _FIELDS} for viewer in watching[:_MOST_VIEWERS]]

    def app(self, setup: Mapping[str, object], dashjs: "asyncio.Task[Path]") -> web.Application:
        """`setup` tells the page where things are. `dashjs` may still be downloading."""

        async def samples(request: web.Request) -> web.Response:
            try:
                after_s = float(request.query.get("after_s", "-1"))
            except ValueError:
                raise web.HTTPBadRequest(text="after_s must be a number") from None
            after_s = after_s if after_s <= self._link.time_s else -1  # a page left open from another run
            return web.json_response([sample for sample in self._samples if sample["time_s"] > after_s])

        async def script(request: web.Request) -> web.StreamResponse:
            try:
                return web.FileResponse(await asyncio.shield(dashjs))
            except NoScriptError:
                raise web.HTTPFound(DASHJS_PUBLIC_URL) from None

        app = web.Application()
        for path, (name, kind) in _FILES.items():
            text = resources.files(__package__).joinpath("page", name).read_text("utf-8")
            app.router.add_get(path, _fixed(text, kind))
        app.router.add_get("/setup", _fixed(json.dumps({**setup, "window_s": _WINDOW_S}), "application/json"))
        app.router.add_get("/samples", samples)
        app.router.add_get("/dash.js", script)
        return app


def _fixed(text: str, kind: str) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handle(request: web.Request) -> web.Response:
        return web.Response(text=text, content_type=kind, headers={"Cache-Control": "no-cache"})

    return handle
