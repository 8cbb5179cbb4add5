"""Short ways to write a metric family. Series are given as a mapping from label values to a value."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from steadycast.server.telemetry.tally import Histogram

PREFIX = "steadycast_"
BYTES_PER_BIT = 1 / 8  # Prometheus's base unit is the byte

# A key is one label's value, or a tuple of several. A family without labels is a bare value.
Series = Mapping[Any, float] | float


def _labels(key: str | tuple[str, ...]) -> list[str]:
    return [str(value) for value in (key if isinstance(key, tuple) else (key,))]


def _filled(family: CounterMetricFamily | GaugeMetricFamily, series: Series) -> Metric:
    for key, value in (series if isinstance(series, Mapping) else {(): series}).items():
        family.add_metric(_labels(key), value)
    return family


def counter(name: str, text: str, series: Series, by: Sequence[str] = ()) -> Metric:
    return _filled(CounterMetricFamily(PREFIX + name, text, labels=by), series)


def gauge(name: str, text: str, series: Series, by: Sequence[str] = ()) -> Metric:
    return _filled(GaugeMetricFamily(PREFIX + name, text, labels=by), series)


def histogram(
    name: str,
    text: str,
    series: Mapping[Any, Histogram] | Histogram,
    by: Sequence[str] = (),
    scale: float = 1.0,
) -> Metric:
    family = HistogramMetricFamily(PREFIX + name, text, labels=by)
    for key, one in (series if isinstance(series, Mapping) else {(): series}).items():
        bounds = [*(str(float(bound * scale)) for bound in one.bounds), "+Inf"]
        buckets = list(zip(bounds, accumulate(one.counts), strict=True))
        family.add_metric(_labels(key), buckets, one.total * scale)
    return family
