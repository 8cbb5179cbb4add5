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
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from statistics import median
from typing import Literal

from steadycast.address import Address
from steadycast.testbed.shaping_relay import Gate, relay
from steadycast.testbed.site import LOOPBACK, Site

Rate = Callable[[float], float]  # seconds on the link's clock to bit/s of payload

# cell: each viewer has its own rate, and those downloading share the time.
# shared: the first rate is for all together. separate: each has its own rate, all the time.
Kind = Literal["cell", "shared", "separate"]

# A download's length is right to within a tick. Each tick costs a read for every download, so ticks grow
# longer as downloads grow in number, and slower.
_TICK_S = (0.01, 0.04)
_TICK_PER_DOWNLOAD_S = 0.004
# The receive window is acknowledged before it is carried, so it is the error in the server's count. It also
# sets how many reads a second the link costs, so a fast link has a wider one.
_WINDOW_S = {"cell": 0.003, "shared": 0.003, "separate": 0.025}  # a link of one's own carries larger segments
_WINDOW_BYTES = (2048, 16384)
_WINDOW_PACKETS = 4  # loopback's own packets of 64 KB would not fit
_SMALLEST_PACKET_BYTES = 536
_MOST_CREDIT_S = 0.5  # of the link's time, kept for a download that a busy machine is slow to move
_READ_BYTES = 1 << 16


class Link(ABC):
    site: Site  # where servers stand to be behind this link

    def __init__(self, kind: Kind, rates: Sequence[Rate], rtt_s: float, stack: AsyncExitStack) -> None:
        self._kind, self._rates, self._rtt_s, self._stack = kind, rates, rtt_s, stack
        self.restart()

    @property
    def time_s(self) -> float:
        """The link's clock, which rates are a function of."""
        return time.monotonic() - self._zero

    def restart(self) -> None:
        """Sets the clock to 0."""
        self._zero = time.monotonic()

    @abstractmethod
    async def connect(self, viewer: int, target: Address, listen: Address | None = None) -> str:
        """A URL on this machine by which that viewer reaches `target`, for as long as the link is open."""


class _Lane(Gate):
    """One viewer's connections, which draw on one allowance."""

    def __init__(self, rate: Rate, busy: asyncio.Event, now_s: float, window_s: float) -> None:
        self.rate = rate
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

    def __init__(self, kind: Kind, rates: Sequence[Rate], rtt_s: float, stack: AsyncExitStack) -> None:
        super().__init__(kind, rates, rtt_s, stack)
        self._lanes: dict[object, _Lane] = {}
        self._busy = asyncio.Event()

    async def connect(self, viewer: int, target: Address, listen: Address | None = None) -> str:
        entrance = relay(target, listen=listen, gate=lambda: self._lane(viewer, viewer), rtt_s=self._rtt_s)
        return (await self._stack.enter_async_context(entrance)).url

    async def admit(self, target: Address, listen: Address | None = None) -> Address:
        """Opens a way to `target` for players that are not ours. Each connection counts as a viewer 0."""
        entrance = relay(target, listen=listen, gate=lambda: self._lane(object(), 0), rtt_s=self._rtt_s)
        return await self._stack.enter_async_context(entrance)

    @contextmanager
    def _lane(self, key: object, viewer: int) -> Iterator[Gate]:
        rate = self._rates[0 if self._kind == "shared" else viewer % len(self._rates)]
        lane = self._lanes.setdefault(key, _Lane(rate, self._busy, self.time_s, _WINDOW_S[self._kind]))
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
        active, unused_s = [], 0.0
        for lane in self._lanes.values():
            if lane.credit_bytes > 0:
                # A download that has ended, or that its server cannot keep up, hands its time back.
                kept_bytes = min(lane.credit_bytes, lane.moved * _MOST_CREDIT_S * lane.granted_bps / 8)
                unused_s += 8 * (lane.credit_bytes - kept_bytes) / lane.granted_bps
                lane.credit_bytes = kept_bytes
            if lane.credit_bytes < 0 or lane.moved:
                active.append(lane)
            lane.moved = False
        if not active:
            self._busy.clear()
        middle_s = max(0.0, self.time_s - elapsed_s / 2)
        for lane in active:
            share_s = elapsed_s if self._kind == "separate" else (elapsed_s + unused_s) / len(active)
            if (rate_bps := lane.rate(middle_s)) >= 1:
                lane.granted_bps = rate_bps
                lane.credit_bytes += share_s * rate_bps / 8
            if lane.credit_bytes >= 0:
                lane.paid.set()
        return len(active)


@asynccontextmanager
async def user_space_link(
    kind: Kind, rates: Sequence[Rate], *, rtt_s: float = 0
) -> AsyncIterator[UserSpaceLink]:
    """Viewer i follows `rates[i]`, and the list repeats if there are more viewers."""
    async with AsyncExitStack() as stack:
        link = UserSpaceLink(kind, rates, rtt_s, stack)
        stack.callback(asyncio.create_task(link.carry()).cancel)
        yield link


@asynccontextmanager
async def shaped(target: Address, listen: Address, rate: Rate, *, rtt_s: float = 0) -> AsyncIterator[Address]:
    """Puts one shared link in front of a server: whoever connects to `listen` reaches `target` across it."""
    async with user_space_link("shared", [rate], rtt_s=rtt_s) as link:
        yield await link.admit(target, listen)
