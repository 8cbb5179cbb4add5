"""`steadycast serve`."""

import asyncio
import contextlib
import logging
import os
import signal
from collections.abc import Callable, Sized
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from steadycast.errors import SteadycastError

if TYPE_CHECKING:
    from steadycast.server.process.parent import Parent
    from steadycast.server.process.running import Running
    from steadycast.server.settings import Settings

_log = logging.getLogger("steadycast")


def _option(text: str, metavar: str, *names: str) -> typer.models.OptionInfo:
    option: typer.models.OptionInfo = typer.Option(*names, help=text, metavar=metavar, show_default=False)
    return option


def command(
    origin: Annotated[
        str | None, _option("The content server. /a/b.mpd on the proxy is URL/a/b.mpd there.", "URL")
    ] = None,
    listen: Annotated[
        str | None, _option("Where players connect. Default 127.0.0.1:8080.", "HOST:PORT")
    ] = None,
    admin: Annotated[
        str | None, _option("/metrics, /healthz and the status page. Default 127.0.0.1:9464.", "HOST:PORT")
    ] = None,
    config: Annotated[Path | None, _option("A TOML file of settings (or STEADYCAST_CONFIG).", "FILE")] = None,
    workers: Annotated[
        str | None, _option("Processes that serve players, or auto for one a core. Default 1.", "N")
    ] = None,
    policy: Annotated[str | None, _option("avr (the default), avr-paper or avr-solo.", "NAME")] = None,
    extra_origin: Annotated[
        list[str] | None, _option("Another server that MPDs may point to. Repeat it for more.", "URL")
    ] = None,
    access_log: Annotated[
        str | None, _option("Append a line for every request. - is standard output.", "FILE")
    ] = None,
    decision_log: Annotated[
        str | None, _option("Append every decision and its reasons as JSON.", "FILE")
    ] = None,
    export_traces: Annotated[
        str | None, _option("Write each group's throughput as a trace.", "FOLDER")
    ] = None,
    trace: Annotated[
        Path | None, _option("Make all players share a link that follows this trace.", "FILE")
    ] = None,
    trace_unit: Annotated[str | None, _option("The trace's unit, where it is ambiguous.", "UNIT")] = None,
    log_level: Annotated[str | None, _option("debug, info (the default), warning or error.", "LEVEL")] = None,
    set_: Annotated[
        list[str] | None,
        _option("Any setting, such as cache.size_mb=1024. Repeat it for more.", "KEY=VALUE", "--set"),
    ] = None,
    list_settings: Annotated[
        bool, typer.Option("--list-settings", help="Print every setting as a TOML file, and stop.")
    ] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Check the settings and the files that they name, and stop.")
    ] = False,
) -> None:
    """Run the proxy in front of a content server.

    Flags win over STEADYCAST_* variables, which win over the settings file. SIGINT or SIGTERM stops it once
    open responses have finished. SIGHUP reloads the settings and certificates, and reopens the access log.
    """
    from steadycast.server.process.config import Given, example_file, load_settings
    from steadycast.server.process.runtime import log_to_stderr, run

    if list_settings:
        print(example_file(), end="")
        return
    named = {
        "origin": ("--origin", origin),
        "listen": ("--listen", listen),
        "admin": ("--admin", admin),
        "workers": ("--workers", workers),
        "control.policy": ("--policy", policy),
        "extra_origins": ("--extra-origin", extra_origin),
        "access_log.path": ("--access-log", access_log),
        "decision_log": ("--decision-log", decision_log),
        "export_traces": ("--export-traces", export_traces),
        "log_level": ("--log-level", log_level),
    }
    flags = {}
    for assignment in set_ or ():
        key, equals, value = assignment.partition("=")
        if not equals:
            raise SteadycastError(f"--set takes KEY=VALUE, such as cache.size_mb=1024, not {assignment!r}")
        flags[key.strip()] = Given(value, "--set")
    flags |= {key: Given(value, flag) for key, (flag, value) in named.items() if value is not None}
    if config is None and (from_environment := os.environ.get("STEADYCAST_CONFIG")):
        config = Path(from_environment)
    read = partial(load_settings, config, os.environ, flags)
    settings = read()
    if check:
        _check(settings, trace, trace_unit)
        return
    log_to_stderr(settings)
    run(_serve(settings, read, trace, trace_unit))


