"""Serves the demo's page."""

import asyncio
import contextlib
import json
from collections.abc import Awaitable, Callable, Mapping
from importlib import resources
from pathlib import Path

import aiohttp
from aiohttp import web

from steadycast.demo.board import WINDOW_S, Board
from steadycast.testbed.scripts import DASHJS_PUBLIC_URL, NoScriptError

_FILES = {
    "/": ("index.html", "text/html"),
    "/demo.css": ("demo.css", "text/css"),
    "/demo.js": ("demo.js", "text/javascript"),
    "/players.js": ("players.js", "text/javascript"),
}


def page_app(
    board: Board, setup: Mapping[str, object], dashjs: "asyncio.Task[Path]", direct: aiohttp.ClientSession
) -> web.Application:
    """`setup` tells the page where things are. `dashjs` may still be downloading.

    `direct` leads to the origin, across the link that has no proxy. The page's own player on that side
    takes it through `/without/`, so that a container has no further port to publish.
    """

    async def samples(request: web.Request) -> web.Response:
        try:
            return web.json_response(board.since(float(request.query.get("after_s", "-1"))))
        except ValueError:
            raise web.HTTPBadRequest(text="after_s must be a number") from None

    async def script(request: web.Request) -> web.StreamResponse:
        try:
            return web.FileResponse(await asyncio.shield(dashjs))
        except NoScriptError:
            raise web.HTTPFound(DASHJS_PUBLIC_URL) from None

    async def without(request: web.Request) -> web.StreamResponse:
        async with direct.get("/{title}/{name}".format_map(request.match_info)) as answer:
            # What the browser kept would not cross the link, and the proxy's segments are never kept.
            response = web.StreamResponse(status=answer.status, headers={"Cache-Control": "no-store"})
            response.content_type, response.content_length = answer.content_type, answer.content_length
            with contextlib.suppress(ConnectionError):  # the player abandoned it
                await response.prepare(request)
                async for chunk in answer.content.iter_any():
                    await response.write(chunk)
            return response

    app = web.Application()
    for path, (name, kind) in _FILES.items():
        text = resources.files(__package__).joinpath("page", name).read_text("utf-8")
        app.router.add_get(path, _fixed(text, kind))
    app.router.add_get("/setup", _fixed(json.dumps({**setup, "window_s": WINDOW_S}), "application/json"))
    app.router.add_get("/samples", samples)
    app.router.add_get("/dash.js", script)
    app.router.add_get(r"/without/{title:[\w-]+}/{name:[\w.-]+}", without, allow_head=False)
    return app


def _fixed(text: str, kind: str) -> Callable[[web.Request], Awaitable[web.Response]]:
    async def handle(request: web.Request) -> web.Response:
        return web.Response(text=text, content_type=kind, headers={"Cache-Control": "no-cache"})

    return handle
