"""The text that the terminal and the HTML report share."""

from steadycast.replay.measures import MEASURES
from steadycast.replay.results import Difference, Results

_LINKS = {"cell": "a cell", "shared": "one shared link", "separate": "separate links", "mixed": "mixed links"}


def printable(text: str) -> str:
    """A file or policy name with its control characters spelled out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def headline(results: Results) -> str:
    scenario = results.scenario
    return (
        f"{counted(scenario.viewers, 'viewer')} on {_LINKS[scenario.link]}, "
        f"{counted(scenario.runs, 'run')} of {scenario.duration_s:g} s ({results.method}), "
        f"{counted(len(scenario.traces), 'trace')} × {scenario.trace_scale:g}, "
        f"{counted(len(scenario.titles), 'title')}, {scenario.buffer_s:g} s buffer"
    )


def figure(measure: str, value: float) -> str:
    return f"{value:z.{MEASURES[measure].digits}f}"


def interval(measure: str, difference: Difference) -> str:
    digits = MEASURES[measure].digits
    spread = "" if difference.high is None else f" ±{difference.high - difference.mean:.{digits}f}"
    return f"{difference.mean:+z.{digits}f}{spread}"


def verdict(measure: str, difference: Difference) -> int:
    """1 if the difference is surely for the better, −1 if surely for the worse, and else 0."""
    if difference.low is None or difference.high is None:
        return 0
    sign = (difference.low > 0) - (difference.high < 0)
    return sign if MEASURES[measure].higher_is_better else -sign


def best(results: Results, measure: str) -> float:
    """The best mean among real policies: the optimum is a bound, and does not compete."""
    names = [name for name in results.scores if name != "optimum"] or list(results.scores)
    pick = max if MEASURES[measure].higher_is_better else min
    return pick(results.means(name)[measure] for name in names)
