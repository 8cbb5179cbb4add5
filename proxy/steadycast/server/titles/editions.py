"""Notices when a manifest describes the same files otherwise than before: they were then encoded again."""

from array import array
from collections import OrderedDict
from collections.abc import Hashable
from weakref import ref

from steadycast.formats.presentation import Manifest, Representation
from steadycast.server.titles.versions import Document

_URLS = 4096
_CHANGES = 256


class Editions:
    def __init__(self) -> None:
        # By URL with its query, which may choose a channel or a time to start from.
        self._latest: OrderedDict[str, tuple[ref[Document], array[int]]] = OrderedDict()
        self._reported: OrderedDict[Hashable, None] = OrderedDict()

    def is_new(self, url: str, document: Document) -> bool:
        """True once for each change, however many viewers' URLs show it."""
        last, before = self._latest.pop(url, (None, array("q")))
        now = before if last is not None and last() is document else _edition(document.manifest)
        self._latest[url] = ref(document), now
        if len(self._latest) > _URLS:
            self._latest.popitem(last=False)
        if now == before:
            return False
        earlier = _by_rung(before)
        changed = frozenset(said for rung, said in _by_rung(now).items() if earlier.get(rung, said) != said)
        change = document.manifest.url, changed
        if not changed or change in self._reported:
            return False
        self._reported[change] = None
        if len(self._reported) > _CHANGES:
            self._reported.popitem(last=False)
        return True


def _edition(manifest: Manifest) -> "array[int]":
    """Each rung, and then what is said of it. They are hashed, since one is kept for every viewer's URL."""
    edition = array("q")
    for one in manifest.sets:
        for rung in one.representations:
            first_url, extent = _cut(rung) if one.aligned and not manifest.live else ("", None)
            said = manifest.epoch, rung.codecs, rung.width, rung.height, extent
            key = manifest.live, one.key, rung.id, rung.init and rung.init.url, first_url
            # A live encoder may restate its bandwidths at every refresh.
            edition.extend((hash(key), hash((said, None if manifest.live else rung.bandwidth_bps))))
    return edition


def _by_rung(edition: "array[int]") -> dict[int, int]:
    return dict(zip(edition[::2], edition[1::2], strict=True))


def _cut(rung: Representation) -> tuple[str, Hashable]:
    """A playlist's first file, and its extent. MPEG-TS has no init segment to show a change."""
    assert rung.segments
    listed = rung.segments.listed
    return listed[0].url, (len(listed), listed[-1].byte_range, rung.segments.timeline.runs[-1])
