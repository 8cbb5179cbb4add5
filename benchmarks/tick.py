"""The controller's cost: a whole tick, the longest slice of one, a request, and a viewer's memory.

Times are CPU time, so that other work on the machine disturbs them less.
"""

import math
import random
import sys
import time
import tracemalloc
from statistics import median

from threadpoolctl import threadpool_limits

from steadycast.control import Controller, Report
from steadycast.control.controller import TICK_WORK
from steadycast.replay.synthetic import synthetic_titles
from steadycast.replay.title import Looped
from tests.control.network import Network

INTERVAL_S = 2.0
WARM_ROUNDS = 4
ROUNDS = 9
MOST_GROWTH = 15
MOST_SHARE = 0.02


class Crowd:
    """Viewers in mid-stream, who each fetch a segment every round. Their links are tight."""

    def __init__(self, viewers, groups=1):
        rng, titles = random.Random(0), synthetic_titles(50)
        self.controller, self.now_s, self.segment = Controller(), 0.0, 0
        self.members = [
            (str(k), str(k % groups), Looped(rng.choice(titles), rng.randrange(60)), rng.uniform(0.7e6, 3e6))
            for k in range(viewers)
        ]
        self._per_group = viewers / groups
        for _ in range(WARM_ROUNDS):
            self.fetch()
            self.controller.tick(self.now_s, math.inf)

    def fetch(self):
        """Returns the controller's seconds for each request, with this loop's own."""
        controller, segment, report = self.controller, self.segment, Report(16.0)
        now_s, step_s = self.now_s, 4.0 / len(self.members)
        start = time.thread_time()
        for name, group, curves, rate_bps in self.members:
            viewer = controller.viewer(now_s, name, group, name)
            controller.report(now_s, viewer, report)
            rung = controller.choose(now_s, viewer, curves, segment).rung
            size_bytes = curves.rungs[rung].bitrate_bps / 2
            transfer = controller.begin(now_s, viewer, size_bytes, curves, segment, rung)
            now_s += step_s
            controller.delivered(now_s, transfer, 8 * size_bytes / rate_bps / self._per_group)
        self.now_s, self.segment = now_s, segment + 1
        return (time.thread_time() - start) / len(self.members)

    def whole_tick_s(self):
        """From the viewers' state to a new price, and from that to every viewer's decision."""
        self.fetch()
        controller, now_s = self.controller, self.now_s
        start = time.thread_time()
        solved = controller.tick(now_s, math.inf)
        decisions = [
            controller.choose(now_s, controller.find(name), curves, self.segment)
            for name, _, curves, _ in self.members
        ]
        seconds = time.thread_time() - start
        assert solved == 1 and all(decision.price > 0 for decision in decisions)
        return seconds

    def longest_slice_s(self):
        """The longest that the proxy's ticks take, until every group that is due is solved."""
        self.fetch()
        longest_s = 0.0
        while self.controller.next_due_s() <= self.now_s:
            start = time.thread_time()
            self.controller.tick(self.now_s)
            longest_s = max(longest_s, time.thread_time() - start)
        return longest_s


def bytes_per_viewer():
    sizes = []
    for viewers in (200, 600):
        tracemalloc.start()
        crowd = Crowd(viewers)
        for _ in range(20):
            crowd.fetch()
        sizes.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    return (sizes[1] - sizes[0]) / 400


def finding(viewers):
    """A minute of viewers in fours behind made-up queues, with unrelated addresses.

    Gives the share of a core that finding groups takes, its longest slice, and the shares of viewers who are
    then with one who shares their link, and with one who does not.
    """
    links = [k // 4 for k in range(viewers)]
    random.Random(0).shuffle(links)
    network, slices_s = Network(links), []
    discovery = network.controller._discovery
    run = discovery.run

    def sliced(now_s, work):
        while discovery.next_due_s() <= now_s:
            start = time.thread_time()
            run(now_s, TICK_WORK)
            slices_s.append(time.thread_time() - start)
        return work

    discovery.run = sliced
    with threadpool_limits(1):  # as in `serve`
        groups = network.play(60)
    right = sum(len(group) for group in groups if len({links[k] for k in group}) == 1)
    wrong = sum(map(len, groups)) - right
    return sum(slices_s) / 60, max(slices_s), right / viewers, wrong / viewers


def main():
    small, large, apart = Crowd(1000), Crowd(10_000), Crowd(5000, groups=5000)
    times = [(small.whole_tick_s(), large.whole_tick_s()) for _ in range(ROUNDS)]
    small_s, large_s = (median(column) for column in zip(*times, strict=True))
    growth, share = large_s / small_s, small_s / INTERVAL_S
    print(f"whole tick, 1,000 viewers    {small_s * 1e3:6.1f} ms: {share:.2%} of 2 s (target: under 2%)")
    print(f"whole tick, 10,000 viewers   {large_s * 1e3:6.1f} ms: {growth:.1f} times (target: at most 15)")
    for label, crowd in (("10,000 viewers", large), ("5,000 groups  ", apart)):
        print(f"longest tick, {label} {median(crowd.longest_slice_s() for _ in range(3)) * 1e3:6.1f} ms")
    print(f"one request                  {median(small.fetch() for _ in range(ROUNDS)) * 1e6:6.1f} µs")
    print(f"one viewer                   {bytes_per_viewer() / 1e3:6.1f} kB")
    for viewers in (300, 3000):
        core, longest_s, right, wrong = finding(viewers)
        print(
            f"finding groups, {viewers:5,} viewers {core:.2%} of a core, "
            f"longest slice {longest_s * 1e3:.1f} ms; "
            f"after 60 s {right:.1%} joined rightly and {wrong:.1%} wrongly"
        )
    return growth <= MOST_GROWTH and share < MOST_SHARE


if __name__ == "__main__":
    sys.exit(0 if main() else "A target was missed.")
