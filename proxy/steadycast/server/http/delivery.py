"""Measures how long the link takes to carry each response.

A write returns once the kernel has the bytes, which says nothing of the link. Linux counts the bytes that
the player has acknowledged and the time that some were outstanding, and that ratio is the throughput.
Elsewhere the send buffer is made small, so that the time a write blocks comes close to it.
"""

import asyncio
import contextlib
import socket
import struct
import sys
import time
from collections.abc import Callable
from typing import Protocol

from steadycast.control import Transfer

# struct tcp_info (Linux 4.10): unacked, rtt, bytes_acked, notsent_bytes, min_rtt, busy_time, rwnd_limited.
_TCP_INFO = struct.Struct("=24xI40xI48xQ16xII16xQQ")
_ROUND_TRIP_INFO = struct.Struct("=68xI72xII16xQ")  # rtt, notsent_bytes, min_rtt, busy_time
_TCP_INFO_OPTION = 11
_PORTABLE_BUFFER_BYTES = 32768  # Linux doubles it. It caps a viewer at about 64 KB a round trip.
_SWEEP_S = 0.02  # the controller counts a transfer as sharing the link until it hears of its end
_LONGEST_GAP_S = 0.25
# A link is believed to be at most this much faster than a slow reader or an encoder lets it show, so a wrong
# guess costs one late segment, and a right one still climbs a rung or two at a time.
_MOST_DISCOUNT = 6


class Sink(Protocol):
    """Hears how each transfer is going."""

    def progress(
        self, now_s: float, transfer: Transfer, acked_bytes: int, busy_s: float, rtt_s: float
    ) -> None: ...

    def delivered(
        self, now_s: float, transfer: Transfer, busy_s: float | None, rtt_s: float, size_bytes: int
    ) -> None: ...

    def abandoned(self, now_s: float, transfer: Transfer, acked_bytes: int, busy_s: float | None) -> None: ...


class _Borrowed(socket.socket):
    """A transport's socket, which that closes. uvloop's stand-in would duplicate it for every call."""

    def __del__(self) -> None:
        self.detach()


class Meters:
    """Looks in on every open transfer, when it may have ended and a few times a second before."""

    def __init__(self, steering: Sink, method: str, patience_s: float) -> None:
        self.steering = steering
        self.method = "portable" if method == "kernel" and sys.platform != "linux" else method
        self.patience_s = patience_s
        self.open: set[Meter] = set()
        self._timer: asyncio.TimerHandle | None = None

    def watch(self, meter: "Meter") -> None:
        self.open.add(meter)
        if self._timer is None:
            self._timer = asyncio.get_running_loop().call_later(_SWEEP_S, self._sweep)

    def _sweep(self) -> None:
        now_s = time.monotonic()
        self._timer = asyncio.get_running_loop().call_later(_SWEEP_S, self._sweep) if self.open else None
        for meter in [meter for meter in self.open if meter.due_s <= now_s]:
            meter.look(now_s)


