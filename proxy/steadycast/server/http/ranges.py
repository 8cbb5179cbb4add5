"""Range and conditional requests (RFC 9110 sections 13 and 14), answered from a whole response."""

import re
from email.utils import mktime_tz, parsedate_tz

from steadycast.server.http.headers import Headers

_SINGLE = re.compile(r"bytes=\s*([0-9]{0,19})-([0-9]{0,19})\s*")
_INSIDE = re.compile(r"\s*bytes\s*=(?!\s*0+\s*-)", re.IGNORECASE)
_TAG = re.compile(r'(W/)?("[^"]*")')
WHOLE = "bytes=0-"  # how ffmpeg asks for everything


class UnsatisfiableError(Exception):
    def __init__(self, length: int) -> None:
        super().__init__(f"the range lies outside the {length} bytes that there are")
        self.lines = f"Content-Range: bytes */{length}\r\n"


class LostError(Exception):
    """A part was asked for of bytes that cannot be had again.

    Its 416 states no length: Media3 takes one that equals its offset for the end of the file.
    """

    def __init__(self, why: str) -> None:
        super().__init__(f"the download cannot be resumed, since {why}; ask for the whole again")


def starts_inside(header: str) -> bool:
    """Whether the answer would be joined to bytes that come from another."""
    return bool(_INSIDE.match(header))


def first_byte(header: str) -> int:
    match = _SINGLE.fullmatch(header)
    return int(match[1] or 0) if match else 0


def select(header: str, length: int) -> tuple[int, int] | None:
    """The first and last byte asked for. None where the whole is the answer: several ranges, or nonsense."""
    if not (match := _SINGLE.fullmatch(header)) or not (match[1] or match[2]):
        return None
    if not match[1]:
        first, last = max(length - int(match[2]), 0), length - 1
    else:
        first, last = int(match[1]), int(match[2] or 2**63)
        if last < first:
            return None
    if first >= length:
        raise UnsatisfiableError(length)
    return first, min(last, length - 1)


def content_range(first: int, last: int, length: int) -> str:
    return f"Content-Range: bytes {first}-{last}/{length}\r\n"


def range_applies(request: Headers, response: Headers) -> bool:
    condition = request.get("If-Range")
    if condition is None:
        return True
    return not condition.startswith("W/") and condition in (
        response.get("ETag"),
        response.get("Last-Modified"),
    )


def precondition_status(request: Headers, response: Headers) -> int | None:
    """304 or 412 if a condition rules the body out."""
    tag, modified = response.get("ETag", ""), response.get("Last-Modified", "")
    if (wanted := request.get("If-Match")) is not None:
        if wanted != "*" and tag not in [name for weak, name in _TAG.findall(wanted) if not weak]:
            return 412
    elif (since := request.get("If-Unmodified-Since")) and _later(modified, since):
        return 412
    if (known := request.get("If-None-Match")) is not None:
        return (
            304
            if known == "*" or tag.removeprefix("W/") in [name for _, name in _TAG.findall(known)]
            else None
        )
    since = request.get("If-Modified-Since")
    return 304 if since and _later(modified, since) is False else None


def _later(date: str, than: str) -> bool | None:
    one, other = parsedate_tz(date), parsedate_tz(than)
    try:
        return mktime_tz(one) > mktime_tz(other) if one and other else None
    except (ValueError, OverflowError):
        return None
