"""What the access log says of a request, in either format. docs/reference/logs.md describes them."""

import json
import re
import time
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from steadycast.server.origin.signatures import Signatures
from steadycast.server.viewers.tickets import PREFIX, loggable

ACCESS_FORMAT = 1
# Of each text, once escaped. Together they keep a line within `log_file.LONGEST_LINE_BYTES`.
_MOST_BYTES = {"address": 64, "method": 32, "path": 2100, "referer": 500, "user_agent": 400}
_MOST_NAME_BYTES = 200
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_UNSAFE = re.compile(r"[^ !#-\[\]-~]+")
_SITE = re.compile(r"([a-z][a-z0-9+.-]{0,30}://)(?:[^/?#]*@)?([^/?#]*)", re.IGNORECASE)
# What is plainly a token, even where `titles.ignore` does not say so: a signed field, a JWT, a ticket.
_SIGNED_FIELD = re.compile(
    r"(token|sig|signature|hmac|auth|jwt|policy|secret|session|sessionid|hdnt.|hdnea|key|hash|md5)(=|%3d)[^/]*",
    re.IGNORECASE,
)
_OPAQUE = re.compile(rf"(?<![\w-])eyJ[\w-]{{8,}}[^/]*|(?<={PREFIX})[^/]+")


class Access(NamedTuple):
    time: float
    address: str
    method: str
    path: str
    protocol: str
    status: int
    sent_bytes: int
    complete: bool
    duration_s: float
    kind: str
    viewer: str
    label: str
    rung: str
    cache: str
    referer: str
    user_agent: str


def path_without_tokens(target: str, signatures: Signatures) -> str:
    if target.startswith(PREFIX) and target.partition("?")[0].count("/") < 5:
        return PREFIX  # cut short, so that the ticket might be taken for the path
    path = loggable(target, signatures)[: _MOST_BYTES["path"]]
    return _OPAQUE.sub("-", _SIGNED_FIELD.sub(r"\1\2-", path))


def site_of(referer: str) -> str:
    """A page's path and query may hold tokens of any shape."""
    found = _SITE.match(referer)
    return f"{found[1]}{found[2]}/" if found else ""


def combined_line(one: Access) -> bytes:
    def text(name: str) -> str:
        return _fitted(name, getattr(one, name), _hex_escaped) or "-"

    return (
        f"{text('address')} - - [{_clock(int(one.time))}] "
        f'"{text("method")} {text("path")} {one.protocol}" {one.status} {one.sent_bytes} '
        f'"{text("referer")}" "{text("user_agent")}" '
        f'{one.viewer or "-"} "{text("rung")}" {one.cache or "-"} {one.duration_s:.3f}\n'
    ).encode()


def json_line(one: Access) -> bytes:
    members = (f'"{name}":{_json_value(name, value)}' for name, value in zip(one._fields, one, strict=True))
    return f'{{"version":{ACCESS_FORMAT},{",".join(members)}}}\n'.encode()


def _json_value(name: str, value: object) -> str:
    if isinstance(value, str):
        return _fitted(name, value, _json_escaped) if value else "null"
    return f"{value:.3f}" if isinstance(value, float) else str(value).lower()


def _fitted(name: str, text: str, escape: Callable[[str], str]) -> str:
    most_bytes = _MOST_BYTES.get(name, _MOST_NAME_BYTES)
    while len(escaped := escape(text)) > most_bytes:
        text = text[: len(text) * most_bytes // len(escaped)]
    return escaped


def _json_escaped(text: str) -> str:
    """Bytes that were not UTF-8 would become lone surrogates, which strict readers refuse."""
    return json.dumps(text if text.isascii() else text.encode(errors="replace").decode())


def _hex_escaped(text: str) -> str:
    """As nginx does it."""
    return _UNSAFE.sub(lambda found: "".join(f"\\x{byte:02X}" for byte in _bytes_of(found[0])), text)


def _bytes_of(text: str) -> bytes:
    try:
        return text.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return text.encode(errors="replace")


@lru_cache(maxsize=2)
def _clock(unix_s: int) -> str:
    at = time.gmtime(unix_s)
    return time.strftime(f"%d/{_MONTHS[at.tm_mon - 1]}/%Y:%H:%M:%S +0000", at)  # %b follows the locale
