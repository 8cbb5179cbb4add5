"""Copies of popular bodies in the kernel's own pages, which Linux sends without copying them again.

The kernel goes on reading those pages until the player has acknowledged them, long after the call. So a
slab is only ever appended to, and given up whole by closing it, which leaves the kernel what it still needs.
"""

import asyncio
import contextlib
import ctypes
import mmap
import os
import sys
import weakref
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from steadycast.formats.mp4.boxes import Buffer
from steadycast.server.http.memory_file import memory_file

LEAST_BYTES = 2**17  # below this, the second system call costs what the copy does
_POPULAR_SENDS = 8  # making the copy costs about what so many sends save
_SHARE = 0.25  # of the cache's memory
_SLAB_BYTES = 2**24
_LEAST_AGE_S = 30.0  # of a slab that gives way, so that too many popular bodies do not keep replacing others
_HUGE_PAGE_BYTES = 2**21
_MADV_COLLAPSE, _MAP_FIXED = 25, 0x10


class Memory(Protocol):
    limit_bytes: int

    def reserve(self, size_bytes: int) -> bool: ...

    def release(self, size_bytes: int) -> None: ...


class Place(NamedTuple):
    """Where a body goes in a slab, and the pages that the slab grows by for it."""

    start: int
    new_at: int
    new_bytes: int


class Slab:
    """A file in memory. It is open for as long as anything refers to it."""

    def __init__(self, memory: Memory, now_s: float) -> None:
        self.descriptor, self.held_bytes, self.used_bytes = -1, 0, 0
        self.made_s = now_s
        self.bodies: weakref.WeakSet[KeptBody] = weakref.WeakSet()
        self._memory = memory
        if sys.platform == "linux":
            self.descriptor = memory_file("steadycast")

    def __del__(self) -> None:
        self._memory.release(self.held_bytes)
        if self.descriptor >= 0:
            os.close(self.descriptor)

    def make_room(self, size_bytes: int) -> Place | None:
        """At its end. None for lack of memory."""
        start, held_bytes = self.used_bytes, self.held_bytes
        more_bytes = max(_whole_pages(start + size_bytes) - held_bytes, 0)
        if more_bytes and not self._memory.reserve(more_bytes):
            return None
        self.held_bytes += more_bytes
        self.used_bytes += size_bytes
        return Place(start, held_bytes, more_bytes)

    def fill(self, place: Place, parts: Sequence[Buffer]) -> bool:
        """Returns whether all of them were written. Fill places in the order in which they were made."""
        at = place.start
        try:
            if place.new_bytes:
                os.ftruncate(self.descriptor, place.new_at + place.new_bytes)
                _use_huge_pages(self.descriptor, place.new_at, place.new_bytes)
            for part in parts:
                if os.pwrite(self.descriptor, part, at) != len(part):
                    return False
                at += len(part)
        except OSError:
            return False
        return True


class KeptBody:
    """A body that will not change: how often it has been sent, and where its copy is."""

    __slots__ = ("__weakref__", "parts", "sends", "size_bytes", "slab", "start")

    def __init__(self, parts: Sequence[Buffer]) -> None:
        self.parts, self.size_bytes = parts, sum(map(len, parts))
        self.sends = self.start = 0
        self.slab: Slab | None = None


class Pages:
    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self._slabs: list[weakref.ref[Slab]] = []  # oldest first
        self.copying: asyncio.Task[None] | None = None

    def note(self, body: KeptBody, now_s: float) -> None:
        """Counts a send of a body that has no copy, and starts on one if that is due."""
        body.sends += 1
        if body.sends < _POPULAR_SENDS or self.copying:
            return
        body.sends = 0
        with contextlib.suppress(OSError):  # it is sent as any other body is
            slab = self._with_room(body.size_bytes, now_s)
            if slab and (place := slab.make_room(body.size_bytes)):
                self.copying = asyncio.create_task(self._copy(body, slab, place))

    async def _copy(self, body: KeptBody, slab: Slab, place: Place) -> None:
        """In a thread, since the kernel may take tens of milliseconds to find a huge page."""
        try:
            if await asyncio.to_thread(slab.fill, place, body.parts):
                body.slab, body.start = slab, place.start
                slab.bodies.add(body)
        finally:
            self.copying = None

    def _with_room(self, size_bytes: int, now_s: float) -> Slab | None:
        most_bytes = _SHARE * self._memory.limit_bytes - _whole_pages(size_bytes)
        slabs = [slab for one in self._slabs if (slab := one())]
        if most_bytes < 0:
            return None
        while sum(slab.held_bytes for slab in slabs) > most_bytes:
            if now_s - slabs[0].made_s < _LEAST_AGE_S:
                return None
            for body in slabs.pop(0).bodies:
                body.slab = None
            self._slabs = list(map(weakref.ref, slabs))
        if not slabs or slabs[-1].used_bytes + size_bytes > _SLAB_BYTES:
            slabs.append(Slab(self._memory, now_s))
        self._slabs = list(map(weakref.ref, slabs))
        return slabs[-1]


def _whole_pages(size_bytes: int) -> int:
    return size_bytes + -size_bytes % _HUGE_PAGE_BYTES


def _use_huge_pages(descriptor: int, start: int, size_bytes: int) -> None:
    """Asks for them (Linux 6.1) for a part of the file that is still empty. They take less work to send."""
    for at in range(start, start + size_bytes, _HUGE_PAGE_BYTES):
        os.pwrite(descriptor, b"\0", at)  # a range with no page at all is refused
    libc, size = ctypes.CDLL(None), ctypes.c_size_t(size_bytes)
    # The request takes an aligned address, which Python's mmap cannot be asked for.
    with mmap.mmap(-1, size_bytes + _HUGE_PAGE_BYTES, mmap.MAP_PRIVATE) as room:
        address = ctypes.c_void_p(_whole_pages(ctypes.addressof(ctypes.c_char.from_buffer(room))))
        flags = mmap.MAP_SHARED | _MAP_FIXED
        libc.mmap(address, size, mmap.PROT_READ, flags, descriptor, ctypes.c_long(start))
        libc.madvise(address, size, _MADV_COLLAPSE)
