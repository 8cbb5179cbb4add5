"""The terminal's tables: one column a policy, split into several tables where the terminal is narrow."""

from collections.abc import Callable, Iterator, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from steadycast.replay.measures import MEASURES
from steadycast.replay.report import wording
from steadycast.replay.results import Results

# A file or pipe has no width of its own, and one table is easier to process than several.
_PIPE_WIDTH = 400
_GAP = 2


def _tables(policies: Sequence[str], cell: Callable[[str, str], Text], width: int) -> Iterator[Table]:
    labels = [Text(measure.label) for measure in MEASURES.values()]
    columns = [[Text(wording.printable(name)), *(cell(name, key) for key in MEASURES)] for name in policies]
    while columns:
        room, shown = width - max(map(len, labels)), list[list[Text]]()
        while columns and ((room := room - max(map(len, columns[0])) - _GAP) >= 0 or not shown):
            shown.append(columns.pop(0))
        table = Table("", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
        for column in shown:
            table.add_column(column[0], justify="right")
        for row, label in enumerate(labels, 1):
            table.add_row(label, *(column[row] for column in shown))
        yield table


def print_results(results: Results, console: Console | None = None) -> None:
    console = console or Console(highlight=False)
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    means = {name: results.means(name) for name in results.scores}
    best = {measure: wording.figure(measure, wording.best(results, measure)) for measure in MEASURES}
    reference = results.reference

    def mean(policy: str, measure: str) -> Text:
        text = wording.figure(measure, means[policy][measure])
        return Text(text, style="bold" if text == best[measure] else "")

    def difference(policy: str, measure: str) -> Text:
        found = results.difference(reference, policy, measure)
        return Text(wording.interval(measure, found), ("", "green", "red")[wording.verdict(measure, found)])

    console.print(Text(wording.headline(results)))
    console.print(Text(f"QoE = {MEASURES['qoe'].meaning}", style="dim"))
    for table in _tables(list(means), mean, console.width):
        console.print("", table)
    if others := [name for name in means if name != reference]:
        spread = "with 95% intervals" if results.scenario.runs > 1 else "from one run, so with no intervals"
        console.print(Text(f"\n{wording.printable(reference)} minus each policy, paired by run, {spread}"))
        for table in _tables(others, difference, console.width):
            console.print("", table)
