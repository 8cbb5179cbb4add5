"""A bottleneck in user space, which needs no privileges.

    async with user_space_link("shared", [lambda time_s: 2e6], rtt_s=0.04) as link:
        url = await link.connect(viewer=0, target=proxy.address)

The server has to feel the link, since the proxy takes throughput from its kernel's count of acknowledged
bytes. So the link keeps its receive window at a few kilobytes, and reads no faster than it carries.
"""

import asyncio
import contextlib
import socket
import time
from abc import ABC, abstractmethod
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from statistics import median
from typing import Literal

from steadycast.address import Address
from steadycast.testbed.shaping_relay import Gate, relay
from steadycast.testbed.site import LOOPBACK, Site

Rate = Callable[[float], float]  # seconds on the link's clock to bit/s of payload

# cell: each viewer has its own rate, and those downloading share the time.
# shared: the first rate is for all together. separate: each has its own rate, all the time.
# mixed: those with the same number in `links` share a bottleneck, and are each given its rate.
Kind = Literal["cell", "shared", "separate", "mixed"]

# A download's length is right to within a tick. Each tick costs a read for every download, so ticks grow
# longer as downloads grow in number, and slower.
_TICK_S = (0.01, 0.04)
_TICK_PER_DOWNLOAD_S = 0.004
# The receive window is acknowledged before it is carried, so it is the error in the server's count. It also
# sets how many reads a second the link costs, so a fast link has a wider one.
_WINDOW_S, _OWN_WINDOW_S = 0.003, 0.025  # a link of one's own carries larger segments
_WINDOW_BYTES = (2048, 16384)
_WINDOW_PACKETS = 4  # loopback's own packets of 64 KB would not fit
_SMALLEST_PACKET_BYTES = 536
_MOST_CREDIT_S = 0.5  # of the link's time, kept for a download that a busy machine is slow to move
_READ_BYTES = 1 << 16


@dataclass(frozen=True, slots=True)
class Layout:
    """Viewer i has entry i of each list, and a list repeats if there are more viewers."""

    kind: Kind
    rates: Sequence[Rate]
    rtt_s: float | Sequence[float] = 0
    links: Sequence[int] = (0,)

    def rate_of(self, viewer: int) -> Rate:
        return self.rates[0 if self.kind == "shared" else viewer % len(self.rates)]

    def rtt_s_of(self, viewer: int) -> float:
        return self.rtt_s[viewer % len(self.rtt_s)] if isinstance(self.rtt_s, Sequence) else self.rtt_s

    def bottleneck_of(self, viewer: int) -> int:
        if self.kind == "mixed":
            return self.links[viewer % len(self.links)]
        return viewer if self.kind == "separate" else 0

    def is_alone(self, viewer: int) -> bool:
        if self.kind == "mixed":
            return self.links.count(self.bottleneck_of(viewer)) == 1
        return self.kind == "separate"


class Link(ABC):
    site: Site  # where servers stand to be behind this link
    players: Site = LOOPBACK  # and where players do
    _zero: float

    @property
    def time_s(self) -> float:
        """The link's clock, which rates are a function of."""
        return time.monotonic() - self._zero

    def restart(self) -> None:
        """Sets the clock to 0."""
        self._zero = time.monotonic()

    @abstractmethod
    async def connect(self, viewer: int, target: Address, listen: Address | None = None) -> str:
        """A URL by which that viewer reaches `target`, for as long as the link is open."""


class _Lane(Gate):
    """One viewer's connections, which draw on one allowance."""

    def __init__(self, layout: Layout, viewer: int, busy: asyncio.Event, now_s: float) -> None:
        self.rate = rate = layout.rate_of(viewer)
        self.alone = layout.is_alone(viewer)
        self.bottleneck = self if self.alone else layout.bottleneck_of(viewer)
        window_s = _OWN_WINDOW_S if self.alone else _WINDOW_S
        self._window_bytes = median(rate(now_s + ahead_s) for ahead_s in range(0, 120, 5)) * window_s / 8
        self.credit_bytes = 0.0  # negative while bytes that were read are still crossing
        self.granted_bps = 0.0
        self.moved = False
        self.connections = 0
        self.paid = asyncio.Event()
        self._busy = busy

    def prepare(self, upstream: socket.socket) -> None:
        window = round(min(max(self._window_bytes, _WINDOW_BYTES[0]), _WINDOW_BYTES[1]))
        upstream.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, window)
        with contextlib.suppress(OSError, AttributeError):  # not every system lets a client set it
            packet = max(window // _WINDOW_PACKETS, _SMALLEST_PACKET_BYTES)
            upstream.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, packet)

    async def read(self, upstream: socket.socket) -> bytes:
        # With no credit, one byte is read on loan: that is how the link learns that more is waiting.
        allowed = max(1, min(int(self.credit_bytes), _READ_BYTES))
        data = await asyncio.get_running_loop().sock_recv(upstream, allowed)
        allowed = min(int(self.credit_bytes), _READ_BYTES)
        with contextlib.suppress(OSError):  # on loopback, each read has already drawn in the next window
            while len(data) < allowed and (more := upstream.recv(allowed - len(data))):
                data += more
        if data and hasattr(socket, "TCP_QUICKACK"):  # a delayed ACK would count as time on the link
            upstream.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        self.credit_bytes -= len(data)
        self.moved = True
        self._busy.set()
        if self.credit_bytes < 0:
            self.paid.clear()
            await self.paid.wait()
        return data


