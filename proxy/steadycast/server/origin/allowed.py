"""The configured origins: the only places that the proxy ever connects to."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from steadycast.formats.urls import sendable, split
from steadycast.server.http.refusal import NOT_OURS, RefusedError

_DEFAULT_PORTS = {"http:": ":80", "https:": ":443"}
# What some server would take for a step up out of a folder.
_CLIMBS = re.compile(r"(?:/|\\|%2f|%5c)(?:\.|%2e){2}(?:$|/|\\|;|%2f|%5c|%3b)", re.IGNORECASE)


class Place(NamedTuple):
    """A URL below a configured origin."""

    origin: int  # 0 is `--origin`
    target: str  # the path and query that follow the origin's own path


def _server(scheme: str, authority: str) -> str:
    scheme = scheme.lower()
    return scheme + authority.lower().removesuffix(_DEFAULT_PORTS.get(scheme, ""))


class AllowedOrigins:
    def __init__(self, urls: Sequence[str]) -> None:
        """Each URL is a server or a folder, with no slash at its end."""
        parts = [split(url) for url in urls]
        self._parts = [(_server(scheme, authority), path) for scheme, authority, path, _ in parts]
        self.urls = [server + path for server, path in self._parts]

    def url(self, place: Place) -> str:
        return self.urls[place.origin] + place.target

    def numbered(self, number: str, target: str) -> Place:
        """The place that a player's URL names. Raises RefusedError."""
        if not (number.isascii() and number.isdigit() and len(number) < 5 and int(number) < len(self.urls)):
            raise RefusedError(404, NOT_OURS)
        place = Place(int(number), target)
        if not self.reachable(self.url(place)):
            raise RefusedError(400, "the path leads out of the origin's folder")
        return place

    def place(self, url: str) -> Place | None:
        """None if the URL is not below a configured origin."""
        scheme, authority, path, query = split(url)
        server, path = _server(scheme, authority), path or "/"
        for origin, (its_server, folder) in enumerate(self._parts):
            if server != its_server:
                continue
            if not folder:
                return Place(origin, path + query)
            if (escaped := sendable(path)).startswith(folder + "/") and not _CLIMBS.search(escaped):
                return Place(origin, escaped[len(folder) :] + query)
        return None

    def reachable(self, url: str) -> bool:
        return self.place(url) is not None

    def takes_credentials(self, place: Place) -> bool:
        """Players see one host, so their cookies can be meant for one server only: the first."""
        return self._parts[place.origin][0] == self._parts[0][0]
