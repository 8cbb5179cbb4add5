"""Which headers cross the proxy in each direction, and what it adds."""

import re
import weakref
from collections.abc import Iterable
from functools import lru_cache
from typing import Literal

from multidict import CIMultiDict, CIMultiDictProxy

from steadycast.server.http.credentials import USUALLY_HARMLESS, Harmless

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
# How the names begin by which one proxy tells the next who is asking. A player's own are not passed on.
_FORWARDING = (
    "forwarded", "x-forwarded-", "x-real-ip", "true-client-ip", "x-client-ip", "client-ip", "x-scheme",
    "x-cluster-client-ip", "cf-connecting-ip", "fastly-client-ip", "x-azure-clientip", "x-azure-socketip",
    "x-envoy-external-address", "x-original-forwarded-for", "cloudfront-forwarded-proto",
)  # fmt: skip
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
    "pragma",
    "surrogate-control",
    "edge-control",
    "cdn-cache-control",
    "cloudflare-cdn-cache-control",
    "akamai-cache-control",
    "x-accel-expires",
    "x-goog-hash",
    "x-goog-stored-content-length",
    "x-goog-stored-content-encoding",
    "x-ms-blob-content-md5",
    *(f"x-amz-checksum-{kind}" for kind in ("crc32", "crc32c", "crc64nvme", "sha1", "sha256")),
    "steadycast-representation",
    "steadycast-treatment",
]
_RELOAD = re.compile(r"no-cache|no-store|max-age=0\b")
VIA = "1.1 steadycast"


def _connection_options(headers: Headers) -> set[str]:
    return {name.strip().lower() for value in headers.getall("Connection", ()) for name in value.split(",")}


@lru_cache(maxsize=256)  # each kind of player sends the same few names every time
def _kind_of(name: str) -> Literal["cmcd", "dropped", "forwarded"]:
    name = name.lower()
    if name in _NOT_FORWARDED:
        return "cmcd" if name.startswith("cmcd-") else "dropped"
    return "forwarded"


class Asker:
    """On whose behalf an origin is asked."""

    __slots__ = (
        "address", "cache_result", "cmcd", "confidential", "credentials", "harmless", "has_credentials",
        "headers", "own", "range", "reloads", "saves_data", "scheme", "trusted", "user_agent",
    )  # fmt: skip

    def __init__(
        self,
        headers: Headers,
        address: str = "",
        scheme: str = "http",
        trusted: bool = False,
        harmless: Harmless = USUALLY_HARMLESS,
    ):
        self.headers = headers
        self.address = address  # of the previous hop
        self.scheme = scheme
        self.trusted = trusted  # whether that hop's forwarding headers are believed
        # Read once, since one asker serves a whole run of requests.
        kinds = set(map(_kind_of, headers))
        self.harmless = harmless
        names = {
            name.lower() for name in headers if not harmless.header(name) and _kind_of(name) == "forwarded"
        }
        if "cookie" in names and harmless.cookies(headers.getall("Cookie")):
            names.remove("cookie")
        self.credentials = tuple(sorted(names))  # the headers that may be one
        self.has_credentials = bool(names)
        self.confidential = False  # nothing that is fetched for it may be shared, whatever the origin says
        # The latest shared response that was fetched for it, and the lines of that which others do not get.
        self.own: tuple[weakref.ref[object], str] | None = None
        self.cache_result = ""  # of its latest look-up that was counted
        self.cmcd = ""  # from the headers of the run's latest request
        if "cmcd" in kinds:
            self.cmcd = ",".join([value for name, value in headers.items() if _kind_of(name) == "cmcd"])
        self.range = headers.get("Range", "")
        self.user_agent = headers.get("User-Agent", "")
        self.saves_data = headers.get("Save-Data", "").partition(";")[0].strip().lower() == "on"
        self.reloads = "Cache-Control" in headers and bool(_RELOAD.search(headers["Cache-Control"]))

    def own_lines(self, answer: object) -> str:
        return self.own[1] if self.own and self.own[0]() is answer else ""

    def outgoing(self, with_credentials: bool) -> CIMultiDict[str]:
        dropped = _NOT_FORWARDED | _connection_options(self.headers)
        out: CIMultiDict[str] = CIMultiDict()
        for name, value in self.headers.items():
            lower = name.lower()
            if lower in dropped or (not self.trusted and lower.startswith(_FORWARDING)):
                continue
            if with_credentials or (not self.confidential and USUALLY_HARMLESS.header(lower)):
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


def parsed(header_lines: Iterable[str]) -> Headers:
    """From `Name: value` lines that the operator gave, for the proxy's own requests."""
    headers = CIMultiDict(
        (name, value.strip()) for name, _, value in (one.partition(":") for one in header_lines)
    )
    headers.setdefault("User-Agent", "steadycast")
    return CIMultiDictProxy(headers)


def operator(headers: Headers) -> Asker:
    asker = Asker(headers)
    asker.confidential = asker.has_credentials = True
    return asker


def _append(headers: CIMultiDict[str], name: str, value: str) -> None:
    headers[name] = ", ".join([*headers.getall(name, ()), value])


def lines(headers: Iterable[tuple[str, str]]) -> str:
    return "".join(f"{name}: {value}\r\n" for name, value in headers)


def returned(headers: Headers, without: Iterable[str] = (), via: bool = True) -> str:
    """An origin's headers as lines for a player, less its CORS headers, cookies, and those named."""
    dropped = _NOT_RETURNED | _connection_options(headers) | {"set-cookie", *without}
    kept = (item for item in headers.items() if item[0].lower() not in dropped)
    passed = lines(item for item in kept if not item[0].lower().startswith("access-control-"))
    return f"{passed}Via: {VIA}\r\n" if via else passed
