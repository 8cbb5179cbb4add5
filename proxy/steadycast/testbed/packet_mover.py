"""The process that carries a packet path's packets between two TUN devices.

It is run as a script, and imports only the standard library so that it starts at once. Its input is a line of
JSON with the plan, and later a line with the monotonic time at which the traces begin. It ends when its input
closes or its time is up, and then prints how it did.

Towards a host, a packet meets random loss, a drop-tail queue and half the round trip. Back, only the delay.
"""

import contextlib
import heapq
import io
import itertools
import json
import os
import random
import select
import socket
import sys
import time
from collections import Counter, deque
from collections.abc import Sequence
from typing import Any

_TICK_S = 0.001  # packets move in batches, since waking costs more than a packet does
_LONGEST_DRAIN_S = 0.01  # a queue keeps one rate for as long
_PAYLOAD = 1448 / 1500  # rates are of TCP's payload in full packets
_READ_BYTES = 2048
_MOST_READS = 2000  # from one device in a tick, so that a flood cannot stop the clock
_SOURCE, _DESTINATION = slice(12, 16), slice(16, 20)  # in an IPv4 header
_LATENESS_STEP_S = 0.0005


class Queue:
    """A drop-tail queue, drained at a rate that goes in steps. The last step lasts for ever."""

    def __init__(self, steps: Sequence[Sequence[float]], limit_bytes: float) -> None:
        self._ends_s = [*itertools.accumulate(step_s for step_s, _ in steps[:-1]), float("inf")]
        self._rates = [rate_bps / 8 / _PAYLOAD for _, rate_bps in steps]
        self._step = 0
        self._limit_bytes = limit_bytes
        self._packets: deque[tuple[bytes, float]] = deque()
        self._sent_bytes = 0.0  # of the first packet
        self.size_bytes = 0
        self.bytes_per_s = self._rates[0]

    def offer(self, packet: bytes, delay_s: float) -> bool:
        if self.size_bytes + len(packet) > self._limit_bytes:
            return False
        self._packets.append((packet, delay_s))
        self.size_bytes += len(packet)
        return True

    def follow(self, time_s: float) -> None:
        while time_s >= self._ends_s[self._step]:
            self._step += 1
        self.bytes_per_s = self._rates[self._step]

    def needs_s(self) -> float:
        return (self.size_bytes - self._sent_bytes) / self.bytes_per_s if self.bytes_per_s else float("inf")

    def drain(self, share_s: float, start_s: float, stretch: float) -> list[tuple[float, bytes]]:
        """Sends for `share_s`, spread over `stretch` times as long. Returns when each packet arrives."""
        packets, sent, done_bytes = self._packets, [], -self._sent_bytes
        budget_bytes = share_s * self.bytes_per_s
        while packets and done_bytes + len(packets[0][0]) <= budget_bytes and budget_bytes:
            packet, delay_s = packets.popleft()
            done_bytes += len(packet)
            self.size_bytes -= len(packet)
            sent.append((start_s + stretch * done_bytes / self.bytes_per_s + delay_s, packet))
        self._sent_bytes = budget_bytes - done_bytes if packets else 0.0
        return sent


def share_time(queues: Sequence[Queue], start_s: float, elapsed_s: float) -> list[tuple[float, bytes]]:
    """The queues of one bottleneck have equal turns, and what one does not need goes to the others."""
    if len(queues) == 1:
        return queues[0].drain(elapsed_s, start_s, 1)
    sent, left_s = [], elapsed_s
    for at, queue in enumerate(sorted(queues, key=Queue.needs_s)):
        share_s = left_s / (len(queues) - at)
        left_s -= min(share_s, queue.needs_s())
        sent += queue.drain(share_s, start_s, elapsed_s / share_s)
    return sent


