"""Which headers might be credentials, in a request and in a response."""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache

from multidict import CIMultiDictProxy

from steadycast.server.http.cookie_paths import cookie_pairs, own_name

# Any other header might be a key of some kind, so a response to it is not shared.
_HEADERS = (
    "accept accept-* user-agent origin referer cache-control pragma dnt priority save-data icy-metadata "
    "sec-fetch-* sec-ch-* sec-gpc sec-purpose purpose upgrade-insecure-requests x-requested-with "
    "downlink ect rtt device-memory dpr viewport-width "
    # From balancers and CDNs
    "via forwarded x-forwarded-for x-forwarded-proto x-forwarded-host x-forwarded-port x-forwarded-scheme "
    "x-forwarded-server x-forwarded-ssl x-scheme x-real-ip true-client-ip cdn-loop x-varnish x-timer "
    "cf-ray cf-connecting-ip cf-ipcountry cf-visitor x-amz-cf-id cloudfront-forwarded-proto "
    "fastly-client-ip fastly-ff fastly-ssl akamai-origin-hop x-azure-ref x-azure-clientip x-azure-socketip "
    "x-envoy-attempt-count x-envoy-expected-rq-timeout-ms x-envoy-external-address "
    # Tracing
    "x-request-id x-request-start x-correlation-id request-id request-context traceparent tracestate baggage "
    "x-amzn-trace-id x-cloud-trace-context sentry-trace b3 x-b3-* uber-trace-id x-datadog-* newrelic "
    "x-playback-session-id"
)
_COOKIES = (
    "_ga _ga_* _gid _gat _gat_* _gac_* _gcl_* __utm* __gads __gpi _fbp _fbc _hj* _pk_* _clck _clsk _uetsid "
    "_uetvid _ym_* _ttp _dd_s ajs_anonymous_id AMCV_* AMCVS_* s_cc s_sq __hstc __hssc __hssrc hubspotutk "
    "OptanonConsent OptanonAlertBoxClosed CookieConsent euconsent-v2"
)
_RENEWAL = re.compile(r"token|jwt|auth|session|ticket|credential|hdnt|hdnea")
# Response headers that are the same whoever asks.
_IMPERSONAL = re.compile(
    r"(content|accept|access-control|cross-origin|cmsd|x-cache)(-.*)?|.*cache-control|.*-policy|age|date|etag"
    r"|expires|last-modified|pragma|vary|via|server|transfer-encoding|connection|timing-allow-origin"
    r"|strict-transport-security|x-content-type-options|x-frame-options|surrogate-(control|key)"
)


def _any_of(names: Iterable[str]) -> str:
    return "|".join(re.escape(name).replace(r"\*", ".*") for name in names)


class Harmless:
    """The headers and cookies that grant nothing. In a name, `*` stands for any text."""

    def __init__(self, headers: Iterable[str] = (), cookies: Iterable[str] = ()) -> None:
        pattern = re.compile(_any_of([*_HEADERS.split(), *headers]), re.IGNORECASE)
        # Each kind of player sends the same few names every time.
        self.header = lru_cache(maxsize=256)(lambda name: bool(pattern.fullmatch(name)))
        self._cookie = re.compile(_any_of([*_COOKIES.split(), *cookies]))

    def cookies(self, values: Iterable[str], also: Collection[str] = ()) -> bool:
        # Some servers take a comma or a space for the start of another cookie.
        pairs = (part for pair in cookie_pairs(values) for part in re.split(r"[,\s]+(?=[^=,\s]+=)", pair))
        names = (own_name(pair.partition("=")[0]) for pair in pairs)
        return all(name in also or self._cookie.fullmatch(name) for name in names)


USUALLY_HARMLESS = Harmless()


def renewal(response: CIMultiDictProxy[str], credentials: Collection[str]) -> str:
    """The header, if any, in which a response hands its viewer a cookie or a token."""
    names = map(str.lower, response)
    return next(
        (one for one in names if one == "set-cookie" or one in credentials or _RENEWAL.search(one)), ""
    )


def is_impersonal(response_header: str) -> bool:
    return bool(_IMPERSONAL.fullmatch(response_header.lower()))
