"""The one way to the origins: through the cache, with one fetch for simultaneous requests."""

import asyncio
import contextlib
import logging
import re
import time
import weakref
from collections.abc import Mapping
from typing import Self

import aiohttp
from cachetools import FIFOCache
from multidict import CIMultiDict, CIMultiDictProxy
from yarl import URL

from steadycast.formats.locators import Locator
from steadycast.formats.urls import host_of, resolve, sendable, split
from steadycast.server.http import cookie_paths
from steadycast.server.http.credentials import is_impersonal, renewal
from steadycast.server.http.headers import (
    OF_THE_BODY,
    Asker,
    Headers,
    lines,
    nobody,
    operator,
    parsed,
    returned,
)
from steadycast.server.origin import freshness
from steadycast.server.origin.allowed import AllowedOrigins
from steadycast.server.origin.cache import Cache, Key, suits, variant_of
from steadycast.server.origin.shared_response import BodyReader, OriginError, SharedResponse
from steadycast.server.origin.signatures import Signatures
from steadycast.server.origin.transport import MAX_HEADER_BYTES, Transport, trusting
from steadycast.server.settings import CacheSettings, Settings
from steadycast.server.telemetry.tally import Tally

REDIRECTS = (301, 302, 303, 307, 308)
_MAX_REDIRECTS = 5
_MAX_HOPS = 8  # through Steadycast itself: more means that it is its own origin
_WORTH_ASKING = 0.1  # of the time limit: with less of it left, a request is not begun
_UNSHARED_KEYS = 4096  # about as many segments as are being asked for at one time
_CONTENT_RANGE = re.compile(r"bytes (\d{1,19})-(\d{1,19})/")


