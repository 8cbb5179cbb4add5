"""/api/warm: has titles measured before their release. docs/how-to/warm.md describes it."""

import asyncio
import time

from aiohttp import web

from steadycast.errors import SteadycastError
from steadycast.server.app import Proxy
from steadycast.server.telemetry.admin.listing import refusal
from steadycast.server.telemetry.admin.shapes import Json
from steadycast.server.titles.warming import TooManyError, Warmer, Warming

_FIRST_NEWS_S = 3.0  # an answer waits this long for the manifest, so that a mistake shows at once
_LONGEST_URL = 8192


def add_warming(app: web.Application, proxy: Proxy) -> None:
    warmer = Warmer(proxy.library, proxy.upstream, proxy.catalog)

    async def start(request: web.Request) -> web.Response:
        try:
            warming = warmer.start(await _manifest_in(request))
        except SteadycastError as error:
            kind = web.HTTPTooManyRequests if isinstance(error, TooManyError) else web.HTTPBadRequest
            raise refusal(kind, str(error)) from None
        until_s = time.monotonic() + _FIRST_NEWS_S
        while warming.state == "waiting" and time.monotonic() < until_s:
            await asyncio.sleep(0.02)
        return web.json_response(_as_json(warming), status=202)

    async def every(request: web.Request) -> web.Response:
        return web.json_response({"warmings": [_as_json(one) for one in warmer.warmings.values()]})

    async def one(request: web.Request) -> web.Response:
        if (warming := warmer.warmings.get(int(request.match_info["id"]))) is None:
            raise refusal(web.HTTPNotFound, "no warming has that id; after a restart, ask for it again")
        return web.json_response(_as_json(warming))

    async def close(app: web.Application) -> None:
        await warmer.close()

    app.router.add_post("/api/warm", start)
    app.router.add_get("/api/warm", every)
    app.router.add_get("/api/warm/{id:[0-9]{1,18}}", one)
    app.on_cleanup.append(close)


async def _manifest_in(request: web.Request) -> str:
    # A browser names the page in every POST. None of ours posts, so it is another site's.
    if "Origin" in request.headers:
        raise refusal(web.HTTPForbidden, "a web page may not warm a title")
    if request.content_type != "application/json":
        raise refusal(web.HTTPUnsupportedMediaType, "send Content-Type: application/json")
    try:
        body = await request.json()
    except (ValueError, LookupError, RecursionError):
        body = None
    manifest = body.get("manifest") if isinstance(body, dict) else None
    if not (isinstance(manifest, str) and manifest.isprintable() and len(manifest) <= _LONGEST_URL):
        raise refusal(web.HTTPBadRequest, 'the body must be {"manifest": "PATH or URL"}')
    return manifest


def _as_json(warming: Warming) -> Json:
    return {
        "id": warming.id,
        "manifest": warming.manifest,
        "state": warming.state,
        "error": warming.error or None,
        "sets": [
            {"set": key, "segments": one.segments, "measured": one.measured, "reason": one.obstacle or None}
            for key, one in warming.sets.items()
        ],
    }
