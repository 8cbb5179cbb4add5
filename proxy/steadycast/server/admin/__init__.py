"""The admin port."""

from aiohttp import web

from steadycast.server.metrics import Metrics
from steadycast.server.proxy import Proxy


def make_admin_app(proxy: Proxy, metrics: Metrics) -> web.Application:
    async def health(request: web.Request) -> web.Response:
        return web.Response(
            status=503 if proxy.draining else 200, text="draining\n" if proxy.draining else "ok\n"
        )

    app = web.Application()
    app.router.add_get("/healthz", health)
    return app
