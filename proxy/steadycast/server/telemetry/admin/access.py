"""Who may read the admin port, and what a browser may do with its answers."""

import base64
import hmac
from collections.abc import Callable

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

_SAFETY = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
# Basic makes a browser ask for the token, and send it with all that the page fetches.
_CHALLENGE = {"WWW-Authenticate": 'Basic realm="Steadycast", charset="UTF-8"'}
_REFUSAL = (
    "this port needs its admin_token: send `Authorization: Bearer TOKEN`, "
    "or in a browser give it as the password, with any user name\n"
)


async def add_safety_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_SAFETY)


def require_token(token: Callable[[], str | None], open_path: str) -> Middleware:
    """`token` gives the one in force, if there is any."""

    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        offered = _offered(request.headers.get("Authorization", ""))
        expected = (token() or "").encode(errors="surrogateescape")
        if not expected or request.path == open_path or hmac.compare_digest(offered, expected):
            return await handler(request)
        return web.Response(status=401, text=_REFUSAL, headers=_CHALLENGE)

    return check


def _offered(authorization: str) -> bytes:
    scheme, _, value = authorization.partition(" ")
    if scheme.lower() == "bearer":
        return value.strip().encode(errors="surrogateescape")
    try:
        return base64.b64decode(value).partition(b":")[2] if scheme.lower() == "basic" else b""
    except ValueError:
        return b""
