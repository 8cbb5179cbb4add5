"""One group in depth: its link, and its worst viewers."""

from grafana_foundation_sdk.models.dashboard import Dashboard

from grafana import fleet
from grafana.panels import Limits, Panel, Unit, board, chart, label_variable, tile
from grafana.promql import INSTANCES, Scope

# Viewers can name their own groups. `doublequote` escapes a name's quotes, and the variable does not offer
# names with a backslash or a line break, which it would leave as they are.
_GROUP = Scope(f"{INSTANCES}, group=${{group:doublequote}}")
_QUOTABLE = r"/^[^\\\n]+$/"
_BY_POLICY = Scope(_GROUP.matchers, by="policy")


def _mean(name: str, scope: Scope = _GROUP) -> str:
    """A group is on two instances for a while after a failover."""
    return scope.weighted(f"group_{name}", scope.series("group_viewers"))


def _most(name: str) -> str:
    return f"max({_GROUP.series(f'group_{name}')})"


def _happiness() -> list[Panel]:
    return [
        tile("QoE", fleet.QOE_TEXT, Unit.QOE, {"{{policy}}": _mean("qoe", _BY_POLICY)}, fleet.QOE_LIMITS),
        tile(
            "Worst viewer's QoE",
            "The lowest QoE in the group.",
            Unit.QOE,
            {"worst": f"min({_GROUP.series('group_worst_qoe')})"},
            fleet.QOE_LIMITS,
        ),
        tile(
            "Picture quality",
            "Mean VMAF of each viewer's latest segment.",
            Unit.VMAF,
            {"quality": _mean("quality_vmaf")},
            fleet.QUALITY_LIMITS,
        ),
        tile(
            "Variability",
            "Standard deviation of VMAF over a viewer's session. The mean over the group.",
            Unit.VMAF,
            {"deviation": _mean("quality_stddev_vmaf")},
            fleet.DEVIATION_LIMITS,
        ),
        tile(
            "Stalled now",
            "Viewers who are waiting for video.",
            Unit.COUNT,
            {"stalled": _GROUP.total("group_stalled_viewers")},
            Limits(1, 3),
        ),
        tile(
            "Fairness",
            fleet.FAIRNESS_TEXT,
            Unit.SHARE,
            {"fairness": _mean("fairness_ratio")},
            fleet.FAIRNESS_LIMITS,
        ),
    ]


def _link() -> list[Panel]:
    return [
        chart(
            "Price",
            "What all of the link's time is worth, in VMAF points. At 0 it has room to spare.",
            Unit.PRICE,
            {"price": _most("price_vmaf")},
        ),
        chart(
            "Link use",
            "Share of the time with a transfer on the link. Overloaded is 100% while even the lowest rungs "
            "do not fit.",
            Unit.SHARE,
            {"use": _most("link_use_ratio"), "overloaded": _most("overloaded")},
            most=1,
        ),
        chart(
            "Rate and load",
            "The rate that a typical viewer would get alone, against the bitrates of all viewers together.",
            Unit.BITS_PER_S,
            {
                "peak rate": f"8 * {_most('peak_rate_bytes_per_second')}",
                "video": "8 * "
                + _GROUP.sum(
                    f"{_GROUP.series('group_bitrate_bytes_per_second')} * {_GROUP.series('group_viewers')}"
                ),
            },
        ),
        chart(
            "Viewers",
            "Those playing or stalled. More than one band means that the group is split between instances.",
            Unit.COUNT,
            {"{{instance}}, {{policy}}": _GROUP.total("group_viewers", by="instance, policy")},
            stacked=True,
        ),
    ]


def _worst(title: str, text: str, unit: Unit, name: str, most: float | None = None) -> Panel:
    scale = "8 * " if unit is Unit.BITS_PER_S else ""
    queries = {
        "rank {{rank}}": f"{scale}min by (rank) ({_GROUP.series(f'group_worst_{name}')})",
        "group mean": scale + _mean(name),
    }
    text += " Rank 1 is whoever has the lowest QoE at the time; the status page names them."
    return chart(title, text, unit, queries, most=most)


def dashboard() -> Dashboard:
    return board(
        "group",
        "Group",
        "The viewers behind one bottleneck. Each instance offers its largest groups.",
        [label_variable("group", f"steadycast_group_viewers{{{INSTANCES}}}", many=False).regex(_QUOTABLE)],
        [
            ("Are viewers happy?", _happiness()),
            ("The link", _link()),
            (
                "The worst viewers",
                [
                    _worst("QoE", fleet.QOE_TEXT, Unit.QOE, "qoe", 100),
                    _worst("Picture quality", "VMAF of the latest segment.", Unit.VMAF, "quality_vmaf", 100),
                ],
            ),
            (
                "",
                [
                    _worst("Buffer", "Video that the player has in hand.", Unit.SECONDS, "buffer_seconds"),
                    _worst(
                        "Throughput",
                        "Estimated download rate.",
                        Unit.BITS_PER_S,
                        "throughput_bytes_per_second",
                    ),
                ],
            ),
        ],
    )