def _check(settings: "Settings", trace: Path | None, trace_unit: str | None) -> None:
    from steadycast.server.process.checking import check

    check(settings)
    _worker_count(settings, trace)
    if trace is not None:
        from steadycast.replay.traces.reader import read_trace

        read_trace(trace, unit=trace_unit)
    print("the settings are valid")


def _worker_count(settings: "Settings", trace: Path | None) -> int:
    from steadycast.server.workers.cores import worker_count

    if trace is not None and settings.workers not in (1, "auto"):
        raise SteadycastError(
            "--trace puts every player behind one link in one process, so workers must be 1"
        )
    return 1 if trace else worker_count(settings)


def _inside_link(settings: "Settings") -> "Settings":
    # They do share this link, but a relay has no queue to find that out by.
    groups = settings.groups.model_copy(update={"by": "one"} if settings.groups.by == "auto" else {})
    return settings.model_copy(update={"listen": "127.0.0.1:0", "groups": groups})


async def _behind_link(
    stack: contextlib.AsyncExitStack, settings: "Settings", trace: Path, unit: str | None
) -> tuple["Running", str]:
    """The proxy on a port of its own, and at `listen` a link to it whose rate follows the trace."""
    from steadycast.address import Address
    from steadycast.replay.traces.reader import read_trace
    from steadycast.server.process.running import running
    from steadycast.testbed.link import shaped

    rates = read_trace(trace, unit=unit)
    # Entered first and filled last, so that the link stays up while the proxy drains.
    outer = await stack.enter_async_context(contextlib.AsyncExitStack())
    server = await stack.enter_async_context(running(_inside_link(settings)))
    link = shaped(server.listen, Address.parse(settings.listen, "--listen"), rates.rate_at)
    address = await outer.enter_async_context(link)
    _log.info("the link follows %s, in a loop: %.0f kbit/s on average", trace, rates.mean_bps / 1000)
    return server, f"{server.url.partition(':')[0]}://{address}"


async def _serve(
    settings: "Settings", read: Callable[[], "Settings"], trace: Path | None, trace_unit: str | None
) -> None:
    from steadycast.server.process import systemd
    from steadycast.server.process.hangup import reload_when_asked
    from steadycast.server.process.running import running
    from steadycast.server.process.runtime import loop_first

    stop, hangup, loop = asyncio.Event(), asyncio.Event(), asyncio.get_running_loop()

    def on_signal(number: int) -> None:
        stop.set()
        signal.signal(number, signal.SIG_DFL)  # a second one does not wait for the drain

    for number in (signal.SIGINT, signal.SIGTERM):
        with contextlib.suppress(NotImplementedError):
            loop.add_signal_handler(number, on_signal, number)
    if hasattr(signal, "SIGHUP"):
        loop.add_signal_handler(signal.SIGHUP, hangup.set)
    async with contextlib.AsyncExitStack() as stack:
        server: Running | Parent
        viewers: Sized = ()
        if (count := _worker_count(settings, trace)) > 1:
            from steadycast.server.process.parent import with_workers

            server = await stack.enter_async_context(with_workers(settings, count))
            url = server.url
            _log.info("%d workers have started", count)
        elif trace is None:
            server = await stack.enter_async_context(running(settings))
            url, viewers = server.url, server.proxy.sessions
        else:
            server, url = await _behind_link(stack, settings, trace, trace_unit)
            viewers = server.proxy.sessions
        await stack.enter_async_context(loop_first(viewers))
        _log.info("serving %s at %s; status and metrics at http://%s", settings.origin, url, server.admin)
        systemd.ready(f"serving at {url}")
        read_again = read if trace is None else lambda: _inside_link(read())
        reloading = asyncio.create_task(reload_when_asked(hangup, server, read_again))
        await stop.wait()
        reloading.cancel()
        systemd.stopping()
        _log.info("stopping once open responses have finished")
