"""Runs the demo from start to end, and tells the terminal what is going on."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from steadycast.address import Address
from steadycast.demo.seats import compare
from steadycast.demo.show import Addresses, Show, open_show
from steadycast.demo.summary import summary, verdict
from steadycast.demo.titles import Title, make_titles
from steadycast.testbed.packaging import MPD_NAME, PLAYLIST_NAME
from steadycast.testbed.scripts import player_script
from steadycast.testbed.site import LOOPBACK, ListenError

_NPM_TIMEOUT_S = 45  # the page waits this long at most before it takes dash.js from its public address
_PLAIN_STEPS = 4  # lines of progress for each title, where there is no terminal to draw bars on
_REDRAW_S, _PLAIN_REPORT_S = 1, 15
_MOST_LIVE_ROWS = 8  # the last summary has them all


def claim(option: str, given: str | None, default: str, log: Console) -> Address:
    """The address asked for, if it is free. A default that is taken gives way to any free port."""
    address = Address.parse(given or default, option)
    try:
        LOOPBACK.listen(address).close()
    except ListenError as error:
        if given:
            raise ListenError(f"{option}: {error}") from error
        log.print(f"{address} is taken, so {option} is a free port instead.")
        return address._replace(port=0)
    return address


async def run_demo(
    titles: Sequence[Title], viewers: int, addresses: Addresses, duration_s: float | None, log: Console
) -> None:
    dashjs = asyncio.create_task(player_script("dashjs", _NPM_TIMEOUT_S))
    try:
        if unmade := [title for title in titles if not title.is_made]:
            await _make_showing_progress(unmade, log)
        async with open_show(titles, viewers, addresses, dashjs) as show:
            _announce(titles, show.addresses)
            log.print(f"Running for {duration_s:g} s." if duration_s else "Running. Ctrl-C stops it.")
            try:
                await _run_showing_figures(show, duration_s, log)
            finally:
                Console().print(summary(compare(show.seats)))
    finally:
        dashjs.cancel()
        await asyncio.gather(dashjs, return_exceptions=True)


async def _run_showing_figures(show: Show, duration_s: float | None, log: Console) -> None:
    async def follow(live: Live) -> None:
        while True:
            await asyncio.sleep(_REDRAW_S if log.is_terminal else _PLAIN_REPORT_S)
            if log.is_terminal:
                live.update(summary(compare(show.seats), _MOST_LIVE_ROWS), refresh=True)
            else:
                log.print(verdict(compare(show.seats)))

    with Live(console=log, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        following = asyncio.create_task(follow(live))
        try:
            await show.run_for(duration_s)
        finally:
            following.cancel()


async def _make_showing_progress(titles: Sequence[Title], log: Console) -> None:
    log.print("Encoding the video and scoring it with VMAF. Later runs reuse it.")
    columns = TextColumn("  {task.description}", markup=False), BarColumn(), TaskProgressColumn()
    with Progress(*columns, TimeElapsedColumn(), console=log, disable=not log.is_terminal) as bars:
        tasks = {title.slug: bars.add_task(title.name, total=1) for title in titles}
        steps = dict.fromkeys(tasks, 0)

        def advance(title: Title, done: float) -> None:
            bars.update(tasks[title.slug], completed=done)
            if not log.is_terminal and int(done * _PLAIN_STEPS) > steps[title.slug]:
                steps[title.slug] = int(done * _PLAIN_STEPS)
                log.print(f"  {title.name}: {done:.0%}")

        await make_titles(titles, advance)


def _announce(titles: Sequence[Title], addresses: Addresses) -> None:
    stream = addresses.listen.url
    lines = [("Watch", addresses.page.url + "/")]
    for title in titles:
        lines.append(("Any player", f"{stream}/{title.slug}/{MPD_NAME}"))
        lines.append(("  as HLS", f"{stream}/{title.slug}/{PLAYLIST_NAME}"))
        if isinstance(title.footage, Path):
            lines.append(("  with sound", f"{stream}/{title.folder.name}/{MPD_NAME}"))
    lines += [("Status", addresses.admin.url + "/"), ("Metrics", addresses.admin.url + "/metrics")]
    print("", *(f"  {what:<13} {url}" for what, url in lines), "", sep="\n", flush=True)
