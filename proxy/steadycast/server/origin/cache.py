"""Origin responses in memory, least recently used out first."""

from collections import OrderedDict
from collections.abc import Iterable
from weakref import WeakValueDictionary

from steadycast.formats.urls import sendable, without_query
from steadycast.server.http.headers import Asker
from steadycast.server.http.slabs import Pages
from steadycast.server.origin.shared_response import SharedResponse
from steadycast.server.settings import CacheSettings

# A URL, a Range header, and whether gzip was accepted.
Key = tuple[str, str, bool]

_MAX_VARIANTS = 8  # of one URL; `Vary: User-Agent` would otherwise make look-ups slow


class Lease:
    """Held by whoever relies on a file's answer, to hear that the file has changed."""

    revoked = False


class Cache:
    def __init__(self, settings: CacheSettings) -> None:
        self.used_bytes = 0
        self.evictions = 0
        self._slots: OrderedDict[Key, list[SharedResponse]] = OrderedDict()
        self._keys: dict[str, set[Key]] = {}  # by file
        self._leases: WeakValueDictionary[str, Lease] = WeakValueDictionary()  # by file
        self.pages = Pages(self)
        self.resize(settings)

    def resize(self, settings: CacheSettings) -> None:
        self.limit_bytes = int(settings.size_mb * 1e6)
        # One response must not be able to push out most of the others.
        self.max_object_bytes = max(min(int(settings.max_object_mb * 1e6), self.limit_bytes // 2), 1)
        self.reserve(0)

    def __len__(self) -> int:
        return len(self._slots)

    def reserve(self, size_bytes: int) -> bool:
        while self.used_bytes + size_bytes > self.limit_bytes:
            if not self._slots:
                return False
            self.forget(next(iter(self._slots)))
            self.evictions += 1
        self.used_bytes += size_bytes
        return True

    def release(self, size_bytes: int) -> None:
        self.used_bytes -= size_bytes

    def find(self, key: Key, asker: Asker) -> SharedResponse | None:
        """A whole or still arriving answer that suits the asker, fresh or not."""
        for answer in self._slots.get(key, ()):
            if suits(answer, asker):
                self._slots.move_to_end(key)
                return answer
        return None

    def store(self, key: Key, answer: SharedResponse) -> None:
        others = [old for old in self._slots.pop(key, ()) if old.kept and old.variant != answer.variant]
        self._slots[key] = [answer, *others[: _MAX_VARIANTS - 1]]
        self._keys.setdefault(_file(key[0]), set()).add(key)

    def forget(self, key: Key) -> None:
        if self._slots.pop(key, None) is not None:
            keys = self._keys[file := _file(key[0])]
            keys.remove(key)
            if not keys:
                del self._keys[file]

    def lease(self, url: str) -> Lease:
        return self._leases.setdefault(_file(url), Lease())

    def invalidate(self, url: str) -> None:
        """Drops a file's variants and ranges, under any query, and tells those who rely on it."""
        for key in self._keys.pop(file := _file(url), ()):
            del self._slots[key]
        if lease := self._leases.pop(file, None):
            lease.revoked = True

    def invalidate_under(self, folders: Iterable[str]) -> None:
        starts = tuple(map(sendable, folders))
        for file in {*self._keys, *self._leases}:
            if file.startswith(starts):
                self.invalidate(file)


def _file(url: str) -> str:
    return sendable(without_query(url))


def variant_of(asker: Asker, names: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    sent = asker.outgoing(with_credentials=True)
    return tuple(tuple(sent.getall(name, ())) for name in names)


def suits(answer: SharedResponse, asker: Asker) -> bool:
    freshness = answer.freshness
    if not answer.kept or (not freshness.public and asker.has_credentials):
        return False
    return not freshness.varies_by or answer.variant == variant_of(asker, freshness.varies_by)
