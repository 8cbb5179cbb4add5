"""Follows a player's buffer, stalls, pauses and seeks from its requests and reports.

Two facts carry the inference. A starved player always has a request open, so only that time can be a
stall. And a player that waits before asking has all the buffer it wants, which shows its ceiling.
"""

from steadycast.control.tuning import ASSUMED_CEILING_S, FILL_PAD_S, USEFUL_CEILING_S

# A longer gap between a delivery and the next request is the player's own choice, not a round trip.
_WAIT_S = 0.4
_DETOUR_S = 2.0
# The buffer is kept under the ceiling, so too low a ceiling would never be found out. It creeps up by this
# share of the time played, until the player waits again.
_CREEP = 0.05
# Players show no stall for a shortfall this brief, and inference is no more exact.
_LEAST_STALL_S = 0.1
# A report older than this no longer makes the buffer a reported one.
_REPORT_LIFE_S = 30.0
# Requests may run this far ahead of the last one without being a seek: some players fetch in parallel.
_MAX_SKIP = 2
# Parallel requests may arrive in any order. One for a segment that was passed over this recently, and by no
# more than this, shows that the jump was no seek.
_OVERTAKEN_S = 2.0
_MAX_OVERTAKEN = 16
# Segments behind the front whose delivery is remembered.
_REMEMBERED = 48
_REMEMBERED_BITS = (1 << _REMEMBERED) - 1


