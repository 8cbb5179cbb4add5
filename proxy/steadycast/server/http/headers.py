"""Which headers cross the proxy in each direction, and what it adds."""

import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal

from multidict import CIMultiDict, CIMultiDictProxy

from steadycast.server.http.credentials import may_be_credential

Headers = CIMultiDictProxy[str]

_HOP_BY_HOP = frozenset(
    [
        "connection",
        "keep-alive",
        "proxy-authenticate",
        "proxy-authorization",
        "proxy-connection",
        "te",
        "trailer",
        "transfer-encoding",
        "upgrade",
    ]
)
# The upstream client decides these for itself.
_NOT_FORWARDED = _HOP_BY_HOP | frozenset(
    [
        "host",
        "content-length",
        "expect",
        "accept-encoding",
        "range",
        "if-range",
        "if-match",
        "if-none-match",
        "if-modified-since",
        "if-unmodified-since",
        "cmcd-request",
        "cmcd-object",
        "cmcd-status",
        "cmcd-session",
    ]
)
_FORWARDING = ("forwarded", "x-forwarded-", "x-real-ip")
_NOT_RETURNED = _HOP_BY_HOP | frozenset(("content-length", "date", "age", "alt-svc", "location"))
# These describe the origin's bytes, and so not a body that the proxy has rewritten.
OF_THE_BODY = [
    "etag",
    "last-modified",
    "expires",
    "cache-control",
    "content-type",
    "content-encoding",
    "content-range",
    "content-location",
    "content-md5",
    "digest",
    "content-digest",
    "repr-digest",
    "accept-ranges",
    "vary",
]
_RELOAD = re.compile(r"no-cache|no-store|max-age=0\b")
_COOKIE_SCOPE = re.compile(r";\s*(domain|path)\s*=[^;]*", re.IGNORECASE)
VIA = "1.1 steadycast"


def _connection_options(headers: Headers) -> set[str]:
    return {name.strip().lower() for value in headers.getall("Connection", ()) for name in value.split(",")}


@lru_cache(maxsize=256)  # each kind of player sends the same few names every time
def _kind_of(name: str) -> Literal["cmcd", "harmless", "credential"]:
    name = name.lower()
    if name in _NOT_FORWARDED:
        return "cmcd" if name.startswith("cmcd-") else "harmless"
    return "credential" if may_be_credential(name) else "harmless"


class Asker:
    """On whose behalf an origin is asked."""

    __slots__ = (
        "address", "cmcd", "has_credentials", "headers", "range", "reloads", "scheme", "trusted",
        "user_agent",
    )  # fmt: skip

    def __init__(self, headers: Headers, address: str = "", scheme: str = "http", trusted: bool = False):
        self.headers = headers
        self.address = address  # of the previous hop
        self.scheme = scheme
        self.trusted = trusted  # whether that hop's forwarding headers are believed
        # Read once, since one asker serves a whole run of requests.
        kinds = set(map(_kind_of, headers))
        self.has_credentials = "credential" in kinds
        self.cmcd = ""  # from the headers of the run's latest request
        if "cmcd" in kinds:
            self.cmcd = ",".join([value for name, value in headers.items() if _kind_of(name) == "cmcd"])
        self.range = headers.get("Range", "")
        self.user_agent = headers.get("User-Agent", "")
        self.reloads = "Cache-Control" in headers and bool(_RELOAD.search(headers["Cache-Control"]))

    def outgoing(self, with_credentials: bool) -> CIMultiDict[str]:
        dropped = _NOT_FORWARDED | _connection_options(self.headers)
        out: CIMultiDict[str] = CIMultiDict()
        for name, value in self.headers.items():
            lower = name.lower()
            if lower in dropped or (not self.trusted and lower.startswith(_FORWARDING)):
                continue
            if with_credentials or not may_be_credential(lower):
                out.add(name, value)
        _append(out, "Via", VIA)
        if self.address:
            node = f'"[{self.address}]"' if ":" in self.address else self.address
            _append(out, "X-Forwarded-For", self.address)
            _append(out, "Forwarded", f"for={node};proto={self.scheme}")
            out.setdefault("X-Forwarded-Proto", self.scheme)
        return out


def nobody() -> Asker:
    """For requests that the proxy makes of its own accord."""
    return Asker(CIMultiDictProxy(CIMultiDict({"User-Agent": "steadycast"})))


def _append(headers: CIMultiDict[str], name: str, value: str) -> None:
    headers[name] = ", ".join([*headers.getall(name, ()), value])


def lines(headers: Iterable[tuple[str, str]]) -> str:
    return "".join(f"{name}: {value}\r\n" for name, value in headers)


def returned(headers: Headers, without: Iterable[str] = ()) -> str:
    """An origin's headers as lines for a player, less its CORS headers, cookies, and those named."""
    dropped = _NOT_RETURNED | _connection_options(headers) | {"set-cookie", *without}
    kept = (item for item in headers.items() if item[0].lower() not in dropped)
    return (
        lines(item for item in kept if not item[0].lower().startswith("access-control-")) + f"Via: {VIA}\r\n"
    )


def cookies(headers: Headers) -> str:
    """Set-Cookie lines for all of the proxy's host: the origin's host and paths are not the player's."""
    values = headers.getall("Set-Cookie", ())
    return lines(("Set-Cookie", _COOKIE_SCOPE.sub("", value) + "; Path=/") for value in values)
