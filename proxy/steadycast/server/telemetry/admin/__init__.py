"""The admin port: /healthz, /metrics, the status page, and the JSON behind it. All of it only reads.

May import `telemetry.metrics`, `app`, and all below it.
"""

from aiohttp import web

from steadycast.server.app import Proxy
from steadycast.server.telemetry.admin.access import add_safety_headers, require_token
from steadycast.server.telemetry.admin.api import Api
from steadycast.server.telemetry.admin.pages import page_routes
from steadycast.server.telemetry.metrics import Metrics
from steadycast.server.telemetry.metrics.census import CensusTaker
from steadycast.server.telemetry.metrics.exporter import Exporter
from steadycast.server.telemetry.metrics.turns import Turns


def make_admin_app(proxy: Proxy, metrics: Metrics) -> web.Application:
    turns = Turns()
    taker = CensusTaker(proxy.controller, metrics.policy_of, turns)
    exporter = Exporter(proxy, metrics, taker, turns)

    async def health(request: web.Request) -> web.Response:
        return web.Response(
            status=503 if proxy.draining else 200, text="draining\n" if proxy.draining else "ok\n"
        )

    async def scrape(request: web.Request) -> web.Response:
        body, content_type = await exporter.scrape(request.headers.get("Accept", ""))
        return web.Response(body=body, headers={"Content-Type": content_type})

    app = web.Application(middlewares=[require_token(lambda: proxy.settings.admin_token, "/healthz")])
    app.on_response_prepare.append(add_safety_headers)
    app.router.add_get("/healthz", health)
    app.router.add_get("/metrics", scrape)
    app.router.add_routes(Api(proxy, metrics, taker, turns).routes())
    app.router.add_routes(page_routes())
    return app
