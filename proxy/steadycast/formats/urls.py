"""URL references, resolved by RFC 3986 section 5.2 with every other byte left alone.

`urllib.parse.urljoin` drops empty path segments and empty queries, which breaks signed URLs.
"""

import re
from urllib.parse import quote

_PARTS = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*:)?(//[^/?#]*)?([^?#]*)(\?[^#]*)?", re.DOTALL)


def split(url: str) -> tuple[str, str, str, str]:
    """Scheme, authority, path and query, each with its delimiter or empty. The fragment is dropped."""
    match = _PARTS.match(url)
    assert match, "every part is optional"
    scheme, authority, path, query = match.groups("")
    return scheme, authority, path, query


def resolve(base: str, reference: str) -> str:
    scheme, authority, path, query = split(reference)
    if not scheme:
        scheme, base_authority, base_path, base_query = split(base)
        if not authority:
            authority = base_authority
            if not path:
                return scheme + authority + base_path + (query or base_query)
            if not path.startswith("/"):
                path = (base_path[: base_path.rfind("/") + 1] or "/") + path
    return scheme + authority + _without_dots(path) + query


def _without_dots(path: str) -> str:
    if "/." not in path:
        return path
    parts = path.split("/")
    kept: list[str] = []
    for part in parts:
        if part == "..":
            if len(kept) > 1:
                kept.pop()
        elif part != ".":
            kept.append(part)
    if parts[-1] in (".", ".."):
        kept.append("")
    return "/".join(kept)


def host_of(url: str) -> str:
    """For messages: no password, path or query."""
    return split(url)[1].rpartition("@")[2].lstrip("/") or "no host"


def without_query(url: str) -> str:
    return url.partition("?")[0]


def sendable(url: str) -> str:
    """Escapes only what cannot stand in a request line: spaces, controls and non-ASCII."""
    return quote(url, safe="!\"#$%&'()*+,/:;<=>?@[\\]^`{|}", errors="surrogateescape")
