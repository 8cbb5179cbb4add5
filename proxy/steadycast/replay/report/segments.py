"""One CSV row for each downloaded segment."""

import csv
from typing import TextIO

from steadycast.replay.measures import played
from steadycast.replay.records import SegmentRecord
from steadycast.replay.report.wording import printable
from steadycast.replay.results import Results

COLUMNS = ("policy", "run", "viewer", "title", "trace", *SegmentRecord._fields, "played_s")


def _text(name: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    name = printable(name)
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_segments(results: Results, file: TextIO) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(COLUMNS)
    for policy, runs in results.sessions.items():
        for run, sessions in enumerate(runs):
            for viewer, session in enumerate(sessions):
                names = (_text(policy), run, viewer, _text(session.title), _text(session.trace))
                shown_s = [seconds for _, seconds in played(session)]
                shown_s += [0.0] * (len(session.segments) - len(shown_s))
                for record, seconds in zip(session.segments, shown_s, strict=True):
                    writer.writerow((*names, *(f"{round(value, 4):.12g}" for value in (*record, seconds))))
