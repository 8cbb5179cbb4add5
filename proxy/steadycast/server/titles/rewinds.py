"""Notices when a media playlist's numbers go back: its encoder has restarted, and may use old names again."""

import time
from collections.abc import Hashable

from cachetools import LRUCache

from steadycast.formats.hls.media_playlist import MediaPlaylist

_PLAYLISTS = 2**15
_CACHED_BEHIND = 5  # segments by which a cache on the way may be late
_APART_S = 10.0  # every viewer with a token of its own shows the same restart


def is_late_copy(playlist: MediaPlaylist, known_next_number: int) -> bool:
    behind = known_next_number - playlist.next_number
    return not playlist.ended and 0 < behind <= min(playlist.count, _CACHED_BEHIND)


class Rewinds:
    def __init__(self) -> None:
        self._next_numbers: LRUCache[int, int] = LRUCache(_PLAYLISTS)
        self._reported_s: LRUCache[str, float] = LRUCache(_PLAYLISTS)

    def went_back(self, name: str, asked_as: Hashable, playlist: MediaPlaylist) -> bool:
        """`asked_as` tells sessions apart, which may each have numbers of their own. `name` does not."""
        key = hash(asked_as)
        if playlist.ended and key not in self._next_numbers:
            return False
        if is_late_copy(playlist, known := self._next_numbers.get(key, 0)):
            return False
        self._next_numbers[key], now_s = playlist.next_number, time.monotonic()
        if playlist.next_number >= known or now_s - self._reported_s.get(name, float("-inf")) < _APART_S:
            return False
        self._reported_s[name] = now_s
        return True
