"""The metrics of single groups. Only a few groups have them, and of those only the worst few viewers."""

import heapq
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

from prometheus_client.core import Metric

from steadycast.control import Controller, ViewerView
from steadycast.server.telemetry.metrics.census import Census, GroupCensus, is_watching
from steadycast.server.telemetry.metrics.families import BYTES_PER_BIT, counter, gauge
from steadycast.server.telemetry.metrics.turns import Turns
from steadycast.server.telemetry.metrics.viewer_metrics import MEANS

LABELLED_GROUPS = 32
WORST_VIEWERS = 5
# Prometheus pays for every series that it has ever seen, so a place changes hands at most this often.
LABEL_HOLD_S = 600.0

_WORST_FIGURES = ("qoe", "quality", "buffer_s", "throughput_bps")


class GroupLabels:
    """Gives the places to the largest groups."""

    def __init__(self) -> None:
        self._since_s: dict[str, float] = {}

    def choose(self, now_s: float, sizes: Mapping[str, int]) -> list[str]:
        held = self._since_s
        # The half lets a holder win a tie.
        largest = heapq.nlargest(LABELLED_GROUPS, sizes, key=lambda name: sizes[name] + (name in held) / 2)
        for name in [name for name in held if name not in largest and now_s - held[name] >= LABEL_HOLD_S]:
            del held[name]
        for name in largest:
            if len(held) < LABELLED_GROUPS:
                held.setdefault(name, now_s)
        return [name for name in held if name in sizes]


async def worst_viewers(controller: Controller, group_name: str, turns: Turns) -> list[ViewerView]:
    """The watching viewers with the lowest QoE, worst first."""
    worst: list[ViewerView] = []
    async for viewer in turns.over(controller.viewers(time.monotonic(), group_name)):
        if (len(worst) < WORST_VIEWERS or viewer.qoe < worst[-1].qoe) and is_watching(viewer):
            worst = sorted([*worst, viewer], key=lambda one: one.qoe)[:WORST_VIEWERS]
    return worst


def grouping_families(census: Census, changes: Mapping[str, int]) -> Iterator[Metric]:
    yield gauge("found_groups", "Groups of viewers who were found to share a link.", census.found_groups)
    yield gauge(
        "grouped_viewers",
        "Viewers, by why they are in their group: found, given or alone.",
        {(basis,): count for basis, count in census.bases.items()},
        ("basis",),
    )
    yield counter(
        "regroupings",
        "Times that a viewer joined a found group, or left because its delay disagreed or went unconfirmed.",
        {(change,): count for change, count in changes.items()},
        ("change",),
    )


def group_families(
    groups: Sequence[GroupCensus], worst: Mapping[str, Sequence[ViewerView]]
) -> Iterator[Metric]:
    def of(some: Sequence[GroupCensus], name: str, text: str, read: Callable[[GroupCensus], float]) -> Metric:
        series = {(group.name, group.policy): read(group) for group in some}
        return gauge(f"group_{name}", text, series, ("group", "policy"))

    yield of(groups, "viewers", "The group's watching viewers.", lambda group: group.crowd.watching)
    yield of(groups, "stalled_viewers", "Those out of video now.", lambda group: group.crowd.stalled)
    yield of(
        groups,
        "price_vmaf",
        "The price of link time: VMAF points for all of it.",
        lambda group: group.price,
    )
    yield of(
        groups,
        "link_use_ratio",
        "Share of recent time with a transfer on the link.",
        lambda group: group.link_use,
    )
    yield of(
        groups,
        "overloaded",
        "1 if the link cannot carry even the lowest rungs.",
        lambda group: group.overloaded,
    )
    yield of(
        groups,
        "peak_rate_bytes_per_second",
        "The rate that a typical viewer would get alone on the link.",
        lambda group: group.peak_bps * BYTES_PER_BIT,
    )
    yield of(
        [group for group in groups if group.agreement is not None],
        "agreement_ratio",
        "For a group that was found: how closely its viewers' round trips move together.",
        lambda group: group.agreement or 0.0,
    )
    watched = [group for group in groups if group.crowd.watching]
    yield of(watched, "fairness_ratio", "Jain's index of mean VMAF.", lambda group: group.crowd.fairness)
    for name, figure, scale, text in MEANS:
        means = {(group.name, group.policy): getattr(group.crowd, figure) * scale for group in watched}
        yield gauge(f"group_{name}", f"{text}. The mean over the group.", means, ("group", "policy"))
        if figure in _WORST_FIGURES:
            ranked = {
                (group.name, group.policy, str(rank)): getattr(viewer, figure) * scale
                for group in watched
                for rank, viewer in enumerate(worst[group.name], 1)
            }
            yield gauge(
                f"group_worst_{name}",
                f"{text}. For the group's viewers with the lowest QoE; rank 1 is the worst.",
                ranked,
                ("group", "policy", "rank"),
            )