class OriginClient:
    def __init__(
        self, origins: AllowedOrigins, transport: Transport, cache: CacheSettings, tally: Tally
    ) -> None:
        self.origins = origins
        self.cache = Cache(cache)
        self.signatures = Signatures((), origins)
        self.operator: Asker | None = None  # who measuring is, if the settings say
        self.guards_public = False  # it was seen to demand credentials for something that it calls public
        self._transport = transport
        self._tally = tally
        self._default_ttl_s = cache.default_ttl_s
        self._timeout_s = transport.timeout_s
        self._pending: dict[Key, asyncio.Future[SharedResponse | OriginError | None]] = {}
        # Hashes of keys whose latest answer could not be shared. Waiting for another viewer's fetch of one
        # would only add that round trip to this viewer's own.
        self._unshared: FIFOCache[int, None] = FIFOCache(_UNSHARED_KEYS)

    @classmethod
    def configured(cls, settings: Settings, tally: Tally) -> Self:
        origins, limits = AllowedOrigins((settings.origin, *settings.extra_origins)), settings.limits
        secure = any(url.startswith("https:") for url in origins.urls)
        trust = trusting(settings.tls.origin_ca) if secure else True
        transport = Transport(limits.origin_timeout_s, limits.origin_connections, trust)
        client = cls(origins, transport, settings.cache, tally)
        client.signatures = Signatures(settings.titles.ignore, origins)
        client.reconfigure(settings)
        return client

    def reconfigure(self, settings: Settings) -> None:
        """Takes the settings that may change while it runs."""
        self.cache.resize(settings.cache)
        self._default_ttl_s = settings.cache.default_ttl_s
        self._timeout_s = self._transport.timeout_s = settings.limits.origin_timeout_s
        given = settings.credentials.for_measuring
        self.operator = operator(parsed(line.get_secret_value() for line in given)) if given else None

    async def close(self) -> None:
        await self._transport.close()

    def cookies(self, answer: SharedResponse, asker: Asker) -> str:
        """Set-Cookie lines for the player. Another server's would come back addressed to the first origin."""
        place = self.origins.place(answer.url) if "Set-Cookie" in answer.headers else None
        if not (place and self.origins.takes_credentials(place)):
            return ""
        given, held = answer.headers.getall("Set-Cookie"), asker.headers.getall("Cookie", ())
        values = cookie_paths.for_player(given, split(sendable(answer.url))[2], held)
        return lines(("Set-Cookie", value) for value in values)

    def fresh(self, key: Key, asker: Asker, now_s: float) -> SharedResponse | None:
        """A cached answer that may be used as it is. The caller counts the hit."""
        answer = self.cache.find(key, asker)
        if answer is None or now_s - answer.dated_s >= answer.freshness.lifetime_s:
            return None
        # Only the origin knows whether a token is still good.
        guarded = answer.freshness.signed or (self.guards_public and answer.freshness.credentialed)
        return None if asker.reloads or guarded else answer

    async def check_public(self, url: str) -> None:
        """Asks without credentials for something that was fetched with them and marked as public."""
        if self.guards_public:
            return
        with contextlib.suppress(OriginError):
            with await self.forward("GET", url, nobody(), {"Range": "bytes=0-0"}, None) as reader:
                self.guards_public |= 300 <= reader.answer.status <= 410
            if self.guards_public:
                message = (
                    "the origin demands credentials for what it marks as public, so it is asked each time"
                )
                self._tally.say(logging.WARNING, message)

    async def get(self, key: Key, asker: Asker) -> BodyReader:
        """Any status is an answer, a redirect too. Raises OriginError if there is none."""
        if answer := self.fresh(key, asker, time.monotonic()):
            self._count(asker, "hit" if answer.complete else "joined")
            return answer.reader()
        if asker.has_credentials or hash(key) in self._unshared:
            return (await self._fetch(key, asker)).reader()
        if pending := self._pending.get(key):
            return await self._join(pending, key, asker)
        pending = self._pending[key] = asyncio.get_running_loop().create_future()
        outcome: SharedResponse | OriginError | None = None
        try:
            outcome = answer = await self._fetch(key, asker)
            return answer.reader()
        except OriginError as error:
            outcome = OriginError(str(error), error.status)
            raise
        finally:
            del self._pending[key]
            pending.set_result(outcome)

    def _count(self, asker: Asker, result: str) -> None:
        self._tally.cache_lookups[result] += 1
        asker.cache_result = result

    async def _join(
        self, pending: asyncio.Future[SharedResponse | OriginError | None], key: Key, asker: Asker
    ) -> BodyReader:
        """Waits for another viewer's fetch of the same bytes."""
        until_s = time.monotonic() + self._timeout_s
        outcome = await asyncio.shield(pending)
        if isinstance(outcome, OriginError):
            # That viewer's time may have run out well before this one's.
            if (
                outcome.status == 504
                and (left_s := until_s - time.monotonic()) > _WORTH_ASKING * self._timeout_s
            ):
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(left_s):
                        return await self.get(key, asker)
            raise OriginError(str(outcome), outcome.status)
        if outcome is None:  # that viewer hung up
            return await self.get(key, asker)
        if suits(outcome, asker):
            self._count(asker, "joined")
            return outcome.reader()
        return (await self._fetch(key, asker)).reader()

    async def open(self, locator: Locator, asker: Asker) -> BodyReader:
        """The locator's own bytes, after redirects. Raises OriginError for any other outcome."""
        url, range_header, _ = key_of(locator)
        for _ in range(_MAX_REDIRECTS + 1):
            reader = await self.get((url, range_header, False), asker)
            answer = reader.answer
            try:
                if answer.status not in REDIRECTS:
                    _fit(reader, locator)
                    return reader
            except OriginError:
                answer.leave(reader)
                raise
            answer.leave(reader)
            url = resolve(url, answer.headers.get("Location", ""))
        raise OriginError(f"the origin redirected more than {_MAX_REDIRECTS} times")

    async def read(self, locator: Locator, asker: Asker, most_bytes: int) -> bytes:
        with await self.open(locator, asker) as reader:
            return await reader.read_all(most_bytes)

    async def forward(
        self,
        method: str,
        url: str,
        asker: Asker,
        headers: Mapping[str, str],
        body: aiohttp.StreamReader | None,
    ) -> BodyReader:
        """A request that has nothing to do with the cache."""
        response = await self._request(method, url, asker, headers, body)
        return SharedResponse(
            url, response, freshness.Freshness(), self.cache, self._tally, self._timeout_s
        ).reader()

    async def _fetch(self, key: Key, asker: Asker) -> SharedResponse:
        url, range_header, gzip = key
        headers = {"Accept-Encoding": "gzip" if gzip else "identity"}
        if range_header:
            headers["Range"] = range_header
        stale, lease = self.cache.find(key, asker), self.cache.lease(url)
        # A date is too coarse to revalidate by: a live MPD can change twice in a second.
        if stale and stale.complete and (tag := stale.headers.get("ETag")) and stale.freshness.lifetime_s:
            headers["If-None-Match"] = tag
        response = await self._request("GET", url, asker, headers)
        unchanged = stale if response.status == 304 and "If-None-Match" in headers else None
        status, current = response.status, response.headers
        if unchanged:
            response.release()
            status, current = unchanged.status, freshness.updated(unchanged.headers, current)
        judged = freshness.judge(
            url, status, current, asker.has_credentials, self._default_ttl_s, time.time()
        )
        judged = self._judge_credentials(url, status, current, asker, judged)
        if judged.shareable:
            self._unshared.pop(hash(key), None)
        elif status in (200, 206) and not asker.has_credentials and hash(key) not in self._unshared:
            self._unshared[hash(key)] = None
        if unchanged and not judged.shareable:  # what the origin says now is for this viewer alone
            self.cache.forget(key)
            return await self._fetch(key, asker)
        if "no-store" in asker.headers.get("Cache-Control", ""):
            judged = judged._replace(lifetime_s=0.0)
        self._count(asker, "revalidated" if unchanged else "miss")
        answer = unchanged or SharedResponse(url, response, judged, self.cache, self._tally, self._timeout_s)
        if unchanged:
            unchanged.renew(current)
        answer.freshness, answer.dated_s = judged, time.monotonic() - judged.age_s
        if judged.credentialed:
            _set_aside_personal(answer, current, asker)
        answer.variant = variant_of(asker, judged.varies_by) if judged.varies_by else ()
        if answer.kept and judged.lifetime_s > judged.age_s and not lease.revoked:
            self.cache.store(key, answer)
        elif stale:
            self.cache.forget(key)
        return answer

    def _judge_credentials(
        self, url: str, status: int, headers: Headers, asker: Asker, judged: freshness.Freshness
    ) -> freshness.Freshness:
        unshared = freshness.Freshness(age_s=judged.age_s, lifetime_s=judged.lifetime_s)
        if asker.confidential:
            return unshared
        renewed = renewal(headers, asker.credentials)
        if judged.shareable and not renewed:
            if asker.has_credentials and self.guards_public and judged.lifetime_s:
                self._tally.credentials_stop("caching", asker.credentials)
            return judged._replace(signed=self.signatures.found_in(url), credentialed=asker.has_credentials)
        if judged.lifetime_s > 0 and (renewed or asker.has_credentials):
            rest = CIMultiDictProxy(
                CIMultiDict(item for item in headers.items() if item[0].lower() != renewed)
            )
            if freshness.judge(url, status, rest, False, self._default_ttl_s, time.time()).shareable:
                self._tally.credentials_stop("caching", (renewed,) if renewed else asker.credentials)
        return unshared

    async def _request(
        self,
        method: str,
        url: str,
        asker: Asker,
        extra: Mapping[str, str],
        body: aiohttp.StreamReader | None = None,
    ) -> aiohttp.ClientResponse:
        if (place := self.origins.place(url)) is None:
            raise OriginError(f"it leads to {host_of(url)}, outside the configured origins", elsewhere=True)
        headers = asker.outgoing(self.origins.takes_credentials(place))
        headers.update(extra)
        has_copies = any(cookie_paths.MARK in value for value in headers.getall("Cookie", ()))
        if has_copies and (own := cookie_paths.for_origin(headers.popall("Cookie"), split(sendable(url))[2])):
            headers["Cookie"] = own
        if headers["Via"].count("steadycast") > _MAX_HOPS:
            raise OriginError("the origin leads back to this proxy", 508)
        if headers.get("Authorization", "").lower().startswith(("ntlm", "negotiate")):
            headers["Connection"] = "close"  # these log in a connection, which the next viewer would inherit
        outcomes, began_s = self._tally.origin_requests, time.monotonic()
        try:
            target = URL(sendable(self.origins.url(place)), encoded=True)
            response = await self._transport.request(method, target, headers, body)
        except TimeoutError:
            outcomes["timeout"] += 1
            raise OriginError(f"the origin did not answer within {self._timeout_s:g} s", 504) from None
        except aiohttp.ClientResponseError as error:  # its message would quote the header
            outcomes["unreachable"] += 1
            long = f"has a header of more than {MAX_HEADER_BYTES // 1024} KiB"
            fault = long if "Got more than" in error.message else "is not valid HTTP"
            raise OriginError(f"the origin's response {fault}") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            outcomes["unreachable"] += 1
            raise OriginError(f"the origin cannot be reached: {_cause(error)}") from None
        self._tally.origin_response_s.observe(time.monotonic() - began_s)
        outcomes[f"{min(max(response.status // 100, 2), 5)}xx"] += 1
        return response


