"""Picks the few viewers with whom each one is compared, so that the cost is not that of all pairs.

Viewers are put in an order in which sharers tend to be near each other, and the order is cut into blocks of
a fixed size. A rough score within each block names the partner who is worth a careful look.
"""

import ipaddress
from collections.abc import Iterator, Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from steadycast.control.delays import DelayBook, Delays, Rows, changes

BLOCK = 192
_SIGNATURES = 2
# A signature is how a viewer's round trip moved between three of this many latest slots.
_SIGNATURE_SPAN = 8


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


def by_network(ranks: Rows, rng: np.random.Generator) -> Rows:
    """In order of address, from a random start, so that blocks end in other places each time."""
    return np.roll(np.lexsort((rng.random(len(ranks)), ranks)), rng.integers(BLOCK))


def by_signature(book: DelayBook, rows: Rows, rng: np.random.Generator) -> Rows:
    """In order of how their round trips moved lately. Those who were not downloading then come last."""
    ages = 2 + np.sort(rng.choice(_SIGNATURE_SPAN, 3, replace=False))
    first, second = np.diff(book.at(rows, ages), axis=1).T
    unheard = np.isnan(first + second)
    # Strips of the first move are as wide as a block is long in the second.
    strips = np.argsort(np.argsort(first)) // np.sqrt(len(rows) * BLOCK / 2)
    return np.lexsort(
        (rng.random(len(rows)), np.where(unheard, 0, second), np.where(unheard, 0, strips), unheard)
    )


def likeliest(delays: Delays, groups: Rows) -> Rows:
    """For each viewer of a block, the one of another group whose round trip changes most like its own."""
    moves = changes(delays)
    heard = ~np.isnan(moves)
    moves, counted = np.where(heard, moves, np.float32(0)), heard.astype(np.float32)
    squares = (moves * moves) @ counted.T
    scores = (moves @ moves.T) / (squares + squares.T + np.float32(1e-9)) * np.sqrt(counted @ counted.T)
    scores[groups[:, None] == groups] = -np.inf
    return np.asarray(scores.argmax(axis=1))


def strangers(
    book: DelayBook,
    rows: Rows,
    networks: Sequence[int],
    groups: Rows,
    rng: np.random.Generator,
    columns: list[Rows],
) -> Iterator[int]:
    """Adds columns that name, for each viewer, a likely one of another group. Yields each step's work."""
    rank_of = {network: rank for rank, network in enumerate(sorted(set(networks)))}
    ranks = np.array([rank_of[network] for network in networks], np.intp)
    for turn in range(1 + _SIGNATURES * (len(rows) > BLOCK)):
        yield len(rows) // 20
        order = by_signature(book, rows, rng) if turn else by_network(ranks, rng)
        columns.append(found := np.empty(len(rows), np.intp))
        for block in np.array_split(order, ceil(len(order) / BLOCK)):
            yield len(block)
            found[block] = block[likeliest(book.recent(rows[block]), groups[block])]


def mates(members: Sequence[int], count: int, rng: np.random.Generator) -> Rows:
    """For each member of a group, `count` of the others. They repeat if there are too few."""
    shuffled = rng.permutation(len(members))
    steps = 1 + np.arange(count) % max(len(members) - 1, 1)
    found = np.empty((len(members), count), np.intp)
    found[shuffled] = np.asarray(members)[shuffled[(np.arange(len(members))[:, None] + steps) % len(members)]]
    return found
