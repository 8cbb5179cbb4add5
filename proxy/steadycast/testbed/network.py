"""What a packet path is to be like, and the addresses of its hosts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from steadycast.errors import SteadycastError

Congestion = Literal["cubic", "bbr"]
Steps = Sequence[tuple[float, float]]  # seconds, and bit/s of payload; the last rate stays

MOST_BULK = 16
_MOST_HOSTS = 4096
_HOSTS_IN_A_PREFIX = 250
_SMALLEST_QUEUE_BYTES = 20 * 1500  # twice TCP's first window


@dataclass(frozen=True, kw_only=True)
class Conditions:
    congestion: Congestion = "cubic"  # the servers'
    loss: float = 0.0  # the share of packets towards viewers that is lost at random
    bulk: int = 0  # endless downloads on each bottleneck
    queue_s: float = 0.1  # a queue holds this long at its link's mean rate, and so longer in a dip
    one_prefix: bool = False  # all viewers in one /24, as behind a carrier's NAT

    def __post_init__(self) -> None:
        for name, low, high in (("loss", 0, 0.5), ("bulk", 0, MOST_BULK), ("queue_s", 0.001, 10)):
            if not low <= (value := getattr(self, name)) <= high:
                raise SteadycastError(f"{name} must be from {low:g} to {high:g}, not {value:g}")


class Access(NamedTuple):
    """One viewer's way in. Those on a bottleneck share its first viewer's steps, unless it is a cell."""

    steps: Steps
    rtt_s: float
    bottleneck: int = 0


@dataclass(frozen=True)
class Network:
    viewers: Sequence[Access]
    conditions: Conditions = field(default_factory=Conditions)
    cell: bool = False  # each viewer has a queue and a rate of its own, and those on a bottleneck share time
    seed: str = ""

    @property
    def hosts(self) -> list[Access]:
        """The viewers, and then the bulk downloads, each of which is placed as some viewer is."""
        crowds: dict[int, list[Access]] = {}
        for viewer in self.viewers:
            crowds.setdefault(viewer.bottleneck, []).append(viewer)
        turns = range(self.conditions.bulk)
        return [*self.viewers, *(crowd[turn % len(crowd)] for crowd in crowds.values() for turn in turns)]

    def address(self, twin: int, host: int) -> str:
        if self.conditions.one_prefix and host < len(self.viewers):
            return f"10.{128 + 32 * twin + 31}.0.{host + 2}"
        return f"10.{128 + 32 * twin + host // 256}.{host % 256}.2"

    def door(self, twin: int, host: int) -> str:
        """The servers' address for this host. Its route picks the source, so players need not bind."""
        return f"10.{1 + 32 * twin + host // 256}.{host % 256}.1"

    def plan(self, twins: int) -> dict[str, Any]:
        """For the mover. Twins are alike, down to the seeds of their losses, and share nothing."""
        everyone = self.hosts
        if len(everyone) > _MOST_HOSTS:
            raise SteadycastError(f"a packet path takes at most {_MOST_HOSTS} viewers and bulk downloads")
        if self.conditions.one_prefix and len(self.viewers) > _HOSTS_IN_A_PREFIX:
            raise SteadycastError(f"one prefix holds at most {_HOSTS_IN_A_PREFIX} viewers")
        queues: list[dict[str, object]] = []
        bottlenecks: dict[tuple[int, int], list[int]] = {}
        hosts = []
        for twin in range(twins):
            for at, host in enumerate(everyone):
                members = bottlenecks.setdefault((twin, host.bottleneck), [])
                if self.cell or not members:
                    members.append(len(queues))
                    queues.append({"steps": host.steps, "limit_bytes": self._limit_bytes(host.steps)})
                place = {"address": self.address(twin, at), "queue": members[-1]}
                hosts.append({**place, "rtt_s": host.rtt_s, "seed": f"{self.seed} loss {at}"})
        loss = self.conditions.loss
        return {"queues": queues, "bottlenecks": list(bottlenecks.values()), "hosts": hosts, "loss": loss}

    def _limit_bytes(self, steps: Steps) -> float:
        mean_bps = math.fsum(step_s * rate_bps for step_s, rate_bps in steps) / sum(s for s, _ in steps)
        return max(mean_bps / 8 * self.conditions.queue_s, _SMALLEST_QUEUE_BYTES)
