"""Each viewer's recent round trips on one time grid, and how well two viewers' agree.

Flows through one queue see it fill and drain together, and by the same milliseconds (RFC 8382).
"""

from math import ceil, floor
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]
Delays = NDArray[np.float32]

SLOT_S = 0.25
SLOTS = 160
# Between two samples that are further apart the queue may have done anything.
_LONGEST_GAP_S = 0.65
# Changes are taken over this many slots: the kernel smooths the round trip, and slow flows see it late.
_CHANGE_SLOTS = 3
# Smaller swings are the jitter of hosts, which all viewers have in common, and count against agreement.
_JITTER_S = 0.002


class Agreement(NamedTuple):
    """Of pairs of viewers, over the slots in which both were downloading.

    Each figure is Lin's concordance without the means: 1 only if they move together and equally far.
    """

    slots: NDArray[np.intp]
    level: Delays
    change_slots: NDArray[np.intp]
    change: Delays


class DelayBook:
    """A row for each viewer that has been heard, with NaN where it was not downloading."""

    def __init__(self) -> None:
        self._table: Delays = np.full((0, SLOTS), np.nan, np.float32)
        self._free: list[int] = []
        self._slot = 0  # the newest; the table is a ring

    @classmethod
    def of(cls, now_s: float, table: Delays) -> Self:
        """From rows that other books gave with `rows` just now."""
        book = cls()
        book._table, book._slot = table, floor(now_s / SLOT_S)
        return book

    def rows(self, now_s: float, rows: Rows) -> Delays:
        """A copy, for another book."""
        self.advance(now_s)
        return self._table[rows]

    def fill(self, now_s: float, row: int, delays: Delays) -> None:
        """With a row that another book gave just now."""
        self.advance(now_s)
        self._table[row] = delays

    def open(self) -> int:
        if not self._free:
            count = len(self._table)
            more = np.full((count + 16, SLOTS), np.nan, np.float32)
            self._table = np.concatenate([self._table, more])
            self._free = list(range(len(self._table) - 1, count - 1, -1))
        return self._free.pop()

    def close(self, row: int) -> None:
        self._table[row] = np.nan
        self._free.append(row)

    def advance(self, now_s: float) -> None:
        slot = floor(now_s / SLOT_S)
        for stale in range(max(self._slot + 1, slot - SLOTS + 1), slot + 1):
            self._table[:, stale % SLOTS] = np.nan
        self._slot = max(self._slot, slot)

    def add(self, row: int, before_s: float, before_rtt_s: float, now_s: float, rtt_s: float) -> None:
        """Fills the slots between two samples of one transfer."""
        gap_s = now_s - before_s
        if 0 < gap_s <= _LONGEST_GAP_S:
            last, slope = floor(now_s / SLOT_S), (rtt_s - before_rtt_s) / gap_s
            if last > self._slot:
                self.advance(now_s)
            for slot in range(ceil(before_s / SLOT_S), last + 1):
                self._table[row, slot % SLOTS] = before_rtt_s + slope * (slot * SLOT_S - before_s)

    def recent(self, rows: Rows) -> Delays:
        """A copy with one more axis than `rows`, oldest slot first."""
        return np.roll(self._table[rows], -(self._slot + 1), axis=-1)

    def at(self, rows: Rows, ages: Rows) -> Delays:
        """A column for each age, in slots."""
        return self._table[rows[:, None], (self._slot - ages) % SLOTS]


def agreement(ones: Delays, others: Delays) -> Agreement:
    """Compares along the last axis."""
    return Agreement(*_concordance(ones, others), *_concordance(changes(ones), changes(others)))


def changes(delays: Delays) -> Delays:
    return delays[..., _CHANGE_SLOTS:] - delays[..., :-_CHANGE_SLOTS]


def _concordance(ones: Delays, others: Delays) -> tuple[NDArray[np.intp], Delays]:
    both = ~np.isnan(ones + others)
    slots = both.sum(axis=-1)
    count = np.maximum(slots, 1).astype(np.float32)

    def centred(delays: Delays) -> Delays:
        known = np.where(both, delays, np.float32(0))
        return np.asarray((known - (known.sum(axis=-1) / count)[..., None]) * both)

    def dot(left: Delays, right: Delays) -> Delays:
        return np.asarray(np.einsum("...k,...k->...", left, right))

    x, y = centred(ones), centred(others)
    return slots, 2 * dot(x, y) / (dot(x, x) + dot(y, y) + 2 * count * np.float32(_JITTER_S**2))
