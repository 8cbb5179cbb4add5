"""`steadycast profile`: measures a title's quality curves ahead of time."""

import asyncio
import contextlib
import csv
import os
import signal
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from steadycast.cli.libraries import require
from steadycast.errors import SteadycastError
from steadycast.text import printable

if TYPE_CHECKING:
    from steadycast.profile.keeper import Keeper
    from steadycast.profile.keys import Keys
    from steadycast.profile.profiler import Options, Outcome
    from steadycast.quality.curves.table import Ladder

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")
_LOGGED_STEPS = 10  # progress lines where standard error is not a terminal
_FAILURES_SHOWN = 5
_INTERRUPTED = 130


def command(
    mpd: Annotated[str, typer.Argument(metavar="MPD", help="An MPD or an HLS playlist: a URL or a file.")],
    reference: Annotated[
        Path | None,
        typer.Option(metavar="SOURCE", help="Score against the video that was encoded, not the top rung."),
    ] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Score every frame: ten times the CPU time or more.")
    ] = False,
    as_csv: Annotated[
        bool, typer.Option("--csv", help="Print CSV: representation, segment, bytes, quality.")
    ] = False,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The table's file. Default: beside a local manifest."
        ),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the curves: .png, .svg or .pdf.")
    ] = None,
    import_log: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID=FILE",
            help="Take a Representation's scores from libvmaf's JSON or CSV log; measure nothing. Repeats.",
        ),
    ] = None,
    period: Annotated[
        str | None, typer.Option(metavar="ID", help="Only this period: its id, else its position from 0.")
    ] = None,
    restart: Annotated[bool, typer.Option("--restart", help="Keep nothing from an earlier run.")] = False,
    jobs: Annotated[
        int | None,
        typer.Option(
            "--jobs", "-j", min=1, max=256, metavar="N", help="Segments at once. Default: one a core."
        ),
    ] = None,
    store: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="The proxy's measure.store_dir, if it is not the default."),
    ] = None,
    ffmpeg: Annotated[str | None, typer.Option(metavar="PATH", help="Default: one that has libvmaf.")] = None,
    header: Annotated[
        list[str] | None,
        typer.Option(
            metavar="'NAME: VALUE'", help="A header, such as a credential, for the manifest's server."
        ),
    ] = None,
    key: Annotated[
        list[str] | None,
        typer.Option(metavar="KID:KEY", help="A key of encrypted video, in hexadecimal. Repeats."),
    ] = None,
    key_file: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="One KID:KEY a line. Safer than --key, as is STEADYCAST_KEYS."),
    ] = None,
) -> None:
    """Measure each segment's size and VMAF at every rung, and write a quality table.

    For a file, the table goes beside the manifest, where the proxy will find it.
    For a URL, it goes into the proxy's store on this machine.
    Run the command again to resume after an interruption.
    """
    from steadycast.profile.keys import gather_keys, hide_arguments

    if key and not hide_arguments(key):  # first of all, since other imports take a while
        raise SteadycastError("--key: other users could read it in the list of processes; use --key-file")
    keys = gather_keys(key or (), key_file)

    from steadycast.profile.profiler import Options

    if import_log and (exact or reference):
        raise SteadycastError("--import-log measures nothing, so it cannot go with --exact or --reference")
    if reference and not reference.is_file():
        raise SteadycastError(f"--reference: {reference} is not a file")
    if plot and plot.suffix.lower() not in _PLOT_SUFFIXES:
        raise SteadycastError(f"--plot: {plot} must end in {', '.join(_PLOT_SUFFIXES)}")
    if plot:
        require("matplotlib", "--plot")
    for name, path in (("--plot", plot), ("--output", output)):
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise SteadycastError(f"{name}: {path} must be a file in a folder that exists")
    if output and output.resolve() in (Path(mpd).resolve(), reference and reference.resolve()):
        raise SteadycastError(f"--output: {output} is an input; name another file")
    options = Options(
        exact, reference, _logs(import_log or []), period, restart, jobs or min(os.cpu_count() or 1, 8)
    )

    with _Report() as report:
        keeper = _keeper(mpd, output, store, report)
        try:
            outcome = asyncio.run(_profile(mpd, header or (), keys, ffmpeg, keeper, options, report))
        except (KeyboardInterrupt, asyncio.CancelledError):
            report.note("Interrupted. What was measured is saved: run the same command to go on.")
            raise typer.Exit(_INTERRUPTED) from None
        finally:
            if keeper.store:
                keeper.store.close()
    if any(score is not None for ladder in outcome.ladders for row in ladder.rows for score in row.quality):
        (_print_csv if as_csv else _print_summary)(outcome.ladders)
        report.note(f"The table is in {keeper.place}. ffmpeg used {outcome.cpu_s:.1f} s of CPU time.")
        if plot:
            _plot(outcome.ladders, mpd, plot, report)
    if outcome.failures:
        for failure in outcome.failures[1:_FAILURES_SHOWN]:
            report.note(failure)
        raise SteadycastError(printable(f"not every segment was measured: {outcome.failures[0]}"))


