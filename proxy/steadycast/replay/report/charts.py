"""The report's charts, as SVG. Each policy has one colour throughout."""

import io
import warnings
from statistics import median_low

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from steadycast.replay.measures import played, score_session
from steadycast.replay.report.wording import printable
from steadycast.replay.results import Results

# Paul Tol's colours, which stay apart for colour-blind readers. The first is the reference policy's.
_COLOURS = ("#0044aa", "#ee7733", "#009988", "#cc3311", "#33bbee", "#ee3377", "#999933", "#882255", "#777777")
_WIDTH_IN = 11.5
_VIEWERS_SHOWN = 3
_RIVALS_SHOWN = 2
_CDF_POINTS = 200


def _svg(figure: Figure) -> bytes:
    image = io.BytesIO()
    with warnings.catch_warnings(), rc_context({"svg.hashsalt": "steadycast", "svg.fonttype": "none"}):
        warnings.filterwarnings("ignore", "Glyph")  # the browser draws the text, with fonts of its own
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return image.getvalue()


def _label(text: str) -> str:
    """Matplotlib reads text between dollar signs as mathematics."""
    return printable(text).replace("$", r"\$")


def _tidy(axes: Axes, x: str, y: str) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.grid(color="#e6e6e6", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)


class Charts:
    def __init__(self, results: Results) -> None:
        self._results = results
        self._policies = sorted(results.scores, key=lambda name: name != results.reference)

    def _line(self, policy: str) -> tuple[str, float, float]:
        """Colour, width and drawing order."""
        index = self._policies.index(policy)
        return _COLOURS[index % len(_COLOURS)], 1.2 if index else 2.2, 2 if index else 3

    def _legend(self, figure: Figure, policies: list[str]) -> None:
        lines = [Line2D([], [], color=self._line(name)[0], linewidth=3) for name in policies]
        labels = [" " + _label(name) for name in policies]
        figure.legend(lines, labels, loc="outside upper center", ncols=min(len(lines), 7), frameon=False)

    def trade_off(self) -> bytes:
        """Quality against stalls, and against its own deviation."""
        figure = Figure((_WIDTH_IN, 3.9), layout="constrained")
        for axes, measure, label in zip(
            figure.subplots(1, 2),
            ("stall_percent", "quality_std"),
            ("Time stalled (%); less is better", "Deviation of VMAF; less is better"),
            strict=True,
        ):
            for policy in self._policies:
                colour, width, order = self._line(policy)
                means = self._results.means(policy)
                axes.scatter(means[measure], means["quality_mean"], 60 * width, colour, zorder=order)
            _tidy(axes, label, "Mean VMAF")
            axes.margins(0.15)
            axes.set_xlim(left=-0.02 * axes.get_xlim()[1])
        self._legend(figure, self._policies)
        return _svg(figure)

    def distributions(self) -> bytes:
        """CDFs over all viewers of all runs."""
        figure = Figure((_WIDTH_IN, 3.5), layout="constrained")
        panels = dict(
            zip(("qoe", "quality_mean", "quality_std"), figure.subplots(1, 3, sharey=True), strict=True)
        )
        shares = np.linspace(0, 1, _CDF_POINTS)
        for policy in self._policies:
            scores = [score_session(session) for run in self._results.sessions[policy] for session in run]
            colour, width, order = self._line(policy)
            for measure, axes in panels.items():
                values = np.quantile([score[measure] for score in scores], shares, method="inverted_cdf")
                axes.plot(values, shares, color=colour, linewidth=width, zorder=order)
        for axes, label in zip(panels.values(), ("QoE", "Mean VMAF", "Deviation of VMAF"), strict=True):
            _tidy(axes, label, "Share of viewers at or below" if label == "QoE" else "")
        self._legend(figure, self._policies)
        return _svg(figure)

    def rivals(self) -> list[str]:
        """The reference, and the other policies with the best QoE."""
        others = [name for name in self._policies[1:] if name != "optimum"]
        others.sort(key=lambda name: -self._results.means(name)["qoe"])
        return [self._policies[0], *others[:_RIVALS_SHOWN]]

    def typical_run(self) -> int:
        """The run in which the reference's lead over its best rival is the median."""
        scores = [[run["qoe"] for run in self._results.scores[name]] for name in self.rivals()[:2]]
        leads = [run[0] - sum(run[1:]) for run in zip(*scores, strict=True)]
        return leads.index(median_low(leads))

    def time_series(self) -> bytes:
        """The link, quality and buffer of a typical run's first few viewers."""
        run, policies = self.typical_run(), self.rivals()
        plans = self._results.scenario.draw(run)[:_VIEWERS_SHOWN]
        figure = Figure((_WIDTH_IN, 6.2), layout="constrained")
        grid = figure.subplots(
            3, len(plans), sharex=True, sharey="row", squeeze=False, height_ratios=(2, 4, 2)
        )
        edges_s = np.linspace(0, self._results.scenario.duration_s, 201)
        for viewer, plan in enumerate(plans):
            link, quality, buffer = grid[:, viewer]
            mbps = np.diff([plan.trace.bits_by(time_s) for time_s in edges_s]) / np.diff(edges_s) / 1e6
            link.stairs(mbps, edges_s, color="#b5bcc6", fill=True)
            link.set_title(
                _label(f"Viewer {viewer}: {plan.title.name.rpartition('/')[2][-30:]}"), fontsize=10
            )
            for policy in policies:
                session = self._results.sessions[policy][run][viewer]
                colour, width, order = self._line(policy)
                style = {"color": colour, "linewidth": 0.8 * width, "zorder": order}
                shown = [record for record, _ in played(session)]
                starts_s = [r.arrived_s + r.buffer_s - r.duration_s for r in shown]
                quality.step(starts_s, [r.quality for r in shown], where="post", **style)
                buffer.plot(
                    [r.arrived_s for r in session.segments], [r.buffer_s for r in session.segments], **style
                )
                for record in (r for r in session.segments if r.stall_s):
                    buffer.axvspan(
                        record.arrived_s - record.stall_s, record.arrived_s, color=colour, alpha=0.3
                    )
            first = viewer == 0
            _tidy(link, "", "Link (Mbit/s)" * first)
            _tidy(quality, "", "VMAF on screen" * first)
            _tidy(buffer, "Time (s)", "Buffer (s)" * first)
        grid[2, 0].set_ylim(bottom=0)
        self._legend(figure, policies)
        return _svg(figure)
