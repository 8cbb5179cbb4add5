"""Where a server of several workers has its say in which of them answers a viewer."""

from typing import Protocol

from steadycast.server.http.responder import Responder
from steadycast.server.viewers.sessions import Session, Sessions
from steadycast.server.viewers.tickets import MediaPath, Ticket


class PassedOnError(ConnectionError):
    """Another worker has the connection, and will answer the request."""


class Seating(Protocol):
    """Each method that is given a responder may raise PassedOnError."""

    @property
    def name(self) -> str:
        """Tells this worker's files from the others'."""

    @property
    def sessions(self) -> Sessions: ...

    def newcomer(self, responder: Responder, address: str) -> None:
        """A request has no ticket, and nothing has been fetched for it."""

    def expect_refreshes(self, responder: Responder, address: str) -> None:
        """It is for a live manifest, for which the same player may ask again without a ticket."""

    def viewer_id(self, address: str) -> str:
        """For a new ticket."""

    def unknown(
        self, responder: Responder, text: str, ticket: Ticket, address: str, path: MediaPath
    ) -> Session | None:
        """A ticket is not in `sessions.by_ticket`. None if a session is to be opened for it."""
