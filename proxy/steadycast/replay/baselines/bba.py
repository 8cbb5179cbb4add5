"""BBA: Huang et al., "A Buffer-Based Approach to Rate Adaptation", SIGCOMM 2014.

The lowest rung while the buffer is within the reservoir, then up the ladder across the cushion. The map is
linear in the rung's index, as in Pensieve's implementation, which the published comparisons use.
"""

from steadycast.replay.policy import Download, Request


class BufferBased:
    """By default the reservoir and cushion scale with the buffer, and reach 90% of it as in the paper."""

    def __init__(self, reservoir_s: float | None = None, cushion_s: float | None = None) -> None:
        self._reservoir_s, self._cushion_s = reservoir_s, cushion_s

    def choose(self, request: Request) -> int:
        full_s = request.capacity_s - request.upcoming[0].duration_s
        reservoir_s = 0.15 * full_s if self._reservoir_s is None else self._reservoir_s
        cushion_s = 0.75 * full_s if self._cushion_s is None else self._cushion_s
        top = len(request.rungs) - 1
        return min(max(int(top * (request.buffer_s - reservoir_s + 1e-6) / max(cushion_s, 1e-9)), 0), top)

    def delivered(self, download: Download) -> None:
        pass
