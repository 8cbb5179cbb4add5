"""Puts the commands together, and turns user errors into one line and exit status 2."""

import importlib
import importlib.util
import sys
from typing import Annotated

import typer

from steadycast import __version__
from steadycast.errors import SteadycastError

COMMANDS = ("serve", "demo", "replay", "trace", "profile", "warm", "inspect")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"steadycast {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A DASH proxy that chooses every viewer's bitrate jointly, for high and steady picture quality.

    Try `steadycast demo` first.
    """


def main() -> None:
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback()(_root)
    for name in COMMANDS:
        if importlib.util.find_spec(f"steadycast.cli.{name}"):
            app.command(name)(importlib.import_module(f"steadycast.cli.{name}").command)
    try:
        app(prog_name="steadycast")
    except SteadycastError as error:
        print(f"steadycast: {error}", file=sys.stderr)
        sys.exit(2)
