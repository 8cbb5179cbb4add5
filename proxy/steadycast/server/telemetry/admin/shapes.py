"""The shape of each JSON object in the API. Fields may be added, but scripts rely on those that are here."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from steadycast.control import Decision, ViewerView
from steadycast.formats.treatment import Verdict
from steadycast.quality.curves.curve import Rung, Source
from steadycast.server.app import Proxy
from steadycast.server.origin.allowed import Place
from steadycast.server.telemetry.hops import Hop
from steadycast.server.telemetry.metrics.census import FIGURES, Crowd, GroupCensus, PolicyCensus, state_of
from steadycast.server.telemetry.metrics.counts import PolicyCounts
from steadycast.server.telemetry.metrics.readings import Totals
from steadycast.server.telemetry.tally import Reloads
from steadycast.server.titles.ladder import Ladder
from steadycast.server.viewers.audience import weaker

Json = dict[str, Any]

# Named here, so that a change inside the controller cannot change the API unnoticed.
_VIEWER_FIELDS = (
    *("id", "group", "mode", "segments", "segment", "rung", "switches", "paused", "startup_s"),
    *("quality", "quality_mean", "quality_std", "qoe", "stalls", "stall_s", "stall_percent", "stalling"),
    *("bitrate_bps", "buffer_s", "buffer_reported", "buffer_ceiling_s"),
    *("throughput_bps", "peak_bps", "rate_measured", "agreement"),
)
_GROUP_FIELDS = ("name", "policy", "price", "overloaded", "link_use", "peak_bps", "basis", "agreement")
_DECISION_FIELDS = (
    *("rung", "hold_s", "reason", "price", "buffer_s", "peak_bps", "mean", "variance", "quality", "source"),
)


def _finite(value: Any) -> Any:
    """JSON has no infinity."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fields(source: ViewerView | Decision | GroupCensus, names: Iterable[str]) -> Json:
    return {name: _finite(getattr(source, name)) for name in names}


def label_of(proxy: Proxy, viewer_id: str) -> str:
    session = proxy.sessions.of_viewer(viewer_id)
    return session.ticket.label if session else ""


def viewer_json(proxy: Proxy, viewer: ViewerView, policy: str) -> Json:
    session, handle = proxy.sessions.of_viewer(viewer.id), proxy.controller.find(viewer.id)
    rungs, decision = handle.curves.rungs if handle and handle.curves else (), viewer.decision

    def representation(rung: int) -> Json:
        return {"representation": _rung_json(rungs[rung]) if 0 <= rung < len(rungs) else None}

    return {
        **_fields(viewer, _VIEWER_FIELDS),
        "label": label_of(proxy, viewer.id),
        "mpd": _path_of(proxy, session.ticket.mpd) if session else "",
        "policy": policy,
        "state": state_of(viewer),
        "rungs": len(rungs),
        **representation(viewer.rung),
        "decision": decision and {**_fields(decision, _DECISION_FIELDS), **representation(decision.rung)},
    }


def _path_of(proxy: Proxy, mpd: Place) -> str:
    """Without its tokens, which are secrets."""
    origins = proxy.upstream.origins
    if mpd.origin >= len(origins.urls):
        return ""
    return proxy.upstream.signatures.identity(origins.url(mpd)).removeprefix(origins.urls[mpd.origin])


def _rung_json(rung: Rung) -> Json:
    return {"id": rung.id, "bitrate_bps": rung.bitrate_bps, "width": rung.width, "height": rung.height}


def _crowd_json(crowd: Crowd) -> Json:
    means = {
        name: _finite(getattr(crowd, name)) if crowd.watching else None for name in ("fairness", *FIGURES)
    }
    return {**crowd._asdict(), **means}


def group_json(group: GroupCensus) -> Json:
    return {**_fields(group, _GROUP_FIELDS), **_crowd_json(group.crowd)}


def policy_json(now: PolicyCensus, counts: PolicyCounts) -> Json:
    return {
        **_crowd_json(now.crowd),
        "groups": now.groups,
        "overloaded_groups": now.overloaded_groups,
        "totals": {
            "segments": dict(counts.segments),
            "media_s": counts.media_s,
            "switches": counts.switches,
            "stalls": sum(counts.stalls),
            "stall_s": sum(counts.stall_s),
            "starts": sum(counts.startup_s.counts),
            "startup_s": counts.startup_s.total,
        },
    }


def totals_json(totals: Totals) -> Json:
    tally = totals.tally
    return {
        "sent_bytes": tally.sent_bytes,
        "cache_lookups": dict(tally.cache_lookups),
        "origin_requests": dict(tally.origin_requests),
        "fallbacks": dict(tally.fallbacks),
        "credential_stops": [
            {"stops": what, "header": header, "count": count}
            for (what, header), count in tally.credential_stops.items()
            if count
        ],
        "measured_segments": totals.measuring.segments_measured,
        "ticks": sum(tally.loop_lag_s.counts),
        "loop_lag_s": tally.loop_lag_s.total,
    }


def reloads_json(reloads: Reloads) -> Json:
    return {
        "succeeded": reloads.succeeded,
        "failed": reloads.failed,
        "error": reloads.error or None,
        "need_restart": list(reloads.need_restart),
    }


def hop_json(hop: Hop | None) -> Json | None:
    return {"address": hop.address, "forwards": hop.forwards, "advice": hop.advice} if hop else None


class PassedSet(NamedTuple):
    mpd_url: str
    key: str  # empty if the whole MPD was passed through
    verdict: Verdict


def mpd_of(one: Ladder | PassedSet) -> str:
    return one.mpd_url.partition("?")[0]


def title_json(proxy: Proxy, one: Ladder | PassedSet) -> Json:
    verdict, strongest = one.verdict, proxy.settings.steer.default
    if weaker(verdict.treatment, strongest) is not verdict.treatment:
        verdict = Verdict(strongest, "chosen", f"steer.default is {strongest}")
    title = one.title if isinstance(one, Ladder) else None
    return {
        "mpd": mpd_of(one),
        "set": one.declared.key if isinstance(one, Ladder) else one.key,
        "live": one.live if isinstance(one, Ladder) else None,
        "treatment": verdict.treatment,
        "cause": verdict.cause,
        "reason": verdict.reason,
        "rungs": [_rung_json(rung) for rung in title.rungs] if title else [],
        "not_cached_for": list(title.not_cached_for) if title else [],
        "not_measured_for": list(title.not_measured_for) if title else [],
        "curves": title.curves.segments_by_source() if title else dict.fromkeys(Source, 0),
    }
