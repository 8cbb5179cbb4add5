"""A link's rate over time."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate

from steadycast.replay.sheet import InputError


@dataclass(frozen=True)
class Trace:
    """Steps of constant rate, which repeat for ever. `notes` says what its reader assumed."""

    name: str
    durations_s: tuple[float, ...] = field(repr=False)
    rates_bps: tuple[float, ...] = field(repr=False)
    format: str = "steps"
    notes: tuple[str, ...] = ()
    _edges_s: tuple[float, ...] = field(init=False, repr=False, compare=False)
    _bits: tuple[float, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        durations_s, rates_bps = self.durations_s, self.rates_bps
        if not durations_s or len(durations_s) != len(rates_bps):
            raise InputError(f"{self.name}: a trace needs at least one step, and one rate for each")
        if not all(d > 0 for d in durations_s) or not all(r >= 0 for r in rates_bps):
            raise InputError(f"{self.name}: every step needs a duration above 0 and a rate of 0 or more")
        bits = accumulate((d * r for d, r in zip(durations_s, rates_bps, strict=True)), initial=0.0)
        object.__setattr__(self, "_edges_s", tuple(accumulate(durations_s, initial=0.0)))
        object.__setattr__(self, "_bits", tuple(bits))
        if not math.isfinite(self._bits[-1] + self._edges_s[-1]):
            raise InputError(f"{self.name}: its times or rates are too large")
        if not self._bits[-1]:
            raise InputError(f"{self.name}: every rate is zero, so nothing could ever be downloaded")

    @classmethod
    def from_steps(cls, name: str, steps: Iterable[tuple[float, float]]) -> "Trace":
        """From pairs of a duration in seconds and a rate in bit/s."""
        pairs = list(steps)
        return cls(name, tuple(d for d, _ in pairs), tuple(r for _, r in pairs))

    @property
    def duration_s(self) -> float:
        return self._edges_s[-1]

    @property
    def mean_bps(self) -> float:
        """Weighted by time."""
        return self._bits[-1] / self._edges_s[-1]

    def rate_at(self, time_s: float) -> float:
        return self.rates_bps[bisect_right(self._edges_s, time_s % self._edges_s[-1]) - 1]

    def bits_by(self, time_s: float) -> float:
        """How many bits the link could have carried since time 0."""
        edges_s = self._edges_s
        laps, within_s = divmod(time_s, edges_s[-1])
        step = bisect_right(edges_s, within_s) - 1
        return laps * self._bits[-1] + self._bits[step] + (within_s - edges_s[step]) * self.rates_bps[step]

    def time_of(self, bits: float) -> float:
        """The first time at which `bits_by` reaches a number above 0."""
        total = self._bits
        laps, within = divmod(bits, total[-1])
        if not within:
            laps, within = laps - 1, total[-1]
        step = bisect_left(total, within) - 1
        return laps * self._edges_s[-1] + self._edges_s[step] + (within - total[step]) / self.rates_bps[step]

    def steps(self, start_s: float = 0.0) -> Iterator[tuple[float, float]]:
        """Endless pairs of a duration and a rate, from `start_s` on."""
        start_s %= self.duration_s
        step = bisect_right(self._edges_s, start_s) - 1
        yield self._edges_s[step + 1] - start_s, self.rates_bps[step]
        while True:
            step = (step + 1) % len(self.rates_bps)
            yield self.durations_s[step], self.rates_bps[step]

    def scaled(self, factor: float) -> "Trace":
        return replace(self, rates_bps=tuple(rate * factor for rate in self.rates_bps))

    def rotated(self, start_s: float) -> "Trace":
        """The same loop, entered at `start_s`."""
        start_s %= self.duration_s
        step = bisect_right(self._edges_s, start_s) - 1
        steps = list(zip(self.durations_s, self.rates_bps, strict=True))
        rate = self.rates_bps[step]
        head, tail = (self._edges_s[step + 1] - start_s, rate), (start_s - self._edges_s[step], rate)
        turned = [pair for pair in (head, *steps[step + 1 :], *steps[:step], tail) if pair[0] > 0]
        return replace(self, durations_s=tuple(d for d, _ in turned), rates_bps=tuple(r for _, r in turned))
