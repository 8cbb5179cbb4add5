"""The metrics that say what viewers get, for each policy."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from prometheus_client.core import Metric

from steadycast.server.telemetry.metrics.census import Census, PolicyCensus
from steadycast.server.telemetry.metrics.counts import PolicyCounts
from steadycast.server.telemetry.metrics.families import BYTES_PER_BIT, counter, gauge, histogram
from steadycast.server.telemetry.metrics.readings import Totals

_POLICY = ("policy",)
_EVIDENCE = ("inferred", "reported")

# The metric's name, the crowd's figure, the factor to base units, and the help.
MEANS = (
    ("qoe", "qoe", 1.0, "QoE: mean VMAF, less its deviation, less twice the per cent of time stalled"),
    ("quality_vmaf", "quality", 1.0, "VMAF of the latest segment"),
    ("quality_stddev_vmaf", "quality_std", 1.0, "Standard deviation of VMAF over the session"),
    ("bitrate_bytes_per_second", "bitrate_bps", BYTES_PER_BIT, "Bitrate of the latest video segment"),
    ("buffer_seconds", "buffer_s", 1.0, "Video in the player's buffer"),
    ("throughput_bytes_per_second", "throughput_bps", BYTES_PER_BIT, "Estimated download rate"),
)

_Value = TypeVar("_Value")


def event_families(totals: Totals) -> Iterator[Metric]:
    def each(read: Callable[[PolicyCounts], _Value]) -> dict[str, _Value]:
        return {policy: read(counts) for policy, counts in totals.by_policy.items()}

    yield counter(
        "segments",
        "Video segments delivered, by the source of the curve that they were chosen and scored with.",
        _split(each(lambda counts: counts.segments)),
        ("policy", "source"),
    )
    yield histogram(
        "segment_quality_vmaf", "VMAF of each video segment delivered.", each(lambda c: c.quality), _POLICY
    )
    yield counter("media_seconds", "Playing time of the video delivered.", each(lambda c: c.media_s), _POLICY)
    yield counter(
        "media_bytes", "Size of the video delivered.", each(lambda c: c.media_bits * BYTES_PER_BIT), _POLICY
    )
    yield counter(
        "switches", "Changes of rung from one segment to the next.", each(lambda c: c.switches), _POLICY
    )
    yield counter(
        "stalls",
        "Times that a player ran out of video, by whether it was reporting its buffer.",
        _split(each(lambda counts: dict(zip(_EVIDENCE, counts.stalls, strict=True)))),
        ("policy", "evidence"),
    )
    yield counter(
        "stall_seconds",
        "Time that players spent out of video, by whether they were reporting their buffers.",
        _split(each(lambda counts: dict(zip(_EVIDENCE, counts.stall_s, strict=True)))),
        ("policy", "evidence"),
    )
    yield histogram(
        "startup_seconds",
        "From a viewer's first request for a video segment to the delivery of one.",
        each(lambda counts: counts.startup_s),
        _POLICY,
    )
    yield counter("departures", "Viewers forgotten after going quiet.", each(lambda c: c.departures), _POLICY)
    yield counter(
        "solves",
        "Prices worked out, by whether the lowest rungs fitted the link.",
        dict(zip(("infeasible", "feasible"), totals.solves, strict=True)),
        ("outcome",),
    )


def census_families(census: Census) -> Iterator[Metric]:
    def each(read: Callable[[PolicyCensus], _Value]) -> dict[str, _Value]:
        return {policy: read(one) for policy, one in census.policies.items()}

    yield gauge(
        "viewers",
        "Viewers now. Those playing or stalled count as watching.",
        _split(each(lambda one: one.states)),
        ("policy", "state"),
    )
    yield gauge(
        "reporting_viewers",
        "Watching viewers whose players report their buffers.",
        each(lambda one: one.reporting),
        _POLICY,
    )
    yield gauge(
        "rate_measured_viewers",
        "Watching viewers whose throughput is measured and no longer assumed.",
        each(lambda one: one.rate_measured),
        _POLICY,
    )
    for name, figure, scale, text in MEANS:
        means = {policy: getattr(one.crowd, figure) * scale for policy, one in census.policies.items()}
        yield gauge(name, f"{text}. The mean over watching viewers.", means, _POLICY)
    yield gauge(
        "fairness_ratio",
        "Jain's index of mean VMAF within a viewer's group. The mean over watching viewers.",
        each(lambda one: one.crowd.fairness),
        _POLICY,
    )
    yield gauge("groups", "Groups with a viewer.", each(lambda one: one.groups), _POLICY)
    yield gauge(
        "overloaded_groups",
        "Groups whose link cannot carry even the lowest rungs.",
        each(lambda one: one.overloaded_groups),
        _POLICY,
    )


class Samples:
    """Each scrape adds every watching viewer once, so that quantiles can be taken across instances."""

    def __init__(self) -> None:
        self._totals: dict[str, PolicyCensus] = {}

    def add(self, census: Census) -> None:
        for policy, now in census.policies.items():
            totals = self._totals.setdefault(policy, PolicyCensus())
            for total, more in (
                (totals.qoe, now.qoe),
                (totals.buffer_s, now.buffer_s),
                (totals.throughput_bps, now.throughput_bps),
            ):
                total.counts = [old + new for old, new in zip(total.counts, more.counts, strict=True)]
                total.total += more.total

    def families(self) -> Iterator[Metric]:
        totals, sampled = self._totals.items(), "of each watching viewer, sampled at each scrape."
        yield histogram(
            "viewer_qoe", f"QoE, or 0 if less, {sampled}", {key: one.qoe for key, one in totals}, _POLICY
        )
        yield histogram(
            "viewer_buffer_seconds", f"Buffer {sampled}", {key: one.buffer_s for key, one in totals}, _POLICY
        )
        yield histogram(
            "viewer_throughput_bytes_per_second",
            f"Estimated download rate {sampled}",
            {key: one.throughput_bps for key, one in totals},
            _POLICY,
            BYTES_PER_BIT,
        )


_Label = TypeVar("_Label", bound=str)


def _split(by_policy: Mapping[str, Mapping[_Label, float]]) -> dict[tuple[str, _Label], float]:
    return {(policy, key): value for policy, values in by_policy.items() for key, value in values.items()}
