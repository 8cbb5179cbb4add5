"""The last two minutes of figures, which the page draws."""

import asyncio
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict
from itertools import islice
from typing import Any

import aiohttp

from steadycast.demo.seats import Figures, Seat, compare, totals
from steadycast.testbed.link import Link, Rate
from steadycast.testbed.proxy_process import Proxy

WINDOW_S = 120
_SAMPLE_S = 1.0
_MOST_ROWS = 24  # of each kind on the page; the status page lists them all
_FIELDS = ("id", "label", "quality", "quality_mean", "quality_std", "buffer_s", "bitrate_bps", "stall_s")


class Board:
    """A guest is a player that the user brings. Its figures are the proxy's, and count in no total."""

    def __init__(self, proxy: Proxy, link: Link, rate: Rate, seats: dict[str, Sequence[Seat]]) -> None:
        self._proxy, self._link, self._rate, self._seats = proxy, link, rate, seats
        self._samples: deque[dict[str, Any]] = deque(maxlen=round(WINDOW_S / _SAMPLE_S))

    async def follow(self) -> None:
        """Samples until cancelled, or raises if the proxy has stopped."""
        while True:
            self._proxy.check_running()
            try:
                guests = await self._guests()
            except (aiohttp.ClientError, TimeoutError):
                guests = []
            time_s = self._link.time_s
            sides = {side: _side(viewers) for side, viewers in compare(self._seats).items()}
            self._samples.append(
                {"time_s": time_s, "link_bps": self._rate(time_s), "guests": guests, **sides}
            )
            await asyncio.sleep(_SAMPLE_S)

    def since(self, time_s: float) -> list[dict[str, Any]]:
        stale = time_s > self._link.time_s  # a page left open from another run
        return [sample for sample in self._samples if stale or sample["time_s"] > time_s]

    async def _guests(self) -> list[dict[str, Any]]:
        seated = {seat.label for seat in self._seats["with"]}
        viewers = (await self._proxy.api("/api/viewers"))["viewers"]
        guests = [
            one for one in viewers if one["segments"] and not one["paused"] and one["label"] not in seated
        ]
        return [{key: one[key] for key in _FIELDS} for one in guests[:_MOST_ROWS]]


def _side(viewers: dict[str, Figures]) -> dict[str, object]:
    rows = [
        {"id": label, "label": label, **asdict(one)} for label, one in islice(viewers.items(), _MOST_ROWS)
    ]
    return {"viewers": rows, "totals": asdict(totals(viewers)) if viewers else None}
