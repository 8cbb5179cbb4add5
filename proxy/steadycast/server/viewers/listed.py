"""What the proxy remembers of an HLS viewer, beyond its session."""

import asyncio
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from steadycast.server.titles.ladder import Ladder
from steadycast.server.titles.playlist_store import Listing

_PAST_STRETCHES = 8
_PLAIN_INITS = 256
_PLAYLISTS = 16  # a player may keep the URLs that it saw first, and play them a few refreshes later
_SIGNED_URLS = 2**14


@dataclass(slots=True)
class Listed:
    """Stretches go by the keys of their sets."""

    key: str
    listing: Listing | None = None
    live: bool = False
    ladders: dict[str, Ladder] = field(default_factory=dict)
    passed: set[str] = field(default_factory=set)  # stretches that will not get a ladder
    switched: dict[str, bool] = field(default_factory=dict)  # as each stretch began
    plain_inits: dict[str, None] = field(default_factory=dict)  # by URL less its query: sent as they were
    # The rung whose playlist it read last, and `MediaPlaylist.parts`.
    parts: tuple[int, Mapping[str, int]] = (0, {})
    parts_of: tuple[int, int] | None = None  # the rung and the segment whose parts it is loading
    refreshing: dict[int, asyncio.Task[None]] = field(default_factory=dict)  # by set
    awaited: str = ""  # the last stretch that some rung's playlist did not show in time
    _signed: deque[frozenset[int]] = field(default_factory=lambda: deque(maxlen=_PLAYLISTS))

    def take(self, set_at: int, ladders: dict[str, Ladder], passed: set[str]) -> None:
        """One set's. The last few stretches that have left a live playlist may still be asked for."""
        own = f"/{set_at}"
        gone = [key for key in self.ladders if key.endswith(own) and key not in ladders]
        for key in gone[:-_PAST_STRETCHES]:
            del self.ladders[key]
        self.ladders |= ladders
        self.passed = {key for key in self.passed if not key.endswith(own)} | passed
        while len(self.switched) > len(self.ladders) + _PAST_STRETCHES:
            del self.switched[next(iter(self.switched))]

    def note_plain_init(self, url: str) -> None:
        self.plain_inits[url] = None
        if len(self.plain_inits) > _PLAIN_INITS:
            del self.plain_inits[next(iter(self.plain_inits))]

    def note_signed(self, hashes: frozenset[int]) -> None:
        """Of the signed URLs in a playlist that it is sent."""
        if hashes and not any(hashes is known for known in self._signed):
            self._signed.append(hashes)
        while len(self._signed) > 2 and sum(map(len, self._signed)) > _SIGNED_URLS:
            self._signed.popleft()

    def was_given(self, url: str) -> bool:
        return any(hash(url) in hashes for hashes in self._signed)