class UserSpaceLink(Link):
    site = LOOPBACK

    def __init__(self, layout: Layout, stack: AsyncExitStack) -> None:
        self._layout, self._stack = layout, stack
        self.restart()
        self._lanes: dict[object, _Lane] = {}
        self._busy = asyncio.Event()

    async def connect(self, viewer: int, target: Address, listen: Address | None = None) -> str:
        rtt_s = self._layout.rtt_s_of(viewer)
        entrance = relay(target, listen=listen, gate=lambda: self._lane(viewer, viewer), rtt_s=rtt_s)
        return (await self._stack.enter_async_context(entrance)).url

    async def admit(self, target: Address, listen: Address | None = None) -> Address:
        """Opens a way to `target` for players that are not ours. Each connection counts as a viewer 0."""
        rtt_s = self._layout.rtt_s_of(0)
        entrance = relay(target, listen=listen, gate=lambda: self._lane(object(), 0), rtt_s=rtt_s)
        return await self._stack.enter_async_context(entrance)

    @contextmanager
    def _lane(self, key: object, viewer: int) -> Iterator[Gate]:
        lane = self._lanes.setdefault(key, _Lane(self._layout, viewer, self._busy, self.time_s))
        lane.connections += 1
        try:
            yield lane
        finally:
            lane.connections -= 1
            if not lane.connections:
                del self._lanes[key]

    async def carry(self) -> None:
        """Hands out the link's time until cancelled, and sleeps while nobody wants it."""
        while True:
            await self._busy.wait()
            before, downloads = time.monotonic(), 1
            while self._busy.is_set():
                await asyncio.sleep(min(max(downloads * _TICK_PER_DOWNLOAD_S, _TICK_S[0]), _TICK_S[1]))
                now = time.monotonic()
                downloads = self._share(now - before)
                before = now

    def _share(self, elapsed_s: float) -> int:
        """Returns how many downloads had a share."""
        active = []
        unused_s: defaultdict[object, float] = defaultdict(float)
        for lane in self._lanes.values():
            if lane.credit_bytes > 0:
                # A download that has ended, or that its server cannot keep up, hands its time back.
                kept_bytes = min(lane.credit_bytes, lane.moved * _MOST_CREDIT_S * lane.granted_bps / 8)
                unused_s[lane.bottleneck] += 8 * (lane.credit_bytes - kept_bytes) / lane.granted_bps
                lane.credit_bytes = kept_bytes
            if lane.credit_bytes < 0 or lane.moved:
                active.append(lane)
            lane.moved = False
        if not active:
            self._busy.clear()
        middle_s = max(0.0, self.time_s - elapsed_s / 2)
        sharers = Counter(lane.bottleneck for lane in active)
        for lane in active:
            spare_s = 0.0 if lane.alone else unused_s[lane.bottleneck]
            share_s = (elapsed_s + spare_s) / sharers[lane.bottleneck]
            if (rate_bps := lane.rate(middle_s)) >= 1:
                lane.granted_bps = rate_bps
                lane.credit_bytes += share_s * rate_bps / 8
            if lane.credit_bytes >= 0:
                lane.paid.set()
        return len(active)


@asynccontextmanager
async def user_space_link(
    kind: Kind, rates: Sequence[Rate], *, rtt_s: float | Sequence[float] = 0, links: Sequence[int] = (0,)
) -> AsyncIterator[UserSpaceLink]:
    """The arguments are those of `Layout`."""
    async with AsyncExitStack() as stack:
        link = UserSpaceLink(Layout(kind, rates, rtt_s, links), stack)
        stack.callback(asyncio.create_task(link.carry()).cancel)
        yield link


@asynccontextmanager
async def shaped(target: Address, listen: Address, rate: Rate, *, rtt_s: float = 0) -> AsyncIterator[Address]:
    """Puts one shared link in front of a server: whoever connects to `listen` reaches `target` across it."""
    async with user_space_link("shared", [rate], rtt_s=rtt_s) as link:
        yield await link.admit(target, listen)