class _Report(contextlib.ExitStack):
    """Notes and progress, on standard error."""

    def __init__(self) -> None:
        super().__init__()
        self._console = Console(stderr=True, highlight=False)
        columns = "Profiling", BarColumn(), MofNCompleteColumn(), "segments", TimeRemainingColumn()
        self._bar = Progress(*columns, console=self._console, transient=True)
        self._task = self._bar.add_task("", total=None)
        self._step = -1
        if self._console.is_terminal:
            self.enter_context(self._bar)

    def note(self, message: str) -> None:
        self._console.print(Text(printable(message)), soft_wrap=True)

    def progress(self, done: int, total: int) -> None:
        self._bar.update(self._task, completed=done, total=total)
        step = _LOGGED_STEPS * done // total
        if step > self._step and not self._console.is_terminal:
            self._step = step
            self.note(f"{done} of {total} segments")


def _logs(pairs: list[str]) -> dict[str, Path]:
    logs = {}
    for pair in pairs:
        # An id may hold "=" too, as in "video=300000".
        cuts = [(pair[:at], Path(pair[at + 1 :])) for at, character in enumerate(pair) if character == "="]
        if not cuts:
            raise SteadycastError(f"--import-log: {pair!r} must be ID=FILE, with the Representation's id")
        name, path = next((cut for cut in cuts if cut[1].is_file()), cuts[-1])
        if name in logs:
            raise SteadycastError(f"--import-log: Representation {name!r} is named twice")
        logs[name] = path
    return logs


def _keeper(mpd: str, output: Path | None, folder: Path | None, report: _Report) -> "Keeper":
    from steadycast.profile.fetching import is_url
    from steadycast.profile.keeper import Keeper
    from steadycast.quality.background.measure_settings import MeasureSettings
    from steadycast.quality.curves.store import Store
    from steadycast.quality.curves.table import table_path

    settings = MeasureSettings(store_dir=folder)
    store = Store(settings.store_folder, settings.store_mb * 1e6)
    if is_url(mpd):
        return Keeper(output, store, mpd)
    path = Path(mpd).absolute()
    if not path.is_file():
        raise SteadycastError(f"{mpd}: {'it is not a file' if path.exists() else 'no such file'}")
    if output is None and not os.access(path.parent, os.W_OK):
        report.note(f"{path.parent} is read-only, so the table is only cached; --output names a file for it")
        return Keeper(None, store, path.as_uri())
    return Keeper(output or table_path(Path(mpd)), None, path.as_uri())


async def _profile(
    mpd: str,
    headers: Sequence[str],
    keys: "Keys",
    program: str | None,
    keeper: "Keeper",
    options: "Options",
    report: _Report,
) -> "Outcome":
    from steadycast.profile.profiler import Profiler
    from steadycast.profile.source import open_presentation
    from steadycast.quality.measure.ffmpeg import find_ffmpeg

    task = asyncio.current_task()
    assert task is not None
    with contextlib.suppress(NotImplementedError, RuntimeError):  # Windows, or not the main thread
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
    async with open_presentation(mpd, headers, keys) as presentation:
        ffmpeg = find_ffmpeg(program, filters=["libvmaf" if options.exact else "ssim"])
        if not ffmpeg.has_vmaf and not options.logs:
            report.note(f"{ffmpeg.path} has no libvmaf, so VMAF is estimated from SSIM, less accurately")
        return await Profiler(presentation, ffmpeg, keeper, options, report).run()


def _print_csv(ladders: Sequence["Ladder"]) -> None:
    """A Representation's segments are counted on through all the periods that have it."""
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["representation", "segment", "bytes", "quality"])
    before: Counter[str] = Counter()
    for ladder in ladders:
        for row in ladder.rows:
            name = printable(row.rung.id)
            if name.lstrip().startswith(("=", "+", "-", "@")):  # a spreadsheet would run it as a formula
                name = "'" + name
            for segment, (size, score) in enumerate(
                zip(row.size_bytes, row.quality, strict=True), before[name]
            ):
                writer.writerow(
                    [name, segment, size and round(size), "" if score is None else f"{score:.2f}"]
                )
            before[name] += ladder.segment_count


def _print_summary(ladders: Sequence["Ladder"]) -> None:
    console = Console(highlight=False)
    for ladder in ladders:
        console.print(
            Text(printable(f"Period {ladder.period}, {ladder.segment_count} segments: {ladder.method}")),
            soft_wrap=True,
        )
        table = Table(box=box.SIMPLE_HEAD)
        table.add_column("Representation", overflow="fold")
        for heading in ("Picture", "kbit/s", "VMAF", "Worst", "Best", "Segments"):
            table.add_column(heading, justify="right")
        for row in ladder.rows:
            scores = [score for score in row.quality if score is not None]
            sized = [(size, s) for size, s in zip(row.size_bytes, ladder.duration_s, strict=True) if size]
            table.add_row(
                Text(printable(row.rung.id)),
                f"{row.rung.width}x{row.rung.height}" if row.rung.height else "-",
                f"{sum(size for size, _ in sized) * 8e-3 / sum(s for _, s in sized):,.0f}" if sized else "-",
                *(f"{pool(scores):.1f}" if scores else "-" for pool in (fmean, min, max)),
                str(len(scores)),
            )
        console.print(table)


def _plot(ladders: Sequence["Ladder"], mpd: str, path: Path, report: _Report) -> None:
    from steadycast.profile.plot import MOST_LADDERS, plot_ladders

    plot_ladders(ladders, mpd.partition("?")[0][-100:], path)
    more = f", with the first {MOST_LADDERS} ladders; --period picks others" if ladders[MOST_LADDERS:] else ""
    report.note(f"The plot is in {path}{more}.")
