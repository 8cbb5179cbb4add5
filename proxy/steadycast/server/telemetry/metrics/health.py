"""The metrics of the proxy itself: responses, cache, origins, titles and measuring."""

import platform
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client.core import Metric

from steadycast import __version__
from steadycast.formats.treatment import Treatment
from steadycast.quality.background.catalog import CatalogStats
from steadycast.quality.curves.curve import Source
from steadycast.server.settings import Settings
from steadycast.server.telemetry.hops import Hop
from steadycast.server.telemetry.metrics.families import counter, gauge, histogram
from steadycast.server.telemetry.metrics.readings import Readings
from steadycast.server.telemetry.tally import Reloads

# These label values are exported at 0 from the start, so that `rate` sees the first event of each.
_STATUSES = ("2xx", "3xx", "4xx", "5xx")
_KINDS = ("manifest", "switched", "relayed", "error", "preflight")
_LOOKUPS = ("hit", "joined", "revalidated", "miss")
_OUTCOMES = (*_STATUSES, "timeout", "unreachable", "broken")
_CAUSES = {
    Treatment.SWITCH: "aligned",
    Treatment.OBSERVE: "chosen",
    Treatment.HINT: "chosen byte_ranges codec container encrypted mixed_codecs mixed_pictures multiplexed "
    "no_init open_gop unaligned unreachable unreadable unspliced unsupported_track key_rotation key_scheme "
    "key_tiers key_elsewhere low_latency alternate_video",
    Treatment.PASS: "chosen empty layered limit no_index one_rung other_host trick_mode unreachable "
    "unreadable viewer_limit title_limit own_failover",
}


def _from_zero(keys: Iterator[Any] | tuple[str, ...], counts: Mapping[Any, int]) -> dict[Any, float]:
    return {**dict.fromkeys(keys, 0), **counts}


def serving_families(readings: Readings, settings: Settings) -> Iterator[Metric]:
    tally = readings.totals.tally
    build = (__version__, platform.python_version(), settings.control.policy)
    yield gauge("build_info", "Always 1.", {build: 1}, ("version", "python_version", "policy"))
    yield gauge("sessions", "Players remembered, from their first request on.", readings.levels.sessions)
    yield gauge("sessions_limit", "The setting limits.viewers.", settings.limits.viewers)
    responses: Counter[tuple[str, str]] = Counter()
    for (kind, status), count in tally.responses.items():
        responses[kind, f"{min(max(status // 100, 2), 5)}xx"] += count
    yield counter(
        "responses",
        "Responses to players, by kind and class of status.",
        _from_zero(((kind, status) for kind in _KINDS for status in _STATUSES), responses),
        ("kind", "status"),
    )
    yield counter(
        "cut_responses",
        "Responses that were not finished, by the side that broke off.",
        _from_zero(("player", "origin"), tally.cut_responses),
        ("side",),
    )
    yield counter("sent_bytes", "Bytes of bodies sent to players.", tally.sent_bytes)
    yield histogram(
        "first_byte_seconds",
        "From the request for a switched segment to its first byte, less any hold.",
        tally.first_byte_s,
    )
    yield counter(
        "held_seconds", "Time that responses waited for viewers with emptier buffers.", tally.held_s
    )
    yield counter(
        "video_sets",
        "Video adaptation sets shown to new viewers, by treatment and its cause.",
        _from_zero(((one, cause) for one, causes in _CAUSES.items() for cause in causes.split()), tally.sets),
        ("treatment", "cause"),
    )
    yield counter(
        "fallbacks", "Requests served with less steering than intended.", tally.fallbacks, ("cause",)
    )
    yield histogram("solve_seconds", "Time taken by each tick that worked out a price.", tally.solve_s)
    yield histogram("loop_lag_seconds", "How late the event loop ran a timer.", tally.loop_lag_s)


def operating_families(readings: Readings, reloads: Reloads, hop: Hop | None) -> Iterator[Metric]:
    totals, tally = readings.totals, readings.totals.tally
    results = {"succeeded": reloads.succeeded, "failed": reloads.failed}
    yield counter("reloads", "Times that the settings were read again, by result.", results, ("result",))
    yield gauge("last_reload_failed", "1 if the latest reload was refused.", int(bool(reloads.error)))
    yield gauge(
        "settings_needing_restart", "Changed settings that are not in force.", len(reloads.need_restart)
    )
    yield counter("access_log_lost_lines", "Lines that could not be written in time.", tally.lost_log_lines)
    yield gauge("behind_hop", "1 if every viewer seems to come through one local hop.", int(bool(hop)))
    yield gauge("workers", "Processes that are serving players.", readings.levels.workers)
    yield counter("replaced_workers", "Workers that ended unasked.", totals.replaced_workers)
    yield counter(
        "worker_moves",
        "Connections passed to another worker, TLS connections tunnelled to one, and viewers moved.",
        totals.moves,
        ("what",),
    )


def origin_families(readings: Readings, settings: Settings) -> Iterator[Metric]:
    tally, levels = readings.totals.tally, readings.levels
    yield counter(
        "cache_lookups",
        "Look-ups in the cache. Joined ones shared a fetch that was under way.",
        _from_zero(_LOOKUPS, tally.cache_lookups),
        ("result",),
    )
    yield counter(
        "credential_stops",
        "Responses not shared, and video sets not measured, for a header that may be a credential.",
        tally.credential_stops,
        ("stops", "header"),
    )
    yield gauge("cache_size_bytes", "Memory that origin responses take.", levels.cache_bytes)
    yield gauge("cache_limit_bytes", "The setting cache.size_mb.", int(settings.cache.size_mb * 1e6))
    yield gauge("cache_entries", "URLs and ranges in the cache.", levels.cache_entries)
    yield counter("cache_evictions", "Entries dropped to make room.", readings.totals.evictions)
    outcomes = _from_zero(_OUTCOMES, tally.origin_requests)
    yield counter(
        "origin_broken_bodies", "Origin responses that failed after their headers.", outcomes.pop("broken")
    )
    yield counter("origin_requests", "Requests to origins, by outcome.", outcomes, ("outcome",))
    yield counter("origin_received_bytes", "Bytes of bodies received from origins.", tally.origin_bytes)
    yield histogram(
        "origin_response_seconds", "From a request to an origin to its headers.", tally.origin_response_s
    )


def curve_families(stats: CatalogStats, titles: Mapping[str, Mapping[Source, int]]) -> Iterator[Metric]:
    segments = {source: sum(title[source] for title in titles.values()) for source in Source}
    yield gauge("titles", "Titles being watched, or watched in the last minutes.", len(titles))
    yield gauge("title_segments", "Their segments, by the source of the curve.", segments, ("source",))
    yield counter("measured_segments", "Segments scored by the proxy.", stats.segments_measured)
    yield counter("measure_failures", "Segments that could not be scored.", stats.failures, ("cause",))
    yield counter("measure_cpu_seconds", "Processor time spent on scoring.", stats.cpu_s)
    yield counter("measure_fetched_bytes", "Bytes of video read for scoring.", stats.fetched_bytes)
    yield counter("refused_tables", "Quality tables that were faulty or did not fit.", stats.tables_refused)
    yield counter("content_changes", "Titles whose video changed under their curves.", stats.content_changes)
    yield gauge("store_size_bytes", "Size of the store of measurements on disk.", stats.store_bytes)
    yield counter("store_errors", "Failures to read or write that store.", stats.store_errors)