class Mover:
    def __init__(self, plan: dict[str, Any]) -> None:
        self._servers, self._players = (io.FileIO(plan[end], "r+") for end in ("servers", "players"))
        queues = [Queue(one["steps"], one["limit_bytes"]) for one in plan["queues"]]
        self._bottlenecks = [[queues[at] for at in members] for members in plan["bottlenecks"]]
        self._hosts = {
            # A packet waits half a tick on average for its delivery.
            socket.inet_aton(one["address"]): (
                queues[one["queue"]],
                max(one["rtt_s"] - _TICK_S, 0) / 2,
                random.Random(one["seed"]),
            )
            for one in plan["hosts"]
        }
        # A packet is timed from when it left its queue, so that need be noticed only before it is due.
        self._drain_every_s = min(_LONGEST_DRAIN_S, *(delay_s for _, delay_s, _ in self._hosts.values()))
        self._loss = plan["loss"]
        self._end_s = time.monotonic() + plan["limit_s"]
        self._zero_s = float("inf")
        self._flying: list[tuple[float, int, io.FileIO, bytes]] = []
        self._order = itertools.count()
        self._lateness: Counter[int] = Counter()
        self._lost = self._dropped = 0

    def run(self, orders: io.FileIO) -> None:
        inputs = [self._servers, self._players, orders]
        for one in inputs:
            os.set_blocking(one.fileno(), False)
        before_s = time.monotonic()
        while (now_s := time.monotonic()) < self._end_s and (order := orders.read(64)) != b"":
            if order:
                self._zero_s = float(order.split()[-1])
            queued = self._drain(before_s, now_s)
            self._deliver(now_s)
            # After delivering, since the kernel answers a packet while it is being written.
            queued |= self._take(now_s)
            before_s = now_s
            due_s = now_s + self._drain_every_s if queued else self._end_s
            due_s = min(due_s, self._flying[0][0]) if self._flying else due_s
            if due_s > now_s + _TICK_S:
                select.select(inputs, [], [], max(due_s - time.monotonic(), 0))
            if (early_s := now_s + _TICK_S - time.monotonic()) > 0:
                time.sleep(early_s)

    def _drain(self, before_s: float, now_s: float) -> bool:
        queued, trace_s = False, (before_s + now_s) / 2 - self._zero_s
        for bottleneck in self._bottlenecks:
            if waiting := [queue for queue in bottleneck if queue.size_bytes]:
                queued = True
                for queue in waiting:
                    queue.follow(trace_s)
                for due_s, packet in share_time(waiting, before_s, now_s - before_s):
                    heapq.heappush(self._flying, (due_s, next(self._order), self._players, packet))
        return queued

    def _deliver(self, now_s: float) -> None:
        flying = self._flying
        while flying and flying[0][0] <= now_s:
            due_s, _, device, packet = heapq.heappop(flying)
            device.write(packet)
            self._lateness[int((now_s - due_s) / _LATENESS_STEP_S)] += 1

    def _take(self, now_s: float) -> bool:
        """A packet of no host of ours goes nowhere."""
        queued = False
        for _ in range(_MOST_READS):
            if not (packet := self._players.read(_READ_BYTES)):
                break
            if host := self._hosts.get(packet[_SOURCE]):
                heapq.heappush(self._flying, (now_s + host[1], next(self._order), self._servers, packet))
        for _ in range(_MOST_READS):
            if not (packet := self._servers.read(_READ_BYTES)):
                break
            if host := self._hosts.get(packet[_DESTINATION]):
                queue, delay_s, chance = host
                if self._loss and chance.random() < self._loss:
                    self._lost += 1
                elif queue.offer(packet, delay_s):
                    queued = True
                else:
                    self._dropped += 1
        return queued

    def report(self) -> dict[str, float]:
        packets = self._lateness.total()
        steps = sorted(self._lateness) or [0]
        counts = itertools.accumulate(self._lateness[step] for step in steps)
        p99 = next(step for step, count in zip(steps, counts, strict=True) if count >= 0.99 * packets)
        total = sum((step + 0.5) * count for step, count in self._lateness.items())
        return {
            "packets": packets,
            "lost": self._lost,
            "dropped": self._dropped,
            "late_mean_s": total / max(packets, 1) * _LATENESS_STEP_S,
            "late_p99_s": (p99 + 1) * _LATENESS_STEP_S,
            "late_most_s": (steps[-1] + 1) * _LATENESS_STEP_S,
            "cpu_s": time.process_time(),
        }


if __name__ == "__main__":
    mover = Mover(json.loads(sys.stdin.buffer.readline()))
    os.write(1, b"ready\n")
    mover.run(io.FileIO(0))
    with contextlib.suppress(BrokenPipeError):  # the parent has gone
        os.write(1, json.dumps(mover.report()).encode())
