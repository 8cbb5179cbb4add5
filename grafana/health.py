"""The proxy and its origins."""

from dataclasses import replace

from grafana_foundation_sdk.models.dashboard import Dashboard

from grafana import fleet
from grafana.panels import Limits, Panel, Unit, board, chart, tile
from grafana.promql import INSTANCES, Scope, ratio

_ALL = Scope(INSTANCES)
_LATELY = replace(_ALL, window="5m")
_EACH = replace(_ALL, by="instance")
_INSTANCE = "{{instance}}"
# With the job set to All, other programs' process_ metrics would be selected too.
_OURS = f" and on (instance) {_ALL.series('build_info')}"


def _share(scope: Scope, name: str, only: str) -> str:
    return ratio(scope.rate(name, only), scope.rate(name))


def _spread(histogram: str) -> dict[str, str]:
    return {"median": _ALL.quantile(0.5, histogram), "99th percentile": _ALL.quantile(0.99, histogram)}


def _happiness() -> list[Panel]:
    return [
        tile("QoE", fleet.QOE_TEXT, Unit.QOE, {"QoE": _LATELY.mean("viewer_qoe")}, fleet.QOE_LIMITS),
        tile(
            "Failed responses",
            "Share of the last five minutes' responses to players with a 5xx status.",
            Unit.SHARE,
            {"failed": _share(_LATELY, "responses_total", 'status="5xx"')},
            Limits(0.001, 0.01),
        ),
        tile(
            "Origin errors",
            "Share of the last five minutes' origin requests that got a 5xx status, or no answer.",
            Unit.SHARE,
            {"errors": _share(_LATELY, "origin_requests_total", 'outcome=~"5xx|timeout|unreachable"')},
            Limits(0.01, 0.05),
        ),
        tile(
            "First byte, 99th percentile",
            "From the request for a switched segment to its first byte, less any hold.",
            Unit.SECONDS,
            {"first byte": _LATELY.quantile(0.99, "first_byte_seconds")},
            Limits(0.5, 2),
        ),
        tile(
            "Worst loop lag",
            "99th percentile on the busiest instance. Every request on it waits about this long.",
            Unit.SECONDS,
            {"lag": f"max({replace(_EACH, window='5m').quantile(0.99, 'loop_lag_seconds')})"},
            Limits(0.05, 0.1),
        ),
        tile("Instances", "Those that answer scrapes.", Unit.COUNT, {"instances": _ALL.total("build_info")}),
    ]


def _serving() -> list[Panel]:
    treatments = _LATELY.rate("video_sets_total", by="treatment, cause")
    return [
        chart(
            "Responses",
            "Responses to players by class of status, and those that were broken off.",
            Unit.PER_S,
            {
                "{{status}}": _ALL.rate("responses_total", by="status"),
                "cut by the {{side}}": _ALL.rate("cut_responses_total", by="side"),
            },
        ),
        chart(
            "Traffic",
            "The gap between the two is what the cache saves.",
            Unit.BITS_PER_S,
            {
                "to players": f"8 * {_ALL.rate('sent_bytes_total')}",
                "from origins": f"8 * {_ALL.rate('origin_received_bytes_total')}",
            },
        ),
        chart(
            "Treatments",
            "Video adaptation sets shown to new viewers. Under pass they play unsteered and unscored.",
            Unit.PER_MINUTE,
            {"{{treatment}}: {{cause}}": f"60 * {treatments} > 0"},
            stacked=True,
        ),
        chart(
            "Fallbacks",
            "Requests served with less steering than intended. The log has an example of each.",
            Unit.PER_MINUTE,
            {"{{cause}}": f"60 * {_ALL.rate('fallbacks_total', by='cause')}"},
        ),
    ]


