"""Viewers behind made-up queues, for the tests of finding groups."""

import math
import random
from collections import Counter

from steadycast.control import Basis, Controller, Prefixes
from steadycast.replay.queueing import Queue
from tests.control.scene import Steady


class Network:
    """Viewers who download for some seconds and rest a moment, each behind the queue that it is given."""

    def __init__(
        self, links, address=lambda number: f"10.{number // 250}.{number % 250}.1", controller=None, now_s=0.0
    ):
        self.controller = Controller(find_groups=Prefixes()) if controller is None else controller
        self.links, self.now_s = list(links), now_s
        self.viewers = [
            self.controller.viewer(now_s, str(k), client=address(k)) for k in range(len(self.links))
        ]
        self.queues, self._busy = {}, Counter()
        self._zero_s = now_s
        self._rng, self._curves = random.Random(1), Steady()
        self._next_s = [now_s + self._rng.uniform(0, 3) for _ in self.links]

    def play(self, seconds, delay_s=None):
        for _ in range(round(4 * seconds)):
            self.now_s += 0.25
            self._busy = Counter(
                link for link, one in zip(self.links, self.viewers, strict=True) if one.transfers
            )
            for at, viewer in enumerate(self.viewers):
                if not viewer.gone:
                    self._step(at, viewer, delay_s or self._queued_s)
            self.controller.tick(self.now_s, math.inf)
        return self.groups()

    def _queued_s(self, link, now_s):
        if link not in self.queues:
            self.queues[link] = Queue(str(link))
        return self.queues[link].delay_s(now_s - self._zero_s) if link is not None else 0.0

    def _step(self, at, viewer, delay_s):
        controller, now_s, due = self.controller, self.now_s, self.now_s >= self._next_s[at]
        if not viewer.transfers:
            if due:
                controller.begin(now_s, viewer, 250_000, self._curves, viewer.segment + 1, 3)
                self._next_s[at] = now_s + self._rng.uniform(2, 4)
            return
        transfer = viewer.transfers[0]
        busy_s = now_s - transfer.begun_s
        acked_bytes = transfer.mark_bytes + 6e4 / self._busy[self.links[at]]
        if due:
            controller.delivered(now_s, transfer, busy_s, size_bytes=acked_bytes)
            self._next_s[at] = now_s + self._rng.uniform(0, 1)
        else:
            rtt_s = 0.03 + 0.01 * (at % 9) + delay_s(self.links[at], now_s)
            controller.progress(now_s, transfer, acked_bytes, busy_s, rtt_s)

    def groups(self):
        found = [group.name for group in self.controller.groups() if group.basis is Basis.FOUND]
        return sorted(sorted(int(view.id) for view in self.controller.viewers(0, name)) for name in found)
