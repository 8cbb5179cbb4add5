"""What measuring may spend: CPU time, origin traffic, and time on the link to the origin."""

import math
from dataclasses import dataclass

from steadycast.quality.background.measure_settings import MeasureSettings

_BURST_S = 10.0  # a quiet spell saves up this much of each budget, for the start of the next title
_LINK_SHARE = 1 / 3  # so that a link to the origin that is slower than the budget is left to the viewers


@dataclass(frozen=True, slots=True)
class Cost:
    cpu_s: float = 0.0
    fetched_bytes: float = 0.0
    fetch_s: float = 0.0


class Budget:
    """Three token buckets. A job starts when none is in debt, and is charged what it really cost."""

    def __init__(self, settings: MeasureSettings) -> None:
        self.cores = settings.cpu_cores
        self.workers = math.ceil(settings.cpu_cores)
        self._rates = (settings.cpu_cores, settings.origin_mbps * 1e6 / 8, _LINK_SHARE)
        self._free_at_s = [-math.inf] * 3  # when each bucket is, or was, exactly empty

    def wait_s(self, now_s: float) -> float:
        return max(max(self._free_at_s) - now_s, 0.0)

    def charge(self, now_s: float, cost: Cost) -> None:
        amounts = (cost.cpu_s, cost.fetched_bytes, cost.fetch_s)
        self._free_at_s = [
            max(free_at_s, now_s - _BURST_S) + amount / rate
            for free_at_s, amount, rate in zip(self._free_at_s, amounts, self._rates, strict=True)
        ]
