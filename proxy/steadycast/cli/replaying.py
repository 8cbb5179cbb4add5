"""The steps of `steadycast replay`. They are apart from its options so that other commands start quickly."""

import json
import math
import os
import re
import sys
import time
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Literal, Self

import typer
from pydantic import ValidationError
from rich.console import Console
from rich.progress import Progress

from steadycast.control import ControlSettings
from steadycast.errors import SteadycastError
from steadycast.replay import Results, Scenario, Title, Trace, read_titles, read_traces, replay
from steadycast.replay.baselines.bba import BufferBased
from steadycast.replay.report.segments import write_segments
from steadycast.replay.report.terminal import print_results
from steadycast.replay.report.wording import counted, printable
from steadycast.replay.runner import DEFAULT_POLICIES, Contender, resolve
from steadycast.replay.synthetic import synthetic_titles, synthetic_traces
from steadycast.testbed.network import Conditions

_MOST_NOTES = 8
# Where there is no terminal to draw a bar on, progress is a line this often.
_LINE_EVERY_S = 10.0
_INTERRUPTED = 130


def _say(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)


class _Meter:
    """Progress on standard error. It also serves as a live replay's `Watcher`."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        self._bar = Progress(
            console=console, transient=True, auto_refresh=False, disable=not console.is_terminal
        )
        self._task = self._bar.add_task("Replaying", total=1.0)
        self._said_s = time.monotonic()

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._bar.start()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def began(self, expected_s: float) -> None:
        _say(f"Playing in real time, for about {expected_s:.0f} s")

    def advanced(self, done: float) -> None:
        self._bar.update(self._task, completed=done, refresh=True)
        if self._bar.disable and time.monotonic() - self._said_s > _LINE_EVERY_S:
            self._said_s = time.monotonic()
            _say(f"Replaying: {done:.0%}")

    def note(self, text: str) -> None:
        _say(text)


def _say_assumed(noun: str, notes: Iterable[Sequence[str]]) -> None:
    counts = Counter(note for some in notes for note in some)
    for note, count in counts.most_common(_MOST_NOTES):
        _say(f"  {counted(count, noun)}: {note}")
    if len(counts) > _MOST_NOTES:
        _say(f"  and {len(counts) - _MOST_NOTES} more notes")


def load_traces(paths: list[Path] | None, trace_format: str | None, unit: str | None) -> list[Trace]:
    if not paths:
        _say("Using made-up traces; give your own with --traces")
        return synthetic_traces()
    traces = read_traces(paths, format=trace_format, unit=unit)
    low, high = (pick(trace.mean_bps for trace in traces) / 1e3 for pick in (min, max))
    formats = ", ".join(sorted({trace.format for trace in traces}))
    _say(f"Read {counted(len(traces), 'trace')} ({formats}), with means from {low:.0f} to {high:.0f} kbit/s")
    _say_assumed("trace", (trace.notes for trace in traces))
    return traces


def load_titles(paths: list[Path] | None, min_segments: int) -> list[Title]:
    if not paths:
        _say("Using made-up titles; give your own with --videos")
        return synthetic_titles()
    titles = read_titles(paths, min_segments=min_segments, skipped=lambda why: _say(f"Left out {why}"))
    _say(f"Read {counted(len(titles), 'title')}")
    _say_assumed("title", (title.notes for title in titles))
    return titles


def link_sizes(topology: str | None) -> tuple[int, ...] | None:
    if topology is None:
        return None
    if not re.fullmatch(r" *[1-9][0-9]{0,5} *(, *[1-9][0-9]{0,5} *)*", topology):
        raise SteadycastError(f"--topology must be each link's viewers, such as 4,3,1,1, not {topology!r}")
    return tuple(map(int, topology.split(",")))


def say_notes(scenario: Scenario) -> None:
    for note in scenario.notes:
        _say(note)


def control_settings(pairs: list[str]) -> ControlSettings:
    values = {}
    for pair in pairs:
        key, equals, value = pair.partition("=")
        key = key.strip().removeprefix("control.")
        known = [name for name in ControlSettings.model_fields if name != "policy"]
        if not equals or key not in known:
            raise SteadycastError(f"--set {pair!r}: expected KEY=VALUE, with a key from {', '.join(known)}")
        values[key] = value.strip()
    try:
        return ControlSettings.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        raise SteadycastError(f"--set {' '.join(map(str, first['loc']))}: {first['msg']}") from None


def policies(
    given: list[str],
    control: ControlSettings,
    player: str,
    reservoir_s: float | None,
    cushion_s: float | None,
) -> dict[str, Contender | None]:
    """None stands for a real player's own algorithm."""
    names = [name.strip() for part in given for name in part.split(",") if name.strip()]
    names = [name if ":" in name else name.lower() for name in names]
    if any(":" in name for name in names):
        sys.path.append(os.getcwd())
    found = {
        name: None if name in ("dashjs", "shaka") else resolve(name, control)
        for name in names or (DEFAULT_POLICIES if player == "builtin" else ("avr", player))
    }
    for option, seconds in (("--bba-reservoir", reservoir_s), ("--bba-cushion", cushion_s)):
        if seconds is not None and not 0 <= seconds < math.inf:
            raise SteadycastError(f"{option} must be 0 or more seconds, not {seconds:g}")
    if "bba" in found:
        found["bba"] = partial(BufferBased, reservoir_s, cushion_s)
    return found