class Meter:
    """One connection's. Call `start` before a measured response, `written` after it, and `skip` otherwise."""

    def __init__(
        self, meters: Meters, transport: asyncio.Transport, link: socket.socket | None = None
    ) -> None:
        """`link` is the player's socket, if the transport is not on it."""
        self._meters = meters
        self.socket = link or _Borrowed(fileno=transport.get_extra_info("socket").fileno())
        self._kernel = self._can_count = meters.method == "kernel" and self._has_counters()
        self.reported = meters.method == "reported"
        self._timed = self._slow_reader = False
        self._buffer_bytes = 0
        if not self._kernel and not self.reported:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _PORTABLE_BUFFER_BYTES)
            self._buffer_bytes = self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF)
        self.transfer: Transfer | None = None
        # Told at each look at the open transfer: the time, the bytes acknowledged, and the silence since.
        self.watcher: Callable[[float, int, float], None] | None = None
        self.due_s = 0.0
        self.blocked_s = 0.0  # time that writes have waited, since `start`
        self._base: tuple[int, int, int] | None = None  # the counters, if nothing was sent since
        self._wrote_us = 0  # the busy time at the last write
        self._size_bytes: int | None = None  # None until all is written
        self._moved = (0, 0.0)  # bytes acknowledged, and since when
        self._waiter: asyncio.Future[None] | None = None

    def _has_counters(self) -> bool:
        try:
            return self._counters()[4] > 0  # a sandbox's emulated stack leaves the round-trip time at 0
        except (OSError, struct.error):
            return False

    def _counters(self) -> tuple[int, ...]:
        return _TCP_INFO.unpack(self.socket.getsockopt(socket.IPPROTO_TCP, _TCP_INFO_OPTION, _TCP_INFO.size))

    def skip(self) -> None:
        self._base = None

    def start(self, now_s: float, transfer: Transfer, relayed: bool, slow_reader: bool) -> None:
        """A `relayed` response goes to another proxy, which hides the viewer's link.

        Time that a `slow_reader` keeps its window shut is not the link's. For other players it is counted,
        since that is how a shaping relay on the way shows.
        """
        self._slow_reader = slow_reader
        self.transfer, self._size_bytes, self.blocked_s = transfer, None, 0.0
        self._kernel, self._timed = self._can_count and not relayed, self._buffer_bytes > 0 and not relayed
        if not self._kernel:
            self._base = None
        else:
            if self._base is None:
                _, _, acked, _, _, busy_us, shut_us = self._counters()
                self._base = acked, busy_us, shut_us
            self._wrote_us = self._base[1]
            self._moved, self.due_s = (0, now_s), now_s + _SWEEP_S / 2
            self._meters.watch(self)

    def more(self) -> None:
        """Call it before each write but the first.

        The kernel counts a whole round trip as busy for every low-latency chunk or paced burst, so a stream
        of them would show its own bitrate on any link. Only what queueing added to that trip is the link's.
        """
        if self.transfer is None or self._base is None:
            return
        info = self.socket.getsockopt(socket.IPPROTO_TCP, _TCP_INFO_OPTION, _ROUND_TRIP_INFO.size)
        rtt_us, unsent, least_us, busy_us = _ROUND_TRIP_INFO.unpack(info)
        since_us, self._wrote_us = busy_us - self._wrote_us, busy_us
        if not unsent:
            link_us = max(rtt_us - least_us, since_us - least_us, since_us // _MOST_DISCOUNT)
            self._base = self._base[0], self._base[1] + max(since_us - link_us, 0), self._base[2]

    def written(self, size_bytes: int) -> None:
        self._size_bytes = size_bytes
        if self._kernel:
            if self.due_s > (soon_s := self._moved[1] + _SWEEP_S):
                self.due_s = soon_s
        elif self.transfer is not None:
            # What the send buffer took at once was not timed, so a small body tells nothing.
            timed_bytes = size_bytes - self._buffer_bytes
            known = self._timed and timed_bytes >= self._buffer_bytes
            busy_s = self.blocked_s * size_bytes / timed_bytes if known else None
            self._meters.steering.delivered(time.monotonic(), self._end(), busy_s, 0.0, size_bytes)

    async def settled(self) -> None:
        """Returns when the open transfer has ended, for a connection that would otherwise close first."""
        if self.transfer is not None:
            self._waiter = asyncio.get_running_loop().create_future()
            await self._waiter

    def look(self, now_s: float, last: bool = False) -> None:
        """With `last`, the transfer is over whatever the counters say: the player hung up or asked again."""
        steering, size_bytes = self._meters.steering, self._size_bytes
        if self.transfer is None:
            return
        try:
            counters = self._counters() if self._kernel else None
        except OSError:
            counters = None
        if counters is None or self._base is None:
            steering.abandoned(now_s, self._end(), 0, None)
            return
        unacked, rtt_us, total_bytes, unsent, least_us, total_us, shut_us = counters
        acked_bytes, busy_s = total_bytes - self._base[0], (total_us - self._base[1]) / 1e6
        if self._slow_reader:
            busy_s = max(busy_s - (shut_us - self._base[2]) / 1e6, busy_s / _MOST_DISCOUNT)
        idle = not (unacked or unsent)
        if size_bytes is not None and ((idle and acked_bytes >= size_bytes) or (last and not unsent)):
            self._base = (total_bytes, total_us, shut_us) if idle else None
            steering.delivered(
                now_s, self._end(), busy_s, least_us / 1e6 if least_us < 2**31 else 0.0, size_bytes
            )
            return
        if acked_bytes > self._moved[0] or idle:
            self._moved = acked_bytes, now_s
        if last or now_s - self._moved[1] > self._meters.patience_s:
            self._base = None
            steering.abandoned(now_s, self._end(), acked_bytes, busy_s)
            return
        # The round trip is news only if something was acknowledged since the last look.
        rtt_s = rtt_us / 1e6 if self._moved[1] == now_s and not idle else 0.0
        steering.progress(now_s, self.transfer, acked_bytes, busy_s, rtt_s)
        left_bytes = (size_bytes or self.transfer.size_bytes) - acked_bytes
        # Well before the end is due, since the rate rises when other transfers finish.
        left_s = left_bytes * busy_s / acked_bytes if acked_bytes else busy_s
        self.due_s = now_s + min(0.4 * left_s, _LONGEST_GAP_S)
        if self.watcher is not None:
            self.watcher(now_s, acked_bytes, now_s - self._moved[1])

    def _end(self) -> Transfer:
        transfer, self.transfer, self.watcher = self.transfer, None, None
        assert transfer is not None
        self._meters.open.discard(self)
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)
        return transfer

    def reset_on_close(self) -> None:
        """Makes closing the connection look like a failure, and not like the end of a body."""
        with contextlib.suppress(OSError):
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
