"""Breaks off a browser's segment where the link turns out far too slow for it, so that it asks again.

video.js judges a download by its rung's declared bandwidth, so on a flat ladder it never sees that one will
be late. It does retry an error, as other players do.
"""

from dataclasses import dataclass

from steadycast.control import Transfer
from steadycast.server.handlers.steps.choosing import Choice
from steadycast.server.http.responder import Responder
from steadycast.server.telemetry.tally import Tally
from steadycast.server.viewers.sessions import Binding

# For a first segment: when to look, in segment durations, and the share of the bytes that must have arrived
# by then. Where video.js has a timeout, it is one and a half durations.
_FIRST_LOOKS = ((0.6, 0.3), (1.2, 0.82))
_SOONEST_S = 1.1  # before this, TCP's slow start says more than the link does
_SILENT_S = 0.5  # a link that is down would lose the reset, and leave the player waiting
_RETRY_S = 2.0  # players wait a second or more before they ask again
_RESERVE_S = 3.0  # with more buffer than this to spare, the link may recover, or the player act by itself


@dataclass(slots=True)
class Watch:
    """Of one download. The connection's meter calls `look` a few times a second while it lasts."""

    responder: Responder
    binding: Binding
    transfer: Transfer
    segment: int
    choice: Choice
    tally: Tally
    gamble: bool
    looked_s: float = 0.0  # this and the next two count from the download's start
    rated_s: float = 0.0
    rated_bytes: int = 0
    bytes_per_s: float = 0.0  # up to `rated_s`

    def look(self, now_s: float, acked_bytes: int, silent_s: float) -> None:
        if (age_s := now_s - self.transfer.begun_s) < _SOONEST_S:
            return
        assert self.binding.ladder.title is not None
        duration_s = self.binding.ladder.title.duration_s(self.segment)
        too_slow = self.gamble and self._starts_too_slowly(age_s, acked_bytes, duration_s)
        if silent_s >= _SILENT_S:  # nor does an outage say how fast the link is once it is back
            self.rated_s, self.rated_bytes = age_s, acked_bytes
        elif too_slow or self._comes_too_late(age_s, acked_bytes, duration_s):
            self._break_off("slow_start" if self.choice.gamble else "slow_link")

    def _starts_too_slowly(self, age_s: float, acked_bytes: int, duration_s: float) -> bool:
        since_s, self.looked_s = max(self.looked_s, _SOONEST_S), age_s
        shares = (share for durations, share in _FIRST_LOOKS if since_s <= durations * duration_s < age_s)
        return acked_bytes < max(shares, default=0) * self.transfer.size_bytes

    def _comes_too_late(self, age_s: float, acked_bytes: int, duration_s: float) -> bool:
        """Whether the player is about to stall, and would have the lowest rung sooner than the rest."""
        if age_s - self.rated_s < _SOONEST_S:
            return False
        self.bytes_per_s = bytes_per_s = max(acked_bytes - self.rated_bytes, 1) / (age_s - self.rated_s)
        self.rated_s, self.rated_bytes = age_s, acked_bytes
        decision, lowest = self.choice.decision, self.binding.ladder.rungs[self.choice.allowed[0]]
        buffer_s = (decision.sure_buffer_s if decision else 0.0) - age_s
        rest_s = (self.transfer.size_bytes - acked_bytes) / bytes_per_s
        retry_s = _RETRY_S + lowest.bandwidth_bps * duration_s / 8 / bytes_per_s
        return rest_s > max(buffer_s, retry_s) and buffer_s < retry_s + _RESERVE_S

    def _break_off(self, cause: str) -> None:
        # The retry gets the lowest rung, which is not watched: a second failure would be Shaka Player's last.
        self.binding.remember(self.segment, self.choice.allowed[0])
        self.transfer.slowed_to_bps = 8 * self.bytes_per_s
        meter = self.responder.connection.meter
        meter.watcher = None
        meter.reset_on_close()
        self.responder.abort()
        self.tally.fallback(cause, f"{self.binding.ladder.mpd_url}: a segment was too slow in coming")
