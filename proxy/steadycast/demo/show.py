"""Starts the origin, the proxy, the link, the viewers and the page, and keeps them going."""

import asyncio
import math
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from steadycast.address import Address
from steadycast.demo.board import Board
from steadycast.demo.titles import Title, programme_of, titles_folder
from steadycast.errors import SteadycastError
from steadycast.testbed.link import Rate, user_space_link
from steadycast.testbed.looping import Programme
from steadycast.testbed.origin import serve_app, serve_origin
from steadycast.testbed.packaging import MPD_NAME
from steadycast.testbed.proxy_process import run_proxy
from steadycast.testbed.viewer import Viewer

_SHARE_BPS = 450_000  # the link's mean for each viewer: between the middle rungs, so choices matter
_RTT_S = 0.04
_BUFFER_S = 24
_ARRIVAL_GAP_S = 0.5
_DIP_EVERY_S, _DIP_S, _DIP_DEPTH = 75, 12, 0.45


@dataclass(frozen=True, slots=True)
class Addresses:
    listen: Address
    admin: Address
    page: Address


@dataclass(slots=True)
class Seat:
    """One built-in viewer. It starts its programme again, as a new viewer, whenever that ends."""

    label: str
    programme: Programme
    url: str
    viewer: Viewer | None = None

    async def watch(self, delay_s: float) -> None:
        await asyncio.sleep(delay_s)
        while True:
            self.viewer = Viewer(self.url, buffer_s=_BUFFER_S)
            if errors := (await self.viewer.watch()).errors:
                raise SteadycastError(f"{self.label} could not play: {errors[0]}")


@dataclass(frozen=True, slots=True)
class Show:
    addresses: Addresses
    seats: Sequence[Seat]
    tasks: Sequence["asyncio.Task[None]"]

    async def run_for(self, duration_s: float | None) -> None:
        """Returns after that long, or raises as soon as some part fails."""
        failed, _ = await asyncio.wait(self.tasks, timeout=duration_s, return_when=asyncio.FIRST_COMPLETED)
        for task in failed:
            task.result()


def varying_rate(viewers: int) -> Rate:
    """A slow swell, a quick ripple, and now and then a deep dip."""

    def rate_bps(time_s: float) -> float:
        waves = 1.05 + 0.25 * math.sin(time_s * math.tau / 47) + 0.1 * math.sin(time_s * math.tau / 11)
        dip = _DIP_DEPTH if time_s % _DIP_EVERY_S > _DIP_EVERY_S - _DIP_S else 1
        return viewers * _SHARE_BPS * waves * dip

    return rate_bps


@asynccontextmanager
async def open_show(
    titles: Sequence[Title], viewers: int, addresses: Addresses, dashjs: "asyncio.Task[Path]"
) -> AsyncIterator[Show]:
    programmes = {title.slug: programme_of(title) for title in titles}
    rate = varying_rate(viewers + 1)  # one more for the user's own player
    async with AsyncExitStack() as stack:
        origin = await stack.enter_async_context(serve_origin(titles_folder(), programmes))
        settings = {
            "groups.by": "one",  # a relay has no queue to find the group by
            "control.streams_per_client": 1000,  # one address here stands for many people
            "control.initial_bps": _SHARE_BPS,  # these pictures and this link are smaller than real ones
        }
        proxy = await stack.enter_async_context(run_proxy(origin.url, settings, admin=addresses.admin))
        link = await stack.enter_async_context(user_space_link("shared", [rate], rtt_s=_RTT_S))
        front = await link.admit(proxy.address, addresses.listen)
        board = Board(proxy, link, rate)
        setup = {
            "stream_port": front.port,
            "admin_port": proxy.admin.port,
            "titles": [{"name": title.name, "path": f"/{title.slug}/{MPD_NAME}"} for title in titles],
            "heights": [rung.height for rung in titles[0].recipe.ladder],
        }
        page = await stack.enter_async_context(serve_app(board.app(setup, dashjs), addresses.page))
        seats = []
        for at in range(viewers):
            slug = titles[at % len(titles)].slug
            label = f"{slug}-{at // len(titles) + 1}" if viewers > len(titles) else slug
            seats.append(Seat(label, programmes[slug], f"{front.url}/{slug}/{MPD_NAME}?viewer={label}"))
        tasks = [asyncio.create_task(board.follow())]
        tasks += [asyncio.create_task(seat.watch(at * _ARRIVAL_GAP_S)) for at, seat in enumerate(seats)]
        try:
            yield Show(Addresses(front, proxy.admin, page), seats, tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
