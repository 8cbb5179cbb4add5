"""What viewers get across the fleet, with each policy beside the others."""

from dataclasses import replace

from grafana_foundation_sdk.models.dashboard import Dashboard

from grafana.panels import Limits, Panel, Unit, board, chart, label_variable, tile
from grafana.promql import INSTANCES, Scope, ratio

_NOW = Scope(f'{INSTANCES}, policy=~"$policy"', by="policy")
_LATELY = replace(_NOW, window="5m")  # for events too rare to show in a few scrapes
_WATCHING = 'state=~"playing|stalled"'
_POLICY = "{{policy}}"

QOE_TEXT = "A viewer's mean VMAF, less its standard deviation, less twice the per cent of time stalled."
FAIRNESS_TEXT = "Jain's index of mean VMAF within a group. 100% means that all its viewers get the same."
QOE_LIMITS, QUALITY_LIMITS = Limits(60, 40), Limits(70, 50)
DEVIATION_LIMITS, FAIRNESS_LIMITS = Limits(10, 15), Limits(0.95, 0.85)


def _over_viewers(name: str) -> str:
    return _NOW.weighted(name, f"sum without (state) ({_NOW.series('viewers', _WATCHING)})")


def _stall_share(scope: Scope) -> str:
    stalled = scope.rate("stall_seconds_total")
    return ratio(stalled, f"{stalled} + {scope.rate('media_seconds_total')}")


def _per_minute_of_video(name: str) -> str:
    return ratio(f"60 * {_LATELY.rate(name)}", _LATELY.rate("media_seconds_total"))


def _middle_and_worst(histogram: str, scale: str = "") -> dict[str, str]:
    return {
        f"{_POLICY} median": scale + _NOW.quantile(0.5, histogram),
        f"{_POLICY} worst tenth": scale + _NOW.quantile(0.1, histogram),
    }


def _happiness() -> list[Panel]:
    return [
        tile(
            "QoE", f"{QOE_TEXT} The mean over viewers.", Unit.QOE, {_POLICY: _over_viewers("qoe")}, QOE_LIMITS
        ),
        tile(
            "Picture quality",
            "Mean VMAF of the segments delivered in the last five minutes.",
            Unit.VMAF,
            {_POLICY: _LATELY.mean("segment_quality_vmaf")},
            QUALITY_LIMITS,
        ),
        tile(
            "Variability",
            "Standard deviation of VMAF over a viewer's session. The mean over viewers; less is steadier.",
            Unit.VMAF,
            {_POLICY: _over_viewers("quality_stddev_vmaf")},
            DEVIATION_LIMITS,
        ),
        tile(
            "Time stalled",
            "Share of the last five minutes' viewing that was spent waiting for video.",
            Unit.SHARE,
            {_POLICY: _stall_share(_LATELY)},
            Limits(0.005, 0.02),
        ),
        tile(
            "Start-up, 95th percentile",
            "From the first request for a segment to its delivery, for viewers who began in the range shown.",
            Unit.SECONDS,
            {_POLICY: replace(_NOW, window="$__range").quantile(0.95, "startup_seconds")},
            Limits(3, 6),
        ),
        tile(
            "Fairness", FAIRNESS_TEXT, Unit.SHARE, {_POLICY: _over_viewers("fairness_ratio")}, FAIRNESS_LIMITS
        ),
    ]


def _quality() -> list[Panel]:
    return [
        chart("QoE", QOE_TEXT, Unit.QOE, _middle_and_worst("viewer_qoe"), most=100),
        chart(
            "Picture quality",
            "VMAF of the segments delivered.",
            Unit.VMAF,
            _middle_and_worst("segment_quality_vmaf"),
            most=100,
        ),
        chart(
            "Variability",
            "Standard deviation of VMAF over a viewer's session. The mean over viewers.",
            Unit.VMAF,
            {_POLICY: _over_viewers("quality_stddev_vmaf")},
        ),
    ]


def _choices() -> list[Panel]:
    return [
        chart("Fairness", FAIRNESS_TEXT, Unit.SHARE, {_POLICY: _over_viewers("fairness_ratio")}, most=1),
        chart(
            "Bitrate",
            "Bits of video delivered for each second of playing time.",
            Unit.BITS_PER_S,
            {_POLICY: ratio(f"8 * {_NOW.rate('media_bytes_total')}", _NOW.rate("media_seconds_total"))},
        ),
        chart(
            "Switches",
            "Changes of rung for each minute of video. AVR switches in order to keep quality level, "
            "so read this beside Variability.",
            Unit.PER_MINUTE,
            {_POLICY: _per_minute_of_video("switches_total")},
        ),
    ]


def _waiting() -> list[Panel]:
    return [
        chart(
            "Time stalled",
            "Share of viewing that was spent waiting for video.",
            Unit.SHARE,
            {_POLICY: _stall_share(_NOW)},
            most=0.02,
        ),
        chart(
            "Stalls",
            "Stalls for each minute of video.",
            Unit.PER_MINUTE,
            {_POLICY: _per_minute_of_video("stalls_total")},
        ),
        chart(
            "Start-up",
            "From a viewer's first request for a segment to its delivery. Gaps mean that nobody began.",
            Unit.SECONDS,
            {
                f"{_POLICY} median": _LATELY.quantile(0.5, "startup_seconds"),
                f"{_POLICY} 95th percentile": _LATELY.quantile(0.95, "startup_seconds"),
            },
        ),
        chart(
            "Buffer",
            "Video that players have in hand. Stalls follow when the worst tenth nears zero.",
            Unit.SECONDS,
            _middle_and_worst("viewer_buffer_seconds"),
        ),
    ]


def _audience() -> list[Panel]:
    return [
        chart(
            "Viewers",
            "Idle viewers have paused, finished or left, and count in none of the means.",
            Unit.COUNT,
            {"{{state}}, {{policy}}": _NOW.total("viewers", by="state") + " > 0"},
            stacked=True,
        ),
        chart(
            "Throughput",
            "Each viewer's estimated download rate. Policies are comparable only if this is alike.",
            Unit.BITS_PER_S,
            _middle_and_worst("viewer_throughput_bytes_per_second", "8 * "),
        ),
        chart(
            "Overloaded links",
            "Groups whose link cannot carry even the lowest rungs.",
            Unit.COUNT,
            {_POLICY: _NOW.total("overloaded_groups")},
            most=1,
        ),
        chart(
            "Players that report",
            "Share of viewers whose buffer is the player's own figure (CMCD). For the rest it is inferred, "
            "and so are their stalls.",
            Unit.SHARE,
            {_POLICY: ratio(_NOW.total("reporting_viewers"), _NOW.total("viewers", _WATCHING))},
            most=1,
        ),
    ]


def dashboard() -> Dashboard:
    return board(
        "fleet",
        "Fleet",
        "What viewers get, for each policy. Under observe, players choose for themselves.",
        [label_variable("policy", f"steadycast_viewers{{{INSTANCES}}}")],
        [
            ("Are viewers happy?", _happiness()),
            ("Quality", _quality()),
            ("", _choices()),
            ("Waiting", _waiting()),
            ("Audience", _audience()),
        ],
    )
