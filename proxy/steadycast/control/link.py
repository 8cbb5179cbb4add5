"""Estimates of link rates, from how long transfers took and how many overlapped."""

from math import exp

from steadycast.control.tuning import FAST_MEMORY_S, SLOW_MEMORY_S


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


class RateEstimate:
    """A viewer's peak rate p = bits / ∫ dt/n(t), over a short and a long memory, and its throughput."""

    __slots__ = (
        "at_s",
        "busy_s",
        "fast_bits",
        "fast_link_s",
        "measured",
        "peak_bps",
        "recent_peak_bps",
        "slow_bits",
        "slow_link_s",
        "throughput_bps",
    )

    def __init__(self, now_s: float, peak_bps: float, throughput_bps: float) -> None:
        self.at_s = now_s
        self.measured = False
        self.peak_bps = self.recent_peak_bps = peak_bps
        self.throughput_bps = throughput_bps
        self.fast_bits = self.fast_link_s = self.slow_bits = self.slow_link_s = self.busy_s = 0.0

    def add(self, now_s: float, bits: float, busy_s: float, link_s: float) -> None:
        age_s = self.at_s - now_s if now_s > self.at_s else 0.0
        self.at_s = now_s
        self.measured = True
        keep = exp(age_s / FAST_MEMORY_S)
        # The extra bit keeps every rate above 0 through an outage.
        self.fast_bits = fast_bits = self.fast_bits * keep + bits + 1.0
        self.fast_link_s = fast_link_s = self.fast_link_s * keep + link_s
        self.busy_s = busy_s = self.busy_s * keep + busy_s
        keep = exp(age_s / SLOW_MEMORY_S)
        self.slow_bits = slow_bits = self.slow_bits * keep + bits + 1.0
        self.slow_link_s = slow_link_s = self.slow_link_s * keep + link_s
        self.recent_peak_bps = fast_bits / fast_link_s
        self.peak_bps = slow_bits / slow_link_s
        self.throughput_bps = fast_bits / busy_s

    def forget(self) -> None:
        """Lets the next sample stand alone."""
        self.fast_bits = self.fast_link_s = self.slow_bits = self.slow_link_s = self.busy_s = 0.0
