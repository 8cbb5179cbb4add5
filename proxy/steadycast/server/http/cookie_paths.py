"""Keeps apart the origin's cookies that have one name and different paths, as a player would.

A player sees other paths than the origin's, so every cookie is set for all of the proxy's host, where the
latest of a name replaces the others. One with a narrower path is therefore set a second time, under a name
that holds its path. These copies never reach an origin: they only put back a value that was replaced.
"""

import base64
import re
from collections.abc import Iterable

_SCOPE = re.compile(r";\s*(?:domain|path)\s*=[^;]*", re.IGNORECASE)
_PATH = re.compile(r";\s*path\s*=([^;]*)", re.IGNORECASE)
MARK = "~steadycast~"
# Copies come with every request, and servers in front refuse a header of 8 KiB. The oldest give way.
_COPIES_CHARACTERS = 3000


def cookie_pairs(values: Iterable[str]) -> list[str]:
    return [pair.strip() for value in values for pair in value.split(";") if pair.strip()]


def own_name(name: str) -> str:
    """The origin's name for a cookie, or for the one that it is a copy of."""
    return name.partition(MARK)[0]


def for_player(set_cookies: Iterable[str], asked_path: str, held: Iterable[str]) -> list[str]:
    """Values of Set-Cookie, given the origin's for that path and the Cookie headers of the request."""
    copies = {name: value for name, value in _named(held) if MARK in name}
    out = []
    for line in set_cookies:
        pair, mark, attributes = _SCOPE.sub("", line).partition(";")
        attributes = f"{mark}{attributes}; Path=/"
        out.append(pair + attributes)
        name, equals, value = (part.strip() for part in pair.partition("="))
        path = _path_of(line, asked_path)
        name += MARK + _encoded(path)
        if path == "/" or not equals or len(name + value) > _COPIES_CHARACTERS:
            continue
        copies.pop(name, None)
        copies[name] = value
        out.append(f"{name}={value}{attributes}")
        while sum(map(len, (*copies, *copies.values()))) > _COPIES_CHARACTERS:
            del copies[oldest := next(iter(copies))]
            out.append(f"{oldest}={attributes}; Max-Age=0")
    return out


def for_origin(held: Iterable[str], path: str) -> str:
    """The Cookie header for a request for that path."""
    pairs = cookie_pairs(held)
    copies = [(*name.split(MARK, 1), value) for name, value in _named(pairs) if MARK in name]
    copied = {(name, value) for name, _, value in copies}
    by_length = sorted(copies, key=lambda copy: len(copy[1]))
    fitting = {name: value for name, scope, value in by_length if _covers(_decoded(scope), path)}
    out = []
    for pair in pairs:
        name, _, value = pair.partition("=")
        if MARK not in name:
            # A value that no copy has was set for the whole host, or by a page's own code, and stands.
            instead = fitting.pop(name, None)
            out.append(f"{name}={instead}" if instead is not None and (name, value) in copied else pair)
    return "; ".join([*out, *(f"{name}={value}" for name, value in fitting.items())])


def _named(headers: Iterable[str]) -> list[tuple[str, str]]:
    return [pair.partition("=")[::2] for pair in cookie_pairs(headers)]


def _path_of(set_cookie: str, asked_path: str) -> str:
    """RFC 6265 sections 5.1.4 and 5.2.4."""
    stated = "".join(_PATH.findall(set_cookie)[-1:]).strip()
    return stated if stated.startswith("/") else asked_path.rpartition("/")[0] or "/"


def _covers(scope: str, path: str) -> bool:
    return bool(scope) and (path == scope or path.startswith(scope.removesuffix("/") + "/"))


def _encoded(path: str) -> str:
    return base64.urlsafe_b64encode(path.encode(errors="replace")).decode().rstrip("=")


def _decoded(text: str) -> str:
    try:
        return base64.urlsafe_b64decode(text + "==").decode()
    except ValueError:
        return ""
