"""Picks the few viewers with whom each one is compared, so that the cost is not that of all pairs."""

import ipaddress
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steadycast.control.delays import DelayBook, Rows

# A signature is a viewer's round trip in this many slots of the last so many.
_SIGNATURE_SLOTS = 4
_SIGNATURE_SPAN = 16


class Prefixes(NamedTuple):
    """How many leading bits two addresses must have in common to make a shared link likely."""

    ipv4: int = 24
    ipv6: int = 56

    def network(self, address: str | None) -> int:
        """A number that sorts as the networks do, or −1 if there is no address."""
        try:
            parsed = ipaddress.ip_address(address or "")
        except ValueError:
            return -1
        host_bits = parsed.max_prefixlen - (self.ipv4 if parsed.version == 4 else self.ipv6)
        return int(parsed) >> host_bits << 1 | (parsed.version == 6)


def _neighbours(order: Rows, count: int) -> Rows:
    """The two next to each in `order`. One who is not in it gets itself."""
    found = np.repeat(np.arange(count)[:, None], 2, axis=1)
    found[order, 0], found[order, 1] = np.roll(order, 1), np.roll(order, -1)
    return found


def by_network(ranks: Rows, rng: np.random.Generator) -> Rows:
    """Neighbours by address: others each time, where a network has many viewers."""
    return _neighbours(np.lexsort((rng.random(len(ranks)), ranks)), len(ranks))


def by_signature(book: DelayBook, rows: Rows, rng: np.random.Generator) -> Rows:
    """Neighbours by how their round trips moved between a few recent moments, which differ each time."""
    ages = 2 + np.sort(rng.choice(_SIGNATURE_SPAN, _SIGNATURE_SLOTS, replace=False))
    moves = np.diff(book.at(rows, ages), axis=1)
    heard = np.flatnonzero(~np.isnan(moves.sum(axis=1)))
    fine, *coarse = moves[heard].T
    # Cells hold about as many viewers as there are cells along an axis, and are cut anew each time.
    width = max(len(heard), 1) ** (2 / 3) * 2
    cells = [(np.argsort(np.argsort(axis)) + rng.random() * width) // width for axis in coarse]
    return _neighbours(heard[np.lexsort((fine, *cells))], len(rows))


def mates(members: Sequence[int], count: int, rng: np.random.Generator) -> Rows:
    """For each member of a group, `count` of the others. They repeat if there are too few."""
    shuffled = rng.permutation(len(members))
    steps = 1 + np.arange(count) % max(len(members) - 1, 1)
    found = np.empty((len(members), count), np.intp)
    found[shuffled] = np.asarray(members)[shuffled[(np.arange(len(members))[:, None] + steps) % len(members)]]
    return found
