"""What a rewritten manifest says of the proxy itself: its URL, and the viewer's ticket."""

import re

from steadycast.address import Address
from steadycast.server.http.responder import Responder
from steadycast.server.origin.allowed import AllowedOrigins
from steadycast.server.settings import Settings
from steadycast.server.titles.shelf import Shelf
from steadycast.server.viewers.short_tickets import TICKET_CHARACTERS, write_ticket
from steadycast.server.viewers.tickets import Ticket

_HOST = re.compile(r"(?:[A-Za-z0-9._-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(?::[0-9]{1,5})?")


class OwnUrls:
    def __init__(self, settings: Settings, origins: AllowedOrigins, shelf: Shelf) -> None:
        self._settings = settings
        self._origins = origins
        self._shelf = shelf

    def root(self, responder: Responder) -> str:
        """It goes to this player alone, so a false Host misleads nobody else."""
        if self._settings.public_url:
            return self._settings.public_url
        host = responder.headers.get("Host", "")
        if not _HOST.fullmatch(host):
            own = responder.connection.transport and responder.connection.transport.get_extra_info("sockname")
            host = str(Address(*own[:2])) if own else self._settings.listen
        forwarded = responder.headers.get("X-Forwarded-Proto", "").partition(",")[0].strip().lower()
        return f"{forwarded if forwarded in ('http', 'https') else responder.asker.scheme}://{host}"

    async def ticket_text(self, ticket: Ticket, root: str) -> str:
        """A proxy's name that is longer than an origin's leaves less room."""
        longest = max(len(root), len(self._settings.fallback_url or ""))
        longer_by = max(longest - min(map(len, self._origins.urls)), 0)
        return await write_ticket(ticket, TICKET_CHARACTERS - longer_by, self._shelf)
