"""Remembers rewritten `moof` boxes, for segments that the cache may not keep but that many viewers get."""

from cachetools import FIFOCache

from steadycast.formats.mp4.fragment import Conversion, Fragment, convert_fragment

_MOST_BYTES = 2**22  # about a thousand segments' worth
_ENTRY_BYTES = 600
_SYNC_BYTES = 200


class Fragments:
    """A box is known by its own bytes, so a viewer gets nothing that the origin did not send for it."""

    def __init__(self) -> None:
        self._known: FIFOCache[tuple[bytes, Conversion, int], tuple[Fragment, int]] = FIFOCache(
            _MOST_BYTES, getsizeof=lambda entry: entry[1]
        )

    def convert(self, moof: bytes, conversion: Conversion, file_offset: int) -> Fragment:
        key = moof, conversion, file_offset
        if known := self._known.get(key):
            return known[0]
        fragment = convert_fragment(*key)
        size_bytes = _ENTRY_BYTES + len(moof) + len(fragment.moof) + _SYNC_BYTES * len(fragment.sync_samples)
        if size_bytes <= _MOST_BYTES // 16:
            self._known[key] = fragment, size_bytes
        return fragment
