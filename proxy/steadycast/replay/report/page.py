"""One HTML file with everything in it: no script, and nothing loaded from elsewhere."""

from base64 import b64encode
from collections.abc import Callable, Iterable
from html import escape
from importlib.resources import files
from string import Template

from steadycast import __version__
from steadycast.replay.measures import MEASURES
from steadycast.replay.report import wording
from steadycast.replay.report.charts import Charts
from steadycast.replay.results import Results


def _text(name: object) -> str:
    return escape(wording.printable(str(name)))


def _image(svg: bytes) -> str:
    return "data:image/svg+xml;base64," + b64encode(svg).decode()


def _table(policies: Iterable[str], cell: Callable[[str, str], tuple[str, str]]) -> str:
    head = "".join(f'<th title="{_text(m.meaning)}">{_text(m.label)}</th>' for m in MEASURES.values())
    rows = []
    for policy in policies:
        cells = "".join('<td class="{1}">{0}</td>'.format(*cell(policy, measure)) for measure in MEASURES)
        rows.append(f"<tr><th>{_text(policy)}</th>{cells}</tr>")
    return (
        f"<div class=wide><table><thead><tr><th>Policy</th>{head}</tr></thead>{''.join(rows)}</table></div>"
    )


def _terms(pairs: Iterable[tuple[object, object]]) -> str:
    return "".join(f"<dt>{_text(term)}</dt><dd>{_text(meaning)}</dd>" for term, meaning in pairs)


def render_page(results: Results) -> str:
    charts, reference = Charts(results), results.reference
    means = {name: results.means(name) for name in results.scores}
    best = {measure: wording.figure(measure, wording.best(results, measure)) for measure in MEASURES}

    def mean(policy: str, measure: str) -> tuple[str, str]:
        text = wording.figure(measure, means[policy][measure])
        return text, "best" if text == best[measure] else ""

    def difference(policy: str, measure: str) -> tuple[str, str]:
        found = results.difference(reference, policy, measure)
        return wording.interval(measure, found), ("", "better", "worse")[wording.verdict(measure, found)]

    differences = ""
    if others := [name for name in means if name != reference]:
        differences = (
            f"<h2>{_text(reference)} minus each policy</h2><p>Paired by run, with 95% intervals if there are "
            f"several runs. <span class=better>Green</span> is surely better for {_text(reference)}, and "
            f"<span class=worse>red</span> surely worse.</p>"
            f"<div class=spread>{_table(others, difference)}</div>"
        )
    scenario = results.as_dict()["scenario"] | {"notes": "; ".join(results.scenario.notes) or None}
    template = Template(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    return template.substitute(
        headline=_text(wording.headline(results)),
        means=_table(means, mean),
        differences=differences,
        trade_off=_image(charts.trade_off()),
        distributions=_image(charts.distributions()),
        time_series=_image(charts.time_series()),
        run=charts.typical_run(),
        measures=_terms((measure.label, measure.meaning) for measure in MEASURES.values()),
        scenario=_terms(
            (k, ", ".join(map(str, v)) if isinstance(v, list) else v) for k, v in scenario.items()
        ),
        version=_text(__version__),
    )
