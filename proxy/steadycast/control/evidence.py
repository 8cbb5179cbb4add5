"""How much agreement of two viewers' round trips shows that they share a link."""

from math import log

import numpy as np

from steadycast.control.delays import Agreement, Delays, Mask, Rows

# This many slots in common, and agreement in both level and change. Then the changes alone, which a
# common drift does not fool, and the mean of the two must each be so many standard errors from chance. On
# the packet-level path, at most one in 40,000 pairs of unrelated stretches reached 4.
LEAST_SLOTS = 24
_JOIN_LEVEL = 0.7
_JOIN_CHANGE = 0.5
_SURE_CHANGE = 2.8
_SURE_NEAR = 3.8  # within one address prefix
_SURE = 4.4
_SLOTS_PER_SAMPLE = 3  # neighbouring slots say much the same
# And more for each e-fold of viewers to choose among, since some of thousands of pairs agree by chance.
_SURE_PER_CHOICE = 0.12


def _standard_errors(scores: Delays, slots: Rows) -> Delays:
    """Fisher's z."""
    return np.asarray(np.arctanh(np.clip(scores, 0, 0.95)) * np.sqrt(slots / _SLOTS_PER_SAMPLE))


class Evidence:
    """On some viewers, each against a few strangers. `other` is False where it was set against itself."""

    def __init__(self, found: Agreement, other: Mask) -> None:
        self.scores = (found.level + found.change) / 2
        self._sureness = sureness = other * _standard_errors(self.scores, found.slots)
        likely = (found.slots >= LEAST_SLOTS) & (found.level >= _JOIN_LEVEL) & (found.change >= _JOIN_CHANGE)
        changes = _standard_errors(found.change, found.change_slots)
        self._likely = likely & (changes >= _SURE_CHANGE) & (sureness >= _SURE_NEAR)

    def best_columns(self) -> list[int]:
        return list(self._sureness.argmax(axis=1).tolist())

    def likely_pairs(self) -> list[list[int]]:
        """Rows and columns."""
        return list(np.argwhere(self._likely).tolist())

    def convinces(self, row: int, column: int, neighbours: int, crowd: int) -> bool:
        """Of a likely pair. `neighbours` counts the viewers in their prefix, and is 0 if they have two."""
        least, choices = (_SURE_NEAR, neighbours) if neighbours else (_SURE, crowd)
        return bool(self._sureness[row, column] >= least + _SURE_PER_CHOICE * log(choices))
