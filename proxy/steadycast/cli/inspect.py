"""`steadycast inspect`."""

import asyncio
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from steadycast.profile.inspection import SetReport


def command(
    mpd: Annotated[
        str,
        typer.Argument(metavar="MPD", help="An MPD or an HLS playlist: a URL or a file.", show_default=False),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    extra_origin: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="Another server that the proxy would be given.")
    ] = None,
    header: Annotated[
        list[str] | None,
        typer.Option(
            "--header",
            "-H",
            metavar="'NAME: VALUE'",
            help="A header that players send.",
        ),
    ] = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The proxy's settings file."),
    ] = None,
) -> None:
    """Say how each adaptation set of an MPD, or each ladder of an HLS playlist, would be steered, and why.

    It reads init segments too, as the proxy does. For a file it contacts no server.
    """
    from steadycast.profile.inspection import inspect

    parsed, reports = asyncio.run(inspect(mpd, extra_origin or (), header or (), config))
    if as_json:
        sets = [_as_json(report) for report in reports]
        print(json.dumps({"version": 1, "live": parsed.live, "adaptation_sets": sets}, indent=2))
        return
    lines = [line for report in reports for line in _as_text(report)] or [
        "The manifest has no adaptation sets."
    ]
    for line in lines:
        print("".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line))


def _as_json(report: "SetReport") -> dict[str, object]:
    one = report.media_set
    return {
        "period": one.period_id,
        "id": one.id,
        "kind": one.kind,
        "treatment": report.verdict.treatment,
        "cause": report.verdict.cause,
        "reason": report.verdict.reason,
        "confirmed": report.confirmed,
        "needs_origins": report.needs_hosts,
        "not_cached_for": report.not_cached_for,
        "not_measured_for": report.not_measured_for,
        "representations": [
            {
                "id": rung.id,
                "bandwidth_bps": rung.bandwidth_bps,
                "width": rung.width,
                "height": rung.height,
                "codecs": rung.codecs,
            }
            for rung in one.representations
        ],
    }


def _as_text(report: "SetReport") -> list[str]:
    one, verdict = report.media_set, report.verdict
    lines = [f"period {one.period_id}, set {one.id} ({one.kind}): {verdict.treatment}", f"  {verdict.reason}"]
    if not report.confirmed:
        lines.append("  judged from the manifest alone: the files that it names are not at hand")
    if report.needs_hosts:
        lines.append(f"  only if these are origins: {', '.join(report.needs_hosts)}")
    for what, headers in (("caching", report.not_cached_for), ("measuring", report.not_measured_for)):
        if headers:
            lines.append(f"  credentials stop {what}: the header {', '.join(headers)}")
    width = max((len(rung.id) for rung in one.representations), default=0)
    for rung in one.representations if one.kind == "video" else ():
        size = f"{rung.width}x{rung.height}" if rung.height else ""
        lines.append(
            f"    {rung.id:<{width}} {rung.bandwidth_bps / 1000:>7,.0f} kbit/s {size:>10}  {rung.codecs}"
        )
    return lines
