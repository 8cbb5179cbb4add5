"""A viewer's authority at the origin: how the proxy uses it for that viewer, and what measuring may use."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple, Self

from multidict import CIMultiDict, CIMultiDictProxy

from steadycast.formats.locators import Locator
from steadycast.formats.presentation import MediaSet
from steadycast.formats.urls import split
from steadycast.server.http.cookie_paths import cookie_pairs
from steadycast.server.http.credentials import renewal
from steadycast.server.http.headers import Asker, Headers, nobody
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import OriginError, SharedResponse
from steadycast.server.titles.tokens import with_query

_REFUSALS = (400, 401, 403, 410)
_COOKIE_PATH = re.compile(r";\s*path\s*=\s*(/[^;\s]*)", re.IGNORECASE)


@dataclass
class Access:
    """Fetches a set's files as one party would."""

    upstream: OriginClient
    asker: Asker
    query: str = ""  # that the MPD tells players to add
    spare_queries: tuple[str, ...] = ()  # that a page's own code may be adding: tried after a refusal
    spare_asker: Asker | None = None  # likewise, with a token from the MPD's response headers
    called_public: str = ""  # a URL that the origin let be shared, though it was fetched with credentials
    saw_public: bool = False
    renewals: tuple[str, ...] = ()  # the header in which the origin hands out tokens with media
    needed_spares: bool = False
    _renewed: str = field(default="", init=False)

    async def read(self, locator: Locator, most_bytes: int) -> bytes:
        return (await self.fetch(locator, most_bytes))[0]

    async def fetch(self, locator: Locator, most_bytes: int) -> tuple[bytes, SharedResponse]:
        url = with_query(locator.url, self.query, replacing=False)
        askers = filter(None, (self.asker, self.spare_asker))
        queries = (self._renewed, *self.spare_queries)
        tries = {(with_query(url, query), asker): query for asker in askers for query in queries}
        while True:
            url, asker = attempt = next(iter(tries))
            query = tries.pop(attempt)
            try:
                with await self.upstream.open(locator._replace(url=url), asker) as reader:
                    self.needed_spares |= bool(query) or asker is not self.asker
                    self._renewed, self.asker = query, asker
                    self.saw_public = reader.answer.freshness.public
                    self.renewals = tuple(filter(None, [renewal(reader.answer.headers, ())]))
                    if reader.answer.freshness.credentialed:
                        self.called_public = reader.answer.url
                    return await reader.read_all(most_bytes), reader.answer
            except OriginError as error:
                if error.status not in _REFUSALS or not tries:
                    raise


class Measuring(NamedTuple):
    """How a title can be fetched in the background, or the viewer's headers without which it cannot."""

    access: Access | None
    stopped_by: tuple[str, ...] = ()


@dataclass(frozen=True)
class Authority:
    """All that a player has once it has the MPD."""

    upstream: OriginClient
    asker: Asker
    mpd_url: str  # with its query
    mpd_headers: Headers = field(default_factory=lambda: CIMultiDictProxy(CIMultiDict()))
    public: bool = False
    asked_query: str = ""  # of the request for a segment, where that is why the MPD is read

    @classmethod
    def given(cls, upstream: OriginClient, asker: Asker, mpd: SharedResponse, asked_query: str = "") -> Self:
        place, headers = upstream.origins.place(mpd.url), CIMultiDict(mpd.headers)
        if not (place and upstream.origins.takes_credentials(place)):
            headers.popall("Set-Cookie", None)  # its player does not get them either
        return cls(upstream, asker, mpd.url, CIMultiDictProxy(headers), mpd.freshness.public, asked_query)

    @property
    def mark(self) -> int:
        """Differs between viewers whom the origin might treat differently."""
        values = (self.asker.headers.get(name) for name in self.asker.credentials)
        return hash((self.mpd_url, self.mpd_headers.get("Set-Cookie"), self.asked_query, *values))

    def for_viewer(self, one: MediaSet) -> Access:
        return self._access(one, self.asker)

    def for_link(self, url: str) -> Access:
        """For a part of the manifest that is kept elsewhere."""
        return Access(self.upstream, _with_cookies(self.asker, self._cookies_at(url), False))

    def for_measuring(self, one: MediaSet) -> Measuring:
        """A viewer's own headers are never lent. What the origin gave out with the MPD is."""
        asker, stopped_by = self.asker, self.asker.credentials
        if asker.harmless.cookies(asker.headers.getall("Cookie", ()), also=self._cookies(one)):
            stopped_by = tuple(name for name in stopped_by if name != "cookie")
        operator = self.upstream.operator
        if stopped_by and not operator and (not self.public or self.upstream.guards_public):
            return Measuring(None, stopped_by)
        return Measuring(self._access(one, operator or nobody(), confidential=True))

    def not_cached_for(self, one: MediaSet, media_is_public: bool) -> tuple[str, ...]:
        """The headers for whose sake this viewer's segments are fetched for it alone."""
        shared = media_is_public and not self.upstream.guards_public
        return () if shared else self.for_viewer(one).asker.credentials

    async def check_public(self, access: Access) -> None:
        """Finds out whether what the origin called public is really open to all."""
        mpd_url = self.mpd_url if self.public and self.asker.credentials else ""
        for url in filter(None, (access.called_public, mpd_url)):
            await self.upstream.check_public(url)

    def _access(self, one: MediaSet, asker: Asker, confidential: bool = False) -> Access:
        asker = _with_cookies(asker, self._cookies(one), confidential)
        given = CIMultiDictProxy(
            CIMultiDict(one for one in self.mpd_headers.items() if one[0].lower() != "set-cookie")
        )
        name = renewal(given, self.asker.credentials)
        spare = _with_header(asker, name, given[name], confidential) if name else None
        mpd_query = self.mpd_url.partition("?")[2]
        query = "&".join(filter(None, (rule.query(mpd_query, given) for rule in one.query_rules)))
        return Access(self.upstream, asker, query, tuple(filter(None, (self.asked_query, mpd_query))), spare)

    def _cookies(self, one: MediaSet) -> dict[str, str]:
        top = one.representations[-1]
        return self._cookies_at(top.init.url if top.init else top.base_url)

    def _cookies_at(self, url: str) -> dict[str, str]:
        """By name, those that came with the MPD and whose path covers the URL."""
        path, found = split(url)[2], {}
        for line in self.mpd_headers.getall("Set-Cookie", ()):
            pair, scope = line.partition(";")[0].strip(), _COOKIE_PATH.search(line)
            if not scope or path.startswith(scope[1]):
                found[pair.partition("=")[0]] = pair
        return found


def _with_cookies(asker: Asker, cookies: dict[str, str], confidential: bool) -> Asker:
    if not cookies:
        return asker
    held = cookie_pairs(asker.headers.getall("Cookie", ()))
    others = [pair for pair in held if pair.partition("=")[0] not in cookies]
    return _with_header(asker, "Cookie", "; ".join([*others, *cookies.values()]), confidential)


def _with_header(asker: Asker, name: str, value: str, confidential: bool) -> Asker:
    headers = CIMultiDict(asker.headers)
    headers[name] = value
    changed = Asker(CIMultiDictProxy(headers), asker.address, asker.scheme, asker.trusted, asker.harmless)
    changed.confidential = confidential
    return changed