def simulate(
    scenario: Scenario, chosen: dict[str, Contender | None], control: ControlSettings, jobs: int | None
) -> Results:
    simulated = {name: policy for name, policy in chosen.items() if policy is not None}
    for name in chosen.keys() - simulated:
        raise SteadycastError(f"the policy {name} is a real player's own: it needs --live --player {name}")
    with _Meter() as meter:
        return replay(
            scenario,
            simulated,
            settings=control,
            jobs=jobs,
            progress=lambda n, total: meter.advanced(n / total),
        )


def play_live(
    scenario: Scenario,
    chosen: dict[str, Contender | None],
    player: Literal["builtin", "dashjs", "shaka"],
    shaper: Literal["user", "tc", "packet"],
    conditions: Conditions,
    admin: str | None,
    at_once: int | None,
) -> Results:
    from steadycast.address import Address
    from steadycast.replay.live import LiveOptions, Watcher, replay_live
    from steadycast.testbed.stopping import run_until_signalled

    class Watching(_Meter, Watcher):
        pass

    playable = {name: policy for name, policy in chosen.items() if not isinstance(policy, str)}
    if len(playable) < len(chosen):
        raise SteadycastError("the optimum knows the future, so it cannot be played live")
    address = Address.parse(admin, "--admin") if admin else None
    options = LiveOptions(player=player, shaper=shaper, conditions=conditions, admin=address, at_once=at_once)
    with Watching() as meter:
        results = run_until_signalled(replay_live(scenario, playable, options, meter))
    if results is None:
        raise typer.Exit(_INTERRUPTED)
    return results


def check_writable(*paths: Path | None) -> None:
    """Before the runs, which may be long."""
    for path in filter(None, paths):
        if path.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
            raise SteadycastError(f"{path}: cannot write it. Name a file in a folder that exists")


def publish(results: Results, as_json: bool, csv: Path | None, html: Path | None) -> None:
    if as_json:
        print(json.dumps(results.as_dict(), indent=2))
    else:
        print_results(results)
    try:
        if csv:
            with csv.open("w", encoding="utf-8", newline="") as file:
                write_segments(results, file)
            _say(f"Wrote {csv}")
        if html:
            from steadycast.replay.report.page import render_page

            html.write_text(render_page(results), encoding="utf-8")
            _say(f"Wrote {html}")
    except OSError as error:
        raise SteadycastError(
            f"{error.filename or 'the report'}: cannot write it: {error.strerror}"
        ) from None
