"""The parts of a URL that say who may have it, and not what it is."""

import re
from collections.abc import Sequence

from steadycast.formats.urls import split, without_query
from steadycast.server.origin.allowed import AllowedOrigins

# The query parameters of the common CDNs' schemes.
_PARAMETER = re.compile(
    r"(?<=[?&])(?:[^=&]{0,40}(?:token|sig|hmac|auth|jwt|expir|policy|secret|session|hdnt|hdnea|key|hash|md5)"
    r"[^=&]{0,40}|x-(?:amz|goog)-[^=&]*|e|st|exp|nva|nvb|cat)=[^&]*&?",
    re.IGNORECASE,
)


class Signatures:
    def __init__(self, patterns: Sequence[str], origins: AllowedOrigins) -> None:
        """`patterns` is `titles.ignore`."""
        self._patterns = [re.compile(pattern) for pattern in patterns]
        self._origins = origins

    def found_in(self, url: str) -> bool:
        return bool(_PARAMETER.search("?" + url.partition("?")[2])) or self.less_ignored(url) != url

    def unsigned(self, url: str) -> str:
        path, _, query = self.less_ignored(url).partition("?")
        return path + _PARAMETER.sub("", "?" + query).rstrip("?&")

    def identity(self, url: str) -> str:
        """For names and messages. It is never fetched, nor a key of the cache."""
        return without_query(self.less_ignored(without_query(url)))

    def plain_path(self, number: str, path: str) -> str:
        """The same for a path below the origin of that number, or below the first if there is none such."""
        urls = self._origins.urls
        base = next((url for at, url in enumerate(urls) if str(at) == number), urls[0])
        plain = self.identity(base + path)
        return plain.removeprefix(base) if plain.startswith(base) else split(plain)[2]

    def as_in(self, url: str, model: str) -> str:
        """`url`, with the ignored parts of its path as another URL has them."""
        path, mark, query = url.partition("?")
        for pattern in self._patterns:
            (head, tail), (_, theirs) = self._cut(path, pattern), self._cut(without_query(model), pattern)
            for ours, other in reversed(
                list(zip(pattern.finditer(tail), pattern.finditer(theirs), strict=False))
            ):
                tail = tail[: ours.start()] + other[0] + tail[ours.end() :]
            path = head + tail
        return path + mark + query

    def less_ignored(self, url: str) -> str:
        for pattern in self._patterns:
            head, tail = self._cut(url, pattern)
            url = head + pattern.sub("", tail)
        return url

    def _cut(self, url: str, pattern: re.Pattern[str]) -> tuple[str, str]:
        """Where the pattern begins to apply: below the origin's folder, or else at the server's root."""
        place = self._origins.place(url)
        if place and pattern.search(place.target):
            return self._origins.urls[place.origin], place.target
        scheme, authority, path, query = split(url)
        return scheme + authority, path + query
