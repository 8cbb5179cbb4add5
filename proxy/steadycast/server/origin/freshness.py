"""Whether a response may be shared between viewers, and for how long (RFC 9111, on the careful side)."""

from email.utils import parsedate_to_datetime
from typing import NamedTuple

from multidict import CIMultiDict, CIMultiDictProxy

from steadycast.formats.urls import without_query
from steadycast.server.http.headers import Headers

_MEDIA_TYPES = ("video/", "audio/", "application/mp4")
_MEDIA_SUFFIXES = (".mp4", ".m4s", ".m4v", ".m4a", ".cmfv", ".cmfa", ".webm", ".ts")
# A 304 cannot change what the stored bytes are.
_OF_STORED_BYTES = ("content-length", "content-range", "content-encoding", "transfer-encoding")


class Freshness(NamedTuple):
    shareable: bool = False
    public: bool = False  # it holds for viewers with credentials too
    age_s: float = 0.0
    lifetime_s: float = 0.0
    varies_by: tuple[str, ...] = ()
    signed: bool = False  # its URL holds a token, which may expire at any time
    credentialed: bool = False  # it was fetched with credentials, and is shared only because it is public


def is_media_name(url: str) -> bool:
    return without_query(url).endswith(_MEDIA_SUFFIXES)


def judge(
    url: str, status: int, headers: Headers, with_credentials: bool, default_ttl_s: float, now_unix_s: float
) -> Freshness:
    """Only media is fresh by default: an MPD may be live, and a clock's answer is never good twice."""
    directives = {
        name.strip().lower(): value.strip(' "')
        for line in headers.getall("Cache-Control", ())
        for name, _, value in (directive.partition("=") for directive in line.split(","))
    }
    varies_by = {name.strip().lower() for line in headers.getall("Vary", ()) for name in line.split(",")}
    public = "public" in directives or "s-maxage" in directives
    if status not in (200, 206, 404) or "no-store" in directives:
        return Freshness()
    if status == 404 or "no-cache" in directives or headers.get("Pragma") == "no-cache":
        lifetime_s = 0.0
    elif (max_age := directives.get("s-maxage", directives.get("max-age"))) is not None:
        lifetime_s = _seconds(max_age)
    elif "Expires" in headers:
        lifetime_s = _unix_s(headers["Expires"]) - (_unix_s(headers.get("Date", "")) or now_unix_s)
    else:
        by_type = headers.get("Content-Type", "").lower().startswith(_MEDIA_TYPES)
        lifetime_s = default_ttl_s if by_type or is_media_name(url) else 0.0
    age_s = _seconds(headers.get("Age", ""))
    if (
        "private" in directives
        or "Set-Cookie" in headers
        or "*" in varies_by
        or (with_credentials and not public)
    ):
        return Freshness(age_s=age_s, lifetime_s=lifetime_s)  # for what is learnt from it
    names = tuple(sorted(varies_by - {"", "accept-encoding"}))  # the encoding is part of every cache key
    return Freshness(True, public, age_s, lifetime_s, names)


def updated(stored: Headers, news: Headers) -> Headers:
    """The stored headers after a 304 (RFC 9111 section 3.2)."""
    merged = CIMultiDict(stored)
    merged.popall("Age", None)
    merged.update([item for item in news.items() if item[0].lower() not in _OF_STORED_BYTES])
    return CIMultiDictProxy(merged)


def _seconds(text: str) -> float:
    return float(text[:12]) if text.isascii() and text.isdigit() else 0.0


def _unix_s(date: str) -> float:
    try:
        return parsedate_to_datetime(date).timestamp()
    except (ValueError, OverflowError):
        return 0.0
