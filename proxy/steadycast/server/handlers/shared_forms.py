"""A rewritten manifest is made once, with stand-ins for what differs between its viewers."""

import asyncio
import secrets
from collections.abc import Callable, Hashable

from steadycast.formats.interface import Format
from steadycast.formats.showing import Route
from steadycast.server.origin.allowed import AllowedOrigins
from steadycast.server.viewers.tickets import NO_TICKET, path_to

# No origin can guess these, and put them in a manifest.
ROOT, TICKET, QUERY = f"http://{secrets.token_hex(12)}.invalid", secrets.token_hex(12), secrets.token_hex(12)
_FORMS = 16  # of one version of a manifest; caps are free text, so there could be any number


async def shared_form(
    forms: dict[Hashable, asyncio.Future[bytes | None]], key: Hashable, write: Callable[[], bytes | None]
) -> bytes | None:
    if key not in forms:
        if len(forms) >= _FORMS:
            forms.clear()
        forms[key] = asyncio.ensure_future(asyncio.to_thread(write))
    return await asyncio.shield(forms[key])


def filled_in(form: bytes, format: Format, root: str, ticket: str, query: str = "") -> bytes:
    for stand_in, value in ((ROOT, root), (TICKET, ticket), (QUERY, query)):
        form = form.replace(stand_in.encode(), format.escape(value))
    return form


def route_to(origins: AllowedOrigins, role: str, with_ticket: bool = True) -> Route:
    def route(url: str) -> str | None:
        place = origins.place(url)
        return place and ROOT + path_to(TICKET if with_ticket else NO_TICKET, role, place)

    return route
