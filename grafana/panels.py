"""The two kinds of panel, and the frame that the dashboards share."""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.models import common as styles
from grafana_foundation_sdk.models import dashboard as model

SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
_COLUMNS = 24
_TAG = "steadycast"
# Grey is the baseline wherever policies are compared.
_POLICY_COLOURS = {"/^avr/": "blue", "/^observe/": "#8e8e8e"}

Panel = stat.Panel | timeseries.Panel


class Unit(StrEnum):
    """Grafana's names."""

    VMAF = "suffix: VMAF"
    QOE = "suffix: points"
    PRICE = "suffix: VMAF/link"
    COUNT = "short"
    SHARE = "percentunit"
    SECONDS = "s"
    BITS_PER_S = "bps"
    BYTES = "bytes"
    PER_S = "cps"
    PER_MINUTE = "cpm"
    CORES = "suffix: cores"


class Limits(NamedTuple):
    """Where a figure turns orange, and red. If `bad` is the lower, more is better."""

    poor: float
    bad: float

    def thresholds(self) -> dashboard.ThresholdsConfig:
        colours = ("green", "orange", "red") if self.poor < self.bad else ("red", "orange", "green")
        steps = [
            model.Threshold(value=value, color=colour)
            for value, colour in zip((None, *sorted(self)), colours, strict=True)
        ]
        return dashboard.ThresholdsConfig().mode(model.ThresholdsMode.ABSOLUTE).steps(steps)


def _describe(panel: Panel, title: str, text: str, unit: Unit, queries: Mapping[str, str]) -> None:
    panel.title(title).description(text).unit(unit).datasource(SOURCE)
    for at, (legend, expression) in enumerate(queries.items()):
        query = prometheus.Dataquery().expr(expression).legend_format(legend).ref_id(chr(ord("A") + at))
        # A tile that took the last point of a range would go on showing viewers who left an hour ago.
        panel.with_target(
            (query.instant() if isinstance(panel, stat.Panel) else query.range()).datasource(SOURCE)
        )


def tile(
    title: str, text: str, unit: Unit, queries: Mapping[str, str], limits: Limits | None = None
) -> Panel:
    """The present value. `queries` maps a legend to its PromQL."""
    panel = (
        stat.Panel()
        .height(4)
        .no_value("none")
        .graph_mode(styles.BigValueGraphMode.NONE)
        .color_mode(styles.BigValueColorMode.VALUE if limits else styles.BigValueColorMode.NONE)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
    )
    if any("{{" in legend for legend in queries):
        panel.text_mode(styles.BigValueTextMode.VALUE_AND_NAME)
    if limits:
        panel.thresholds(limits.thresholds())
        panel.color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.THRESHOLDS))
    _describe(panel, title, text, unit, queries)
    return panel


def chart(
    title: str,
    text: str,
    unit: Unit,
    queries: Mapping[str, str],
    *,
    stacked: bool = False,
    most: float | None = None,
) -> Panel:
    """Values over time. The axis reaches from 0 to `most`, and further if it must."""
    panel = (
        timeseries.Panel()
        .height(8)
        .color_scheme(dashboard.FieldColor().mode(model.FieldColorModeId.PALETTE_CLASSIC))
        .line_width(1 if stacked else 2)
        .fill_opacity(45 if stacked else 0)
        .show_points(styles.VisibilityMode.NEVER)
        .axis_soft_min(0)
        .legend(
            common.VizLegendOptions()
            .show_legend(True)
            .display_mode(styles.LegendDisplayMode.LIST)
            .placement(styles.LegendPlacement.BOTTOM)
        )
        .tooltip(
            common.VizTooltipOptions().mode(styles.TooltipDisplayMode.MULTI).sort(styles.SortOrder.DESCENDING)
        )
    )
    if most is not None:
        panel.axis_soft_max(most)
    if stacked:
        panel.stacking(common.StackingConfig().mode(styles.StackingMode.NORMAL))
    if all(legend.startswith("{{policy}}") for legend in queries):
        for pattern, colour in _POLICY_COLOURS.items():
            panel.override_by_regexp(
                pattern, [model.DynamicConfigValue("color", {"mode": "fixed", "fixedColor": colour})]
            )
        if len(queries) > 1:
            panel.override_by_query(
                "B", [model.DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [6, 6]})]
            )
    _describe(panel, title, text, unit, queries)
    return panel


def label_variable(name: str, selector: str, *, many: bool = True) -> dashboard.QueryVariable:
    variable = (
        dashboard.QueryVariable(name)
        .label(name.capitalize())
        .datasource(SOURCE)
        .query(f"label_values({selector}, {name})")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .sort(model.VariableSort.ALPHABETICAL_ASC)
    )
    if many:
        everything = model.VariableOption(text="All", value="$__all")
        variable.multi(True).include_all(True).all_value(".+").current(everything)
    return variable


def board(
    name: str,
    title: str,
    text: str,
    variables: Sequence[dashboard.QueryVariable],
    rows: Sequence[tuple[str, Sequence[Panel]]],
) -> model.Dashboard:
    """A row's panels share its width. A row without a heading continues the one above."""
    others = (
        dashboard.DashboardLink("Steadycast")
        .type(model.DashboardLinkType.DASHBOARDS)
        .tags([_TAG])
        .include_vars(True)
        .keep_time(True)
    )
    built = (
        dashboard.Dashboard(f"Steadycast / {title}")
        .uid(f"steadycast-{name}")
        .description(text)
        .tags([_TAG])
        .link(others)
        .time("now-30m", "now")
        .refresh("10s")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").label("Data source").type("prometheus"))
        .with_variable(label_variable("job", "steadycast_build_info"))
        .with_variable(label_variable("instance", 'steadycast_build_info{job=~"$job"}'))
    )
    for variable in variables:
        built.with_variable(variable)
    for row, (heading, panels) in enumerate(rows, 1):
        if heading:
            built.with_row(dashboard.Row(heading).id(100 * row))
        for column, panel in enumerate(panels, 1):
            built.with_panel(panel.id(100 * row + column).span(_COLUMNS // len(panels)))
    result = built.build()
    # The SDK gives every variable the fields of an interval variable, which Grafana's schema does not have.
    for one in result.templating.list_val or ():
        one.auto = one.auto_min = one.auto_count = None
    return result