def key_of(locator: Locator) -> Key:
    url, byte_range = locator
    return url, f"bytes={byte_range[0]}-{byte_range[1]}" if byte_range else "", False


def _set_aside_personal(answer: SharedResponse, headers: Headers, asker: Asker) -> None:
    """An unknown header may be a token for whoever sent the credentials, so others do not get it."""
    answer.headers = CIMultiDictProxy(CIMultiDict(one for one in headers.items() if is_impersonal(one[0])))
    own = returned(headers, {*OF_THE_BODY, *map(str.lower, answer.headers)}, via=False)
    asker.own = weakref.ref(answer), own


def _fit(reader: BodyReader, locator: Locator) -> None:
    answer = reader.answer
    if answer.status not in (200, 206):
        raise OriginError(
            f"the origin answered {answer.status}", answer.status if answer.status >= 400 else 502
        )
    reader.decode()
    if answer.status == 206:
        sent = _CONTENT_RANGE.match(answer.headers.get("Content-Range", ""))
        if not sent or (int(sent[1]), int(sent[2])) != locator.byte_range:
            raise OriginError("the origin sent another byte range than was asked for")
    elif locator.byte_range:  # it does not do ranges
        reader.narrow(*locator.byte_range)


def _cause(error: Exception) -> str:
    """Without the URL, whose query may be a secret."""
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return f"its certificate is not trusted ({getattr(error.certificate_error, 'verify_message', '')})"
    if isinstance(error, OSError) and error.strerror:
        return error.strerror
    return type(error).__name__
