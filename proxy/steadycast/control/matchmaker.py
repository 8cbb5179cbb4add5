"""Finds viewers who share a link but have different controllers, as in a server with several workers.

It asks of a pair what `discovery` does, and says who should move. Their one controller does the rest.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from steadycast.control import matching
from steadycast.control.delays import DelayBook, Delays, agreement
from steadycast.control.evidence import Evidence

_CHUNK = 256  # viewers compared between two chances to stop


class Heard(NamedTuple):
    """One controller's viewers whose round trips are known."""

    ids: list[str]
    networks: list[int]
    groups: list[tuple[int, str]]  # the size and name of each one's found group, or 1 and its own id
    delays: Delays  # their rows of a `DelayBook`


class Match(NamedTuple):
    """The viewer is to move from one controller to another, and join the host's group there."""

    viewer: str
    source: int
    host: str
    target: int
    agreement: float


class Matchmaker:
    def __init__(self) -> None:
        self._rng = np.random.default_rng(0)
        self._suspects: dict[str, str] = {}  # the stranger who agreed best at the last comparison

    def round(self, now_s: float, heard: Sequence[Heard]) -> Iterator[Match | None]:
        """Controllers are named by their places in `heard`. Yields None wherever it may be paused."""
        if sum(bool(one.ids) for one in heard) < 2:
            self._suspects.clear()
            return
        ids = [name for one in heard for name in one.ids]
        networks = [network for one in heard for network in one.networks]
        groups = [group for one in heard for group in one.groups]
        owners = np.repeat(np.arange(len(heard)), [len(one.ids) for one in heard])
        book, rows = DelayBook.of(now_s, np.concatenate([one.delays for one in heard])), np.arange(len(ids))
        places, neighbours = {name: at for at, name in enumerate(ids)}, Counter(networks)
        columns = [np.array([places.get(self._suspects.get(name, ""), at) for at, name in enumerate(ids)])]
        for _ in matching.strangers(book, rows, networks, owners, self._rng, columns):
            yield None
        partners, self._suspects = np.column_stack(columns), {}
        movers, hosts = set[int](), set[int]()
        for first in range(0, len(ids), _CHUNK):
            yield None
            own, theirs = rows[first : first + _CHUNK, None], partners[first : first + _CHUNK]
            evidence = Evidence(
                agreement(book.recent(own), book.recent(theirs)), owners[own] != owners[theirs]
            )
            for row, column in enumerate(evidence.best_columns()):
                self._suspects[ids[first + row]] = ids[theirs[row, column]]
            for row, column in evidence.likely_pairs():
                # The smaller group gives way. The order is total, so no two change places.
                mover, host = sorted((first + row, int(theirs[row, column])), key=groups.__getitem__)
                near = neighbours[networks[host]] if networks[mover] == networks[host] >= 0 else 0
                free = not (mover in movers or mover in hosts or host in movers)
                if free and evidence.convinces(row, column, near, len(ids)):
                    movers.add(mover)
                    hosts.add(host)
                    score = float(evidence.scores[row, column])
                    yield Match(ids[mover], int(owners[mover]), ids[host], int(owners[host]), score)
