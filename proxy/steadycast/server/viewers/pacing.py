"""Slows the downloads of a player that ignores hints, so that it infers the rung that was chosen."""

from dataclasses import dataclass

# A player that heeds CMSD has one or two requests under way when a lower hint arrives.
_OVERSHOOTS_BEFORE_PACING = 3
# Pacing goes on well after the player has come down, or its estimate would send it straight back up.
_PACED_FOR_S = 120.0
# Players keep 10 to 15% of their estimate in hand, and the buffer must still grow.
_PACE_OVER_BITRATE = 1.3
_LONGEST_PACED_S = 9.0  # bytes keep coming, and dash.js allows 20 s for them all
# In segment durations. At 1.8 dash.js abandons a download, and may then decode it under the wrong init.
_SLOWEST_PACED = 1.5
# Pacing eases off as the buffer nears this. One download at full speed would undo the player's estimate.
_RESERVE_S = 2.0
# Of video fetched on a drained buffer. dash.js needs about 20 s to forget a link 200 times too fast.
_PATIENCE_S = 40.0


@dataclass(slots=True)
class Pacer:
    """One viewer's pacing on one ladder."""

    _chosen: int | None = None
    _asked: int = 0
    _overshoots: int = 0  # requests in a row above the chosen rung
    _until_s: float = 0.0
    _unmoved_s: float = 0.0

    @property
    def gave_up(self) -> bool:
        """The player keeps its rung whatever the pace, so pacing only endangers its buffer."""
        return self._unmoved_s >= _PATIENCE_S

    def saw(self, now_s: float, asked: int, chosen: int) -> None:
        """The player has asked for one rung, where the controller chose another or the same."""
        above = self._chosen is not None and asked > max(self._chosen, chosen)
        self._overshoots = self._overshoots + 1 if above else 0
        if not self.gave_up and (not above or asked < self._asked):
            self._unmoved_s = 0.0
        self._asked, self._chosen = asked, chosen
        if self._overshoots >= _OVERSHOOTS_BEFORE_PACING:
            self._until_s = now_s + _PACED_FOR_S

    def pace_bps(
        self, now_s: float, chosen_bps: float, size_bytes: int, duration_s: float, buffer_s: float
    ) -> float:
        """The rate for the segment that was last asked for, or 0 for full speed."""
        if now_s > self._until_s or self.gave_up:
            return 0.0
        longest_s = min(_LONGEST_PACED_S, _SLOWEST_PACED * duration_s)
        spare_s = min(buffer_s / 2, buffer_s - _RESERVE_S)
        if spare_s <= 0:
            return 0.0
        if spare_s < longest_s:
            self._unmoved_s += duration_s
        return max(_PACE_OVER_BITRATE * chosen_bps, 8 * size_bytes / min(longest_s, spare_s))
