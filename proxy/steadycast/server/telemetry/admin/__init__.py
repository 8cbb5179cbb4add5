"""The admin port: /healthz, /metrics, the status page, and the JSON behind it. Only `warm_api` writes.

May import `telemetry.metrics`, `app`, and all below it.
"""

from aiohttp import web

from steadycast.server.telemetry.admin.access import add_safety_headers, require_token
from steadycast.server.telemetry.admin.api import Api
from steadycast.server.telemetry.admin.overview import Overview
from steadycast.server.telemetry.admin.pages import page_routes
from steadycast.server.telemetry.metrics.exporter import Exporter


def make_admin_app(server: Overview) -> web.Application:
    exporter = Exporter(server, server.turns)

    async def health(request: web.Request) -> web.Response:
        return web.Response(
            status=503 if server.draining else 200, text="draining\n" if server.draining else "ok\n"
        )

    async def scrape(request: web.Request) -> web.Response:
        body, content_type = await exporter.scrape(request.headers.get("Accept", ""))
        return web.Response(body=body, headers={"Content-Type": content_type})

    app = web.Application(middlewares=[require_token(lambda: server.settings.admin_token, "/healthz")])
    app.on_response_prepare.append(add_safety_headers)
    app.router.add_get("/healthz", health)
    app.router.add_get("/metrics", scrape)
    app.router.add_routes(Api(server).routes())
    app.router.add_routes(page_routes())
    return app
