"""A playlist as lines, which are edited one by one so that the others keep every byte.

The m3u8 package (6.0) writes a playlist anew: of 78 public ones it failed on 7 and dropped tags from 36.
"""

import re
from collections.abc import Mapping, Sequence
from urllib.parse import unquote

from steadycast.formats.limits import (
    MAX_EXPANDED_BYTES,
    MAX_MANIFEST_BYTES,
    MAX_PLAYLIST_LINE_BYTES,
    MAX_PLAYLIST_LINES,
    ManifestError,
)
from steadycast.formats.urls import resolve, without_query

_BOM, _HEAD = b"\xef\xbb\xbf", b"#EXTM3U"
BLANK = " \t\r\n\ufeff"
_ATTRIBUTE = re.compile(r'(?<![\w-])([\w-]++)[ \t]*+=[ \t]*+("[^"]*+"|[^,\r\n]*+)', re.ASCII)
_VARIABLE = re.compile(r"\{\$([\w-]++)\}", re.ASCII)
_PREAMBLE = re.compile(rb"\s*+(?:#(?!EXT)[^\r\n]*+[\r\n]\s*+)*+")  # some players allow comments first
_WHOLE = re.compile(r"[0-9]{1,20}")


def looks_like_playlist(start: bytes) -> bool | None:
    """None if more of the body is needed to tell."""
    if _BOM.startswith(start):
        return None
    text = _PREAMBLE.sub(b"", start.removeprefix(_BOM), 1)[: len(_HEAD)]
    if text.startswith(b"#") and not text.startswith(b"#EXT"):  # a comment that goes on
        return None
    return text == _HEAD or (None if _HEAD.startswith(text) else False)


def meaningful_url(data: bytes, url: str) -> str:
    """The playlist's URL, with its query only if a variable is taken from that."""
    return url if b"QUERYPARAM" in data else without_query(url)


def without_directives(url: str, which: str = "_HLS_") -> str:
    """Less the parameters by which a player asks for a later version of a playlist, or for a part of one."""
    path, _, query = url.partition("?")
    if which not in query:
        return url
    left = "&".join(parameter for parameter in query.split("&") if not parameter.startswith(which))
    return f"{path}?{left}" if left else path


def split_lines(data: bytes) -> list[str]:
    """Each with its own ending. Raises ManifestError."""
    if len(data) > MAX_MANIFEST_BYTES:
        raise ManifestError(f"the playlist is larger than the limit of {MAX_MANIFEST_BYTES // 2**20} MiB")
    if not looks_like_playlist(data):
        raise ManifestError("the playlist does not start with #EXTM3U")
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_PLAYLIST_LINES:
        raise ManifestError(f"the playlist has more than the limit of {MAX_PLAYLIST_LINES:,} lines")
    lines = data.splitlines(keepends=True)
    if len(longest := max(lines, key=len)) > MAX_PLAYLIST_LINE_BYTES:
        limit = f"{MAX_PLAYLIST_LINE_BYTES // 2**10} KiB"
        raise ManifestError(f"line {lines.index(longest) + 1} is longer than the limit of {limit}")
    return [line.decode(errors="surrogateescape") for line in lines]


def join_lines(lines: Sequence[str]) -> bytes:
    return "".join(lines).encode(errors="surrogateescape")


def tag_of(line: str) -> tuple[str, str]:
    """A tag's name and value. A URI is a value with no name, and a blank line has neither."""
    text = line.strip(BLANK)
    if not text.startswith("#"):
        return "", text
    name, _, value = text.partition(":")
    return name.rstrip(), value.lstrip()


def attributes(value: str) -> dict[str, str]:
    return {name: text.strip().strip('"') for name, text in _ATTRIBUTE.findall(value)}


def with_attribute(line: str, name: str, value: str | None) -> str:
    """The line with that attribute changed, or for None taken out. A quoted one stays quoted."""
    for found in reversed(list(_ATTRIBUTE.finditer(line))):
        if found[1] != name:
            continue
        if value is not None:
            text = f'"{value}"' if found[2].startswith('"') or "," in value else value
            return line[: found.start(2)] + text + line[found.end(2) :]
        before, after = line[: found.start()].rstrip(" \t"), line[found.end() :]
        return before[:-1] + after if before.endswith(",") else before + after.removeprefix(",")
    return line


def whole_number(text: str, what: str) -> int:
    if not _WHOLE.fullmatch(text := text.strip()):
        raise ManifestError(f"{what} is not a whole number of at most 20 digits: {text[:40]!r}")
    return int(text)


class Scope:
    """A playlist's variables and URL, against which its references are worked out."""

    def __init__(self, url: str, imported: Mapping[str, str]) -> None:
        self.variables: dict[str, str] = {}
        self._url = url
        self._imported = imported
        self._left = MAX_EXPANDED_BYTES

    def define(self, said: Mapping[str, str]) -> None:
        """From EXT-X-DEFINE. A variable without a value is a fault only where it is used."""
        if "NAME" in said:
            self.variables[said["NAME"]] = said.get("VALUE", "")
        elif (name := said.get("IMPORT", "")) in self._imported:
            self.variables[name] = self._imported[name]
        elif name := said.get("QUERYPARAM", ""):
            self._spend(len(self._url))
            pairs = (one.partition("=") for one in self._url.partition("?")[2].split("&"))
            if values := [value for key, _, value in pairs if key == name]:
                self.variables[name] = unquote(values[0])

    def fill(self, text: str) -> str:
        return _VARIABLE.sub(self._value, text) if "{$" in text else text

    def url(self, reference: str) -> str:
        self._spend(len(self._url) + len(reference))
        return resolve(self._url, self.fill(reference))

    def _value(self, found: re.Match[str]) -> str:
        if (value := self.variables.get(found[1])) is None:
            raise ManifestError(f"the variable {found[1][:40]} has no value")
        self._spend(len(value))
        return value

    def _spend(self, size: int) -> None:
        self._left -= size
        if self._left < 0:
            limit = f"{MAX_EXPANDED_BYTES // 2**20} MiB"
            raise ManifestError(f"with its URLs written out, the playlist is over the limit of {limit}")
