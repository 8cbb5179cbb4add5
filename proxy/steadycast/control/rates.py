"""Estimates of link rates, from how long transfers took and how many overlapped."""

from math import exp, sqrt

from steadycast.control import tuning
from steadycast.control.tuning import FAST_MEMORY_S, LONG_MEMORY_S, SLOW_MEMORY_S

# Evidence of sharing is kept for about this many samples.
_SHARING_MEMORY = 1500
# The least evidence to act on: as much as ten changes between one transfer and two.
_LEAST_EVIDENCE = 4.0
# A group's links count as apart once the slope is surely under the first, and as shared over the second.
_APART_SLOPE = 0.35
_SHARED_SLOPE = 0.5
_SURE = 2.5  # standard errors


class LinkClock:
    """Counts ∫ dt / n(t): the link time that each of n overlapping transfers has had."""

    __slots__ = ("active", "at_s", "duty", "share_s", "used_s")

    def __init__(self, now_s: float) -> None:
        self.at_s = now_s
        self.active = 0
        self.share_s = 0.0
        self.used_s = 0.0  # time with any transfer open
        self.duty = 1.0  # how much of an open transfer's time is spent on the link, not on the origin

    def advance(self, now_s: float) -> float:
        elapsed_s = now_s - self.at_s
        if elapsed_s > 0:
            self.at_s = now_s
            if self.active:
                self.share_s += elapsed_s / self.active
                self.used_s += elapsed_s
        return self.share_s


class Sharing:
    """Tells whether a group's viewers really share a bottleneck.

    If they do, a transfer slows in proportion as others join it; if not, it keeps its rate. This regresses
    relative changes in a viewer's rate on those in the overlap: the slope is 1 for one link and 0 for many.
    """

    __slots__ = ("count", "xx", "xy", "yy")

    def __init__(self) -> None:
        self.count = self.xx = self.xy = self.yy = 0.0

    def add(self, more_overlap: float, less_rate: float) -> None:
        keep = 1 - 1 / _SHARING_MEMORY
        self.count = self.count * keep + 1
        self.xx = self.xx * keep + more_overlap * more_overlap
        self.xy = self.xy * keep + more_overlap * less_rate
        self.yy = self.yy * keep + less_rate * less_rate

    def apart(self, so_far: bool) -> bool:
        if self.xx < _LEAST_EVIDENCE and self.count < _SHARING_MEMORY / 2:
            return so_far
        xx = self.xx + 1e-9
        slope = self.xy / xx
        error = _SURE * sqrt(max(self.yy / xx - slope * slope, 0.0) / self.count) + 1e-3 / xx
        return slope - error < _SHARED_SLOPE if so_far else slope + error < _APART_SLOPE


class RateEstimate:
    """A viewer's peak rate p = bits / ∫ dt/n(t) over three memories, and its recent throughput."""

    __slots__ = (
        "at_s",
        "busy_s",
        "fast_bits",
        "fast_bps",
        "fast_link_s",
        "long_bits",
        "long_bps",
        "long_link_s",
        "measured",
        "peak_bps",
        "plan_bps",
        "slow_bits",
        "slow_busy_s",
        "slow_link_s",
        "throughput_bps",
    )

    def __init__(self, now_s: float, peak_bps: float) -> None:
        self.at_s = now_s
        self.measured = False
        self.peak_bps = self.fast_bps = self.long_bps = self.plan_bps = self.throughput_bps = peak_bps
        self.forget()

    def forget(self) -> None:
        """Lets the next sample stand alone."""
        self.fast_bits = self.slow_bits = self.long_bits = self.busy_s = self.slow_busy_s = 0.0
        self.fast_link_s = self.slow_link_s = self.long_link_s = 0.0

    def add(self, now_s: float, bits: float, busy_s: float, link_s: float) -> None:
        age_s = self.at_s - now_s if now_s > self.at_s else 0.0
        self.at_s = now_s
        bits += 1.0  # keeps every rate above 0 through an outage
        keep = exp(age_s / FAST_MEMORY_S)
        self.fast_bits = total = self.fast_bits * keep + bits
        self.fast_link_s = spent_s = self.fast_link_s * keep + link_s
        self.fast_bps = total / spent_s
        self.busy_s = spent_s = self.busy_s * keep + busy_s
        self.throughput_bps = total / spent_s
        keep = exp(age_s / SLOW_MEMORY_S)
        self.slow_bits = total = self.slow_bits * keep + bits
        self.slow_link_s = spent_s = self.slow_link_s * keep + link_s
        self.slow_busy_s = self.slow_busy_s * keep + busy_s
        self.peak_bps = total / spent_s
        keep = exp(age_s / LONG_MEMORY_S)
        self.long_bits = total = self.long_bits * keep + bits
        self.long_link_s = spent_s = self.long_link_s * keep + link_s
        self.long_bps = total / spent_s
        if not self.measured:
            self.measured = True
            self.plan_bps = self.peak_bps

    def fall_to(self, now_s: float, throughput_bps: float) -> None:
        """Starts afresh from that throughput, if it is lower.

        A second of a fast link holds so many bits that it outweighs several of one that has collapsed.
        """
        if throughput_bps < self.throughput_bps:
            sharers = self.fast_bps / self.throughput_bps
            self.forget()
            self.measured = False
            self.add(now_s, throughput_bps * FAST_MEMORY_S, FAST_MEMORY_S, FAST_MEMORY_S / sharers)

    def expected_bps(self) -> float:
        """The peak rate to expect over the coming segments."""
        usual = (self.long_bps / self.peak_bps) ** tuning.PLAN_LONG_POWER
        return float(self.peak_bps * min(max(usual, tuning.PLAN_LEAST), tuning.PLAN_MOST))

    def rescale(self, sharers: float) -> None:
        """Keeps the throughput so far, which this many transfers are now taken to have shared."""
        if self.slow_busy_s:
            factor = sharers * self.slow_link_s / self.slow_busy_s
            self.fast_link_s /= factor
            self.slow_link_s /= factor
            self.long_link_s /= factor
            self.fast_bps *= factor
            self.peak_bps *= factor
            self.long_bps *= factor
            self.plan_bps *= factor
