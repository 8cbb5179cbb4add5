"""`steadycast trace`."""

import json
from pathlib import Path
from typing import Annotated

import typer

FormatOption = Annotated[
    str | None,
    typer.Option(
        "--format",
        metavar="NAME",
        help="csv, pensieve, oboe, sabre, riiser, mahimahi or ucc.",
        show_default="from the content",
        rich_help_panel="Data",
    ),
]
UnitOption = Annotated[
    str | None,
    typer.Option(
        "--unit",
        metavar="UNIT",
        help="The traces' unit of rate, of time, or both: kbps, MB/s, ms,kbps.",
        show_default="from the content",
        rich_help_panel="Data",
    ),
]


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A bandwidth trace.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    trace_format: FormatOption = None,
    unit: UnitOption = None,
) -> None:
    """Show how a bandwidth trace is read, and what was assumed."""
    from steadycast.replay.report.wording import printable
    from steadycast.replay.traces import read_trace

    trace = read_trace(file, format=trace_format, unit=unit)
    steps = list(zip(trace.durations_s, trace.rates_bps, strict=True))
    facts = {
        "duration_s": trace.duration_s,
        "mean_kbps": trace.mean_bps / 1e3,
        "min_kbps": min(trace.rates_bps) / 1e3,
        "max_kbps": max(trace.rates_bps) / 1e3,
        "outage_s": sum(duration_s for duration_s, rate_bps in steps if not rate_bps),
        "steps": len(steps),
    }
    shown = {"format": trace.format} | {name: round(value, 3) for name, value in facts.items()}
    if as_json:
        print(json.dumps(shown | {"assumed": trace.notes}, indent=2))
        return
    for name, value in (*shown.items(), *(("assumed", note) for note in trace.notes)):
        print(f"{name:<11} {printable(str(value))}")