def _origin() -> list[Panel]:
    return [
        chart(
            "Origin requests",
            "By outcome. A 404 for each title without a quality table is normal.",
            Unit.PER_S,
            {
                "{{outcome}}": _ALL.rate("origin_requests_total", by="outcome"),
                "broken body": _ALL.rate("origin_broken_bodies_total"),
            },
        ),
        chart(
            "Origin response time",
            "From a request to its headers.",
            Unit.SECONDS,
            _spread("origin_response_seconds"),
        ),
        chart(
            "Cache hits",
            "Share of look-ups that needed no request of their own to the origin.",
            Unit.SHARE,
            {_INSTANCE: _share(_EACH, "cache_lookups_total", 'result=~"hit|joined"')},
            most=1,
        ),
        chart(
            "Cache fill",
            "Share of cache.size_mb in use. Full is normal; full with few hits means too small.",
            Unit.SHARE,
            {_INSTANCE: ratio(_EACH.total("cache_size_bytes"), _EACH.total("cache_limit_bytes"))},
            most=1,
        ),
    ]


def _curves() -> list[Panel]:
    by_source = _ALL.rate("segments_total", by="source")
    return [
        chart(
            "Decisions by curve source",
            "Table and measured curves are the segment's own. A prior is a guess from bitrate and size.",
            Unit.SHARE,
            {"{{source}}": f"{by_source} / on () group_left () ({_ALL.rate('segments_total')} > 0)"},
            stacked=True,
            most=1,
        ),
        chart(
            "Measuring",
            "Segments scored in the background, and failures. Nothing is measured for titles with a table.",
            Unit.PER_MINUTE,
            {
                "measured": f"60 * {_ALL.rate('measured_segments_total')}",
                "failed: {{cause}}": f"60 * {_ALL.rate('measure_failures_total', by='cause')}",
                "store errors": f"60 * {_ALL.rate('store_errors_total')}",
            },
        ),
        chart(
            "Store", "Measurements kept on disk.", Unit.BYTES, {_INSTANCE: _EACH.total("store_size_bytes")}
        ),
    ]


def _process() -> list[Panel]:
    return [
        chart(
            "Processor",
            "An instance serves on one core, so 1 is its limit. Measuring runs beside it, at low priority.",
            Unit.CORES,
            {
                _INSTANCE: _EACH.rate("process_cpu_seconds_total") + _OURS,
                f"{_INSTANCE} measuring": _EACH.rate("measure_cpu_seconds_total"),
            },
            most=1,
        ),
        chart(
            "Loop lag",
            "99th percentile of how late the event loop ran a timer. It rises first when a core is full.",
            Unit.SECONDS,
            {_INSTANCE: _EACH.quantile(0.99, "loop_lag_seconds")},
        ),
        chart(
            "Solve time",
            "Time taken by each tick that worked out prices.",
            Unit.SECONDS,
            _spread("solve_seconds"),
        ),
    ]


def _room() -> list[Panel]:
    return [
        chart(
            "Memory",
            "Resident memory, with the cache.",
            Unit.BYTES,
            {_INSTANCE: _EACH.total("process_resident_memory_bytes") + _OURS},
        ),
        chart(
            "Open files",
            "Share of the process's limit. Each connection takes one.",
            Unit.SHARE,
            {_INSTANCE: ratio(_EACH.total("process_open_fds"), _EACH.total("process_max_fds")) + _OURS},
            most=1,
        ),
        chart(
            "Room for viewers",
            "Share of limits.viewers in use. Viewers beyond it play unsteered.",
            Unit.SHARE,
            {_INSTANCE: ratio(_EACH.total("sessions"), _EACH.total("sessions_limit"))},
            most=1,
        ),
    ]


def dashboard() -> Dashboard:
    return board(
        "health",
        "Proxy and origin",
        "Whether the proxy or an origin is in the viewers' way.",
        [],
        [
            ("Are viewers happy?", _happiness()),
            ("Serving", _serving()),
            ("Origin and cache", _origin()),
            ("Quality curves", _curves()),
            ("Instances", _process()),
            ("", _room()),
        ],
    )