class Playback:
    __slots__ = (
        "asked_s",
        "at_s",
        "buffer_s",
        "ceiling_s",
        "credited",
        "doubt_s",
        "duration_s",
        "emptied_doubt_s",
        "emptied_s",
        "first_asked_s",
        "front",
        "full_s",
        "idle_buffer_s",
        "idle_since_s",
        "inferred_s",
        "lent_s",
        "playing",
        "reported_until_s",
        "resumed_s",
        "said_buffer_s",
        "said_s",
        "shortfall_s",
        "skipped_s",
        "stall_s",
        "stalling",
        "stalls",
        "startup_s",
        "waiting",
    )

    def __init__(self, now_s: float) -> None:
        self.at_s = self.asked_s = self.first_asked_s = self.idle_since_s = now_s
        self.buffer_s = 0.0  # the best estimate
        self.inferred_s = 0.0  # the estimate that ignores reports
        self.idle_buffer_s = 0.0
        self.full_s: float | None = None  # the level at which the player was last seen to wait
        self.ceiling_s = ASSUMED_CEILING_S  # the level to plan with
        self.lent_s = 0.0  # added to the buffer because the last wait looked like a pause
        self.doubt_s = 0.0  # all that waits have added since the buffer was last known
        self.duration_s = 2.0
        self.front = -1  # the furthest segment asked for since the last seek
        self.credited = 0  # bit k: segment front − k has been delivered
        self.playing = self.waiting = self.stalling = False
        self.reported_until_s = self.said_s = -1e18
        self.skipped_s = -1e18  # when a request last passed over a segment
        self.emptied_s = 0.0  # the inferred buffer that this cost, if it was taken for a seek
        self.emptied_doubt_s = 0.0  # and how much of that was in doubt
        self.said_buffer_s = -1.0
        self.resumed_s: float | None = None  # when a stall seemed to end, until the next request
        self.shortfall_s = self.stall_s = 0.0
        self.stalls = 0
        self.startup_s: float | None = None

    def advance(self, now_s: float) -> float:
        """Plays up to now. Returns the seconds of stall that this added."""
        elapsed_s = now_s - self.at_s
        if elapsed_s <= 0:
            return 0.0
        self.at_s = now_s
        if not self.playing:
            return 0.0
        self.inferred_s = self.inferred_s - elapsed_s if self.inferred_s > elapsed_s else 0.0
        short_s = elapsed_s - self.buffer_s
        if short_s <= 0:
            self.buffer_s = -short_s
            return 0.0
        self.buffer_s = 0.0
        if not self.waiting:
            return 0.0
        if not self.stalling:
            self.shortfall_s = short_s = self.shortfall_s + short_s
            if short_s < _LEAST_STALL_S:
                return 0.0
            self.stalling = True
            self.stalls += 1
        self.stall_s += short_s
        return short_s

    def said(self, now_s: float, buffer_s: float) -> float:
        """The player reports its buffer. Returns the seconds of stall that this added."""
        self.reported_until_s = now_s + _REPORT_LIFE_S
        if buffer_s == self.said_buffer_s and self.front >= 0 and not self.credited & 1:
            return 0.0  # a retry, which repeats the report of the first attempt
        late_s = 0.0
        if self.resumed_s is not None:
            # It has more left than it should, so it resumed later than its segment was acknowledged.
            late_s = max(min(buffer_s - self.buffer_s, now_s - self.resumed_s), 0.0)
            self.stall_s += late_s
            self.resumed_s = None
        self.buffer_s = self.said_buffer_s = buffer_s
        self.said_s, self.doubt_s = now_s, 0.0
        return late_s

    def asked(self, now_s: float, segment: int, duration_s: float) -> None:
        """A request for a video segment has arrived."""
        step = segment - self.front
        if self.front < 0:
            self.first_asked_s = self.skipped_s = now_s
            self.front = segment
        elif step > 0:
            self._move_on(now_s, step)
        elif now_s - self.skipped_s <= _OVERTAKEN_S and self._missing(-step):
            self._refill()
        elif -step * duration_s > self.buffer_s + duration_s:
            self.front, self.credited = segment, 0
            self.emptied_s = self.emptied_doubt_s = 0.0
            self._empty(now_s)
        self.duration_s = duration_s
        self.asked_s = now_s
        self.waiting = True
        self.resumed_s = None

    def detoured(self, now_s: float) -> None:
        """The coming request is for another Representation, so a short wait went on its init segment."""
        if now_s - self.idle_since_s < _DETOUR_S:
            self.idle_since_s = now_s

    def renumber(self, segment: int) -> None:
        """The next request is for `segment` of another period, and follows on from the last."""
        if self.front >= 0:
            self.front = segment - 1 if segment else 0
            self.credited = 0

    def _move_on(self, now_s: float, step: int) -> None:
        near = step <= _MAX_OVERTAKEN
        self.front += step
        self.credited = (self.credited << step) & _REMEMBERED_BITS if near else 0
        if step > 1:
            if now_s - self.skipped_s > _OVERTAKEN_S:
                self.emptied_s = self.emptied_doubt_s = 0.0
            self.skipped_s = now_s
        if step > _MAX_SKIP:
            self.emptied_s = self.emptied_s + self.inferred_s if near else 0.0
            self.emptied_doubt_s = self.emptied_doubt_s + self.doubt_s if near else 0.0
            self._empty(now_s)
        elif not self.waiting and self.playing and now_s - self.idle_since_s > _WAIT_S:
            self._waited(now_s)
        else:
            self._hurried()

    def _missing(self, behind: int) -> bool:
        return 0 < behind <= _MAX_OVERTAKEN and not self.credited >> behind & 1

    def _refill(self) -> None:
        """What looked like a seek was a request that overtook others."""
        if self.emptied_s:
            self.inferred_s += self.emptied_s
            if self.said_s < self.skipped_s - _WAIT_S:
                self.buffer_s += self.emptied_s
                self.doubt_s += self.emptied_doubt_s
            self.playing, self.emptied_s, self.emptied_doubt_s = True, 0.0, 0.0

    def _empty(self, now_s: float) -> None:
        """The player has sought."""
        self.inferred_s = self.lent_s = self.doubt_s = 0.0
        self.stalling = False
        if now_s - self.said_s > _WAIT_S:
            self.buffer_s = 0.0
        self.playing = self.buffer_s > 0

    def _waited(self, now_s: float) -> None:
        self.lent_s = 0.0
        if now_s - self.idle_since_s > self.duration_s + _WAIT_S and now_s > self.reported_until_s:
            # A playing player would have had room by now. After a pause it asks at its usual level.
            resumed_s = max(self.idle_buffer_s - self.duration_s, self.full_s or 0.0, self.buffer_s)
            self.lent_s = resumed_s - self.buffer_s
            self.doubt_s = min(self.doubt_s + self.lent_s, resumed_s)
            self.buffer_s = self.inferred_s = resumed_s
        level_s = self.buffer_s
        if self.full_s is not None and level_s < self.full_s:
            # One slow round trip or a busy player must not halve the ceiling.
            level_s = (level_s + 3 * self.full_s) / 4
        self.full_s = level_s
        self.ceiling_s = min(level_s, USEFUL_CEILING_S)

    def _hurried(self) -> None:
        """The player asked at once, so it is not full."""
        if self.full_s is not None and self.buffer_s > self.full_s + 1.5 * self.duration_s:
            # Its last wait was a hiccup; or no pause, but the way of a player that fetches in bursts.
            self.buffer_s = max(self.buffer_s - self.lent_s, 0.0)
            self.inferred_s = max(self.inferred_s - self.lent_s, 0.0)
            self.doubt_s = max(self.doubt_s - self.lent_s, 0.0)
            self.full_s, self.lent_s, self.ceiling_s = None, 0.0, ASSUMED_CEILING_S
        if self.buffer_s > self.ceiling_s:
            self.ceiling_s = min(self.buffer_s, USEFUL_CEILING_S)
        elif self.ceiling_s < ASSUMED_CEILING_S:
            self.ceiling_s += _CREEP * self.duration_s

    def arrived(self, now_s: float, segment: int, duration_s: float) -> bool:
        """A video segment has been delivered. Returns whether it was new to the player."""
        behind = self.front - segment
        if not 0 <= behind < _REMEMBERED:
            return False
        fresh = not self.credited >> behind & 1
        if fresh:
            self.credited |= 1 << behind
            self.buffer_s += duration_s
            self.inferred_s += duration_s
            self.playing = True
            if self.stalling:
                self.resumed_s, self.stalling = now_s, False
            self.shortfall_s = 0.0
        self.waiting = not self.credited & 1
        self.idle_since_s = now_s
        self.idle_buffer_s = self.buffer_s
        return fresh

    def gave_up(self, now_s: float) -> None:
        """The open request ended without its segment."""
        self.waiting = False
        self.idle_since_s = now_s
        self.idle_buffer_s = self.buffer_s

    def idle(self, now_s: float) -> bool:
        """A playing player asks about once a segment, even when it is full."""
        return not self.waiting and now_s - self.idle_since_s > 1.5 * self.duration_s + 1

    def fill(self, buffer_s: float) -> float:
        """A buffer level as a share of this player's ceiling."""
        return (buffer_s + FILL_PAD_S) / (self.ceiling_s + FILL_PAD_S)

    def credible_s(self) -> float:
        """The buffer as far as other viewers should pay for it: a false report moves it a segment at most."""
        buffer_s, inferred_s = self.buffer_s, self.inferred_s
        return buffer_s if buffer_s > inferred_s - self.duration_s else inferred_s - self.duration_s
