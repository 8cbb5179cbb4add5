"""Starts the origin, the proxy, two equal links with the same viewers, and the page."""

import asyncio
import math
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import aiohttp

from steadycast.address import Address
from steadycast.demo.board import Board
from steadycast.demo.page_app import page_app
from steadycast.demo.seats import SIDES, Seat
from steadycast.demo.titles import Title, programme_of, titles_folder
from steadycast.quality.curves.table import TableCurves
from steadycast.testbed.link import Rate, user_space_link
from steadycast.testbed.looping import Programme
from steadycast.testbed.origin import serve_app, serve_origin
from steadycast.testbed.packaging import MPD_NAME, PLAYLIST_NAME
from steadycast.testbed.proxy_process import run_proxy

_SHARE_BPS = 450_000  # the link's mean for each viewer: between the middle rungs, so choices matter
_RTT_S = 0.04
_HLS_EVERY = 3  # of each three built-in viewers, the last plays HLS
_ARRIVAL_GAP_S = 0.5
_DIP_EVERY_S, _DIP_S, _DIP_DEPTH = 75, 12, 0.45


@dataclass(frozen=True, slots=True)
class Addresses:
    listen: Address
    admin: Address
    page: Address


@dataclass(frozen=True, slots=True)
class Show:
    addresses: Addresses
    seats: dict[str, Sequence[Seat]]  # by side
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
            # The proxy starts a viewer at half of this, so both sides start on the same rung.
            "control.initial_bps": 2 * _SHARE_BPS,
        }
        proxy = await stack.enter_async_context(run_proxy(origin.url, settings, admin=addresses.admin))
        plain, steered = [
            await stack.enter_async_context(user_space_link("shared", [rate], rtt_s=_RTT_S)) for _ in SIDES
        ]
        fronts = {
            "without": await plain.admit(origin.address),
            "with": await steered.admit(proxy.address, addresses.listen),
        }
        seats = {side: _seats(programmes, viewers, fronts[side]) for side in SIDES}
        board = Board(proxy, steered, rate, seats)
        setup = {
            "stream_port": fronts["with"].port,
            "admin_port": proxy.admin.port,
            "start_bps": _SHARE_BPS,
            "titles": [_described(title, programmes[title.slug]) for title in titles],
            "heights": [rung.height for rung in titles[0].recipe.ladder],
        }
        direct = await stack.enter_async_context(aiohttp.ClientSession(fronts["without"].url))
        app = page_app(board, setup, dashjs, direct)
        page = await stack.enter_async_context(serve_app(app, addresses.page))
        plain.restart()
        steered.restart()
        tasks = [asyncio.create_task(board.follow())]
        for side in seats.values():
            tasks += [asyncio.create_task(seat.watch(at * _ARRIVAL_GAP_S)) for at, seat in enumerate(side)]
        try:
            yield Show(Addresses(fronts["with"], proxy.admin, page), seats, tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)


def _seats(programmes: Mapping[str, Programme], viewers: int, front: Address) -> Sequence[Seat]:
    seats, slugs = [], list(programmes)
    for at in range(viewers):
        slug = slugs[at % len(slugs)]
        label = f"{slug}-{at // len(slugs) + 1}" if viewers > len(slugs) else slug
        name = MPD_NAME
        if (at + 1) % _HLS_EVERY == 0:
            label, name = f"{label}-hls", PLAYLIST_NAME
        seats.append(Seat(label, programmes[slug], f"{front.url}/{slug}/{name}?viewer={label}", _SHARE_BPS))
    return seats


def _described(title: Title, programme: Programme) -> dict[str, object]:
    """For the page, whose players look up the quality of what they show by segment and rung."""
    curves = filter(None, map(TableCurves(programme.ladder).curve, range(programme.ladder.segment_count)))
    return {
        "name": title.name,
        "path": f"/{title.slug}/{MPD_NAME}",
        "quality": [[round(quality, 1) for quality in curve.quality] for curve in curves],
    }
