"""`steadycast demo`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from steadycast.errors import SteadycastError

_LISTEN, _ADMIN, _PAGE = "127.0.0.1:8080", "127.0.0.1:9464", "127.0.0.1:8000"
_LEAST_VIEWERS = 3


def command(
    videos: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[VIDEO]...", help="Your own video files, instead of the built-in titles."),
    ] = None,
    duration: Annotated[
        float | None, typer.Option(metavar="S", help="Stop after this many seconds, with a summary.")
    ] = None,
    viewers: Annotated[
        int | None,
        typer.Option(min=0, max=50, help="Built-in viewers on each side.", show_default="3, or one a title"),
    ] = None,
    length: Annotated[float, typer.Option(metavar="S", help="Seconds to take from each VIDEO.")] = 30,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where players connect.", show_default=_LISTEN)
    ] = None,
    admin: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Metrics and the status page.", show_default=_ADMIN),
    ] = None,
    page: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="The demo's page.", show_default=_PAGE)
    ] = None,
) -> None:
    """Show the same viewers on the same varying link, without the proxy and with it. It needs no set-up.

    Port 0 means any free port. A default port that is taken gives way to a free one.
    """
    from rich.console import Console

    from steadycast.demo.console import claim, run_demo
    from steadycast.demo.show import Addresses
    from steadycast.demo.titles import choose_titles
    from steadycast.testbed.stopping import run_until_signalled

    for option, seconds in (("--duration", duration), ("--length", length)):
        if seconds is not None and not 0 < seconds < math.inf:
            raise SteadycastError(f"{option} must be a number of seconds above 0, not {seconds:g}")
    log = Console(stderr=True, markup=False, emoji=False, highlight=False)
    titles = choose_titles(videos or [], length)
    addresses = Addresses(
        claim("--listen", listen, _LISTEN, log),
        claim("--admin", admin, _ADMIN, log),
        claim("--page", page, _PAGE, log),
    )
    viewers = max(_LEAST_VIEWERS, len(titles)) if viewers is None else viewers
    run_until_signalled(run_demo(titles, viewers, addresses, duration, log))
