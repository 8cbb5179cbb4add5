"""Plain counts of what the data path does. They are cheap to add to; `metrics` exports them."""

import logging
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

_log = logging.getLogger("steadycast")

# A fault that hits every request must not flood the log: each message once a period, and so many in all.
_LOG_PERIOD_S = 60
_LOG_LINES = 100

_NAMED_HEADERS = 24  # players choose the names, so later ones are counted as "other"
_HEADER_CHARACTERS = 40

SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)

# Why a request was served with less steering than intended.
FALLBACK_CAUSES = (
    "bad_mpd",  # not understood, or over a limit: passed through unchanged
    "viewer_limit",
    "title_limit",
    "probe_failed",  # a playlist, an init segment or an index could not be fetched
    "remote_element",  # an XLink could not be followed, and is left to the player
    "unknown_segment",  # a request that matches nothing in the MPD
    "rung_failed",  # missing or corrupt: another rung was sent
    "open_gop",  # a segment needs the one before it, so the rung was kept
    "unspliced",  # no rung could be rewritten, so the origin's own answer was passed on
    "resume_refused",  # the rest of a download could not be had, so the player must start it again
    "slow_start",  # a first segment was broken off, for the player to ask again and get a smaller one
    "slow_link",  # so was a later one, on which the player would have stalled
    "hint_ignored",  # pacing did not move a player, and has stopped
    "controller_error",
    "internal_error",
)


class Histogram:
    __slots__ = ("bounds", "counts", "total")

    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = tuple(bounds)
        self.counts = [0] * (len(bounds) + 1)  # not cumulative; the last is above every bound
        self.total = 0.0

    def observe(self, value: float) -> None:
        self.counts[bisect_left(self.bounds, value)] += 1
        self.total += value


@dataclass
class Reloads:
    succeeded: int = 0
    failed: int = 0
    error: str = ""  # why the latest one failed, if it did
    need_restart: tuple[str, ...] = ()  # settings whose new values are not in force


class Tally:
    def __init__(self) -> None:
        # Kinds of response: manifest, switched, relayed, error (made by the proxy) and preflight.
        self.responses: Counter[tuple[str, int]] = Counter()  # by kind and status
        self.sent_bytes = 0
        self.cut_responses: Counter[str] = Counter()  # by who broke off: player or origin
        self.first_byte_s = Histogram(SECONDS)  # of switched segments, holds left out
        self.held_s = 0.0
        self.cache_lookups: Counter[str] = Counter()  # hit, joined, revalidated or miss
        # By outcome: 2xx to 5xx, timeout or unreachable; and broken, for a body that then failed.
        self.origin_requests: Counter[str] = Counter()
        self.origin_bytes = 0
        self.origin_response_s = Histogram(SECONDS)  # until its headers
        self.sets: Counter[tuple[str, str]] = (
            Counter()
        )  # video sets shown to new viewers, by treatment, cause
        self.fallbacks: Counter[str] = Counter(dict.fromkeys(FALLBACK_CAUSES, 0))
        # By what was stopped, caching or measuring, and the header that did it.
        self.credential_stops: Counter[tuple[str, str]] = Counter(
            {
                (what, name): 0
                for what in ("caching", "measuring")
                for name in ("authorization", "cookie", "other")
            }
        )
        self.solve_s = Histogram(SECONDS)  # ticks that solved at least one group
        self.loop_lag_s = Histogram(SECONDS)
        self.lost_log_lines = 0
        self.reloads = Reloads()
        self._said: set[str] = set()
        self._said_since_s = 0.0

    def fallback(self, cause: str, message: str, error: BaseException | None = None) -> None:
        self.fallbacks[cause] += 1
        self.say(logging.ERROR if error else logging.WARNING, f"{cause}: {message}", error)

    def credentials_stop(self, what: str, headers: Sequence[str]) -> None:
        stops = self.credential_stops
        for name in headers:
            key = what, name[:_HEADER_CHARACTERS]
            stops[key if key in stops or len(stops) < _NAMED_HEADERS else (what, "other")] += 1

    def say(self, level: int, message: str, error: BaseException | None = None) -> None:
        """Logs a message that may hold users' text, and may recur."""
        if (now_s := time.monotonic()) - self._said_since_s > _LOG_PERIOD_S:
            self._said, self._said_since_s = set(), now_s
        if message not in self._said and len(self._said) < _LOG_LINES:
            self._said.add(message)
            _log.log(
                level,
                "%s",
                message[:1000] if message.isprintable() else ascii(message[:1000]),
                exc_info=error,
            )
