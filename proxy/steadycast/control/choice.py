"""Answers one request from the current price: the viewer's own term of OPTAVR, over the real ladder."""

from collections.abc import Sequence
from math import exp, inf, log

from steadycast.avr.utility import Utility
from steadycast.control import tuning
from steadycast.control.envelopes import Allowed
from steadycast.control.events import Decision, Mode, Reason
from steadycast.control.parameters import ControlSettings, UtilitySettings
from steadycast.control.state import Viewer
from steadycast.quality.curves.curve import Curve

# An α-fair U^R is taken of quality + FAIR_SHIFT, so that it exists at 0, and scaled to have slope 1 at
# FAIR_PIVOT, so that β means the same at any fairness.
FAIR_SHIFT = 10.0
FAIR_PIVOT = 60.0
# r_min gives way when its rung would take more than this share of the buffer to download.
_FLOOR_BUFFER_SHARE = 0.5
# A burst that reads as a far better link than usual moves a viewer up the queue only as far as this ratio.
_BEST_CHANCE = 4.0
_LEAST_HOLD_S = 0.05
_MOST_CREDIT = -tuning.MOST_FILL_CREDIT


def utility_of(settings: UtilitySettings) -> Utility:
    """These settings in the library's terms."""
    return Utility(
        fairness=settings.fairness,
        shift=FAIR_SHIFT if settings.fairness else 0.0,
        weight=(FAIR_PIVOT + FAIR_SHIFT) ** settings.fairness,
        beta=settings.beta,
        delta=settings.delta,
        alpha=settings.alpha,
    )


def take_aim(viewer: Viewer, fitted: bool) -> None:
    """Fixes the m and (U^V)′(v) that the viewer's decisions use until its next solve."""
    moments, utility = viewer.moments, viewer.utility
    if not moments.count:
        return
    variance = moments.variance + utility.delta
    if fitted:
        spare = tuning.SPARE_POINTS_PER_S * viewer.market.spare_s
        variance += tuning.NEW_VARIANCE_S / viewer.score.media_s + tuning.LADDER_VARIANCE + spare * spare
    viewer.aim = moments.mean
    viewer.aim_weight = utility.beta * utility.alpha * variance ** (utility.alpha - 1)


def follow_ceiling(viewer: Viewer, allowed: Allowed) -> None:
    """Plans with the rungs that the viewer may have, unless it is only asking for little in a hard moment."""
    playback, planned = viewer.playback, viewer.allowed
    top = max(planned) if planned else len(viewer.curves.rungs) - 1 if viewer.curves else 0
    if allowed and max(allowed) < top:
        # The lowest rung is where players go in trouble. A device's limit is seldom that low.
        if playback.fill(playback.buffer_s) >= tuning.DOUBTFUL_FILL or (
            playback.playing and len(allowed) > 1
        ):
            viewer.lower_requests += 1
        if viewer.lower_requests < tuning.LASTING_REQUESTS:
            return
    viewer.allowed, viewer.lower_requests = allowed, 0


def _fair(quality: float, fairness: float) -> float:
    pivot = FAIR_PIVOT + FAIR_SHIFT
    ratio = (max(quality, 0.0) + FAIR_SHIFT) / pivot
    return pivot * (log(ratio) if fairness == 1 else ratio ** (1 - fairness) / (1 - fairness))


def ease_s(viewer: Viewer) -> float:
    """A viewer's place in the queue for the link, as a time: the earlier, the sooner it should be served.

    It is when its buffer was last full, had it only drained since; and earlier while its link is good.
    """
    playback, rate = viewer.playback, viewer.link_rate()
    if viewer.hopeless:
        return playback.at_s
    lack_s = playback.ceiling_s - playback.credible_s()
    full_s = playback.at_s - lack_s if lack_s > 0 else playback.at_s
    chance = rate.fast_bps / rate.long_bps
    return full_s - tuning.HOLD_CHANCE_S * log(chance if chance < _BEST_CHANCE else _BEST_CHANCE)


def _hold_s(now_s: float, viewer: Viewer, size_bytes: float, max_hold_s: float) -> float:
    """How long to wait for the viewers who are downloading now, if they are in need, and in more need."""
    group, playback = viewer.group, viewer.playback
    others = group.video_transfers
    if viewer.mode is not Mode.STEERED or group.apart or viewer.open_video:
        return 0.0
    if group.queue_s < tuning.HOLD_QUEUE_SHARE * group.usual_queue_s:
        return 0.0
    theirs_s = group.ease_sum_s / others
    if now_s - theirs_s <= tuning.HOLD_NEED_FILL * playback.ceiling_s:
        return 0.0
    if ease_s(viewer) - theirs_s <= tuning.HOLD_MARGIN_S + tuning.HOLD_FEW_S / others:
        return 0.0
    if viewer.curves:
        slowest_bps = tuning.HOLD_SLOWEST * viewer.curves.rungs[0].bitrate_bps
        max_hold_s = min(max_hold_s, 8 * size_bytes * (1 / slowest_bps - 1 / viewer.rate.throughput_bps))
    hold_s = min(
        tuning.HOLD_STEP_S,
        max_hold_s - max(now_s - playback.asked_s, viewer.held_s),
        playback.buffer_s
        - max(tuning.HOLD_FLOOR_S, tuning.HOLD_FLOOR_FILL * playback.ceiling_s, playback.duration_s),
    )
    return hold_s if hold_s >= _LEAST_HOLD_S else 0.0


def _first_bytes(viewer: Viewer, curve: Curve, settings: ControlSettings) -> float:
    """The most that a segment may weigh while the player waits for a picture."""
    if viewer.rate.measured:
        return min(tuning.SEEK_S, tuning.SEEK_SHARE * curve.duration_s) * viewer.rate.throughput_bps / 8
    most_bps, rungs = tuning.START_SHARE * settings.initial_bps, viewer.curves.rungs if viewer.curves else ()
    sizes = (
        size for size, rung in zip(curve.size_bytes, rungs, strict=False) if rung.bitrate_bps <= most_bps
    )
    return max(sizes, default=0.0)


def _after_change_cost(
    viewer: Viewer, best_rung: int, gain: float, sizes: Sequence[float], now_s: float, max_hold_s: float
) -> tuple[int, float]:
    """The rung to send and the hold before it, where `best_rung` is worth `gain` more than the last one.

    A change has a cost, less what keeping to the last rung has cost the viewer so far.
    """
    last_rung, hold_s = viewer.score.rung, 0.0
    stays = best_rung != last_rung and gain < max(tuning.SWITCH_COST - viewer.regret, 0.0)
    rung = last_rung if stays else best_rung
    if viewer.group.video_transfers:
        hold_s = _hold_s(now_s, viewer, sizes[rung], max_hold_s)
    if not hold_s and best_rung != last_rung:
        viewer.regret = viewer.regret + tuning.REGRET_SHARE * gain if stays else 0.0
    return rung, hold_s


def _up_to_floor(
    viewer: Viewer, curve: Curve, rungs: Sequence[int], rung: int, most_bytes: float, r_min: float
) -> int:
    """The smallest rung that reaches r_min, or the nearest to it that the buffer allows."""
    sizes, qualities = curve.size_bytes, curve.quality
    most_bytes = min(
        most_bytes, _FLOOR_BUFFER_SHARE * viewer.playback.buffer_s * viewer.rate.throughput_bps / 8
    )
    better = (k for k in rungs if sizes[k] <= most_bytes and qualities[k] > qualities[rung])
    return min(better, key=lambda k: (max(r_min - qualities[k], 0), sizes[k]), default=rung)


def decide(
    now_s: float, viewer: Viewer, curve: Curve, allowed: Allowed, settings: ControlSettings
) -> Decision:
    playback, market, rate, utility = viewer.playback, viewer.market, viewer.rate, viewer.utility
    buffer_s, duration_s = playback.buffer_s, curve.duration_s
    price = market.price * viewer.client.markup / utility.weight
    # A rung costs risk × its size² as well, and one over most_bytes is refused if there is a smaller one.
    peak_bps, hold_s, most_bytes, risk = rate.peak_bps, 0.0, inf, 0.0
    sizes, qualities = curve.size_bytes, curve.quality
    rungs, last_rung = allowed or range(len(sizes)), viewer.score.rung
    if not playback.playing:
        most_bytes = _first_bytes(viewer, curve, settings)
    elif settings.policy != "avr-paper":
        emptier = market.fill - playback.fill(buffer_s)
        price *= exp(tuning.OWN_FILL_GAIN * (emptier if emptier > _MOST_CREDIT else _MOST_CREDIT))
        peak_bps = rate.plan_bps * (viewer.link_rate().fast_bps / rate.plan_bps) ** tuning.COST_FAST_POWER
        # A player that keeps less than a segment, such as ffmpeg -re, is not about to stall at that level.
        room_s, bytes_per_s = buffer_s if buffer_s > duration_s else duration_s, rate.throughput_bps / 8
        most_bytes = tuning.MOST_BUFFER_SHARE * room_s * bytes_per_s
        room_bytes = (room_s + tuning.RISK_PAD_SEGMENTS * duration_s) * bytes_per_s
        risk = tuning.RISK / (room_bytes * room_bytes)

    aim, weight, fairness = viewer.aim, viewer.aim_weight, utility.fairness
    byte_price = price * 8 / (peak_bps * duration_s)
    rung = riskless_rung = rungs[0]
    value = riskless_value = top_quality = last_value = -inf
    for candidate in rungs:
        quality, size = qualities[candidate], sizes[candidate]
        error = quality - aim
        worth = (
            (_fair(quality, fairness) if fairness else quality) - weight * error * error - byte_price * size
        )
        if quality > top_quality:
            top_quality = quality
        if worth > riskless_value:
            riskless_rung, riskless_value = candidate, worth
        worth -= risk * size * size
        if size <= most_bytes:
            if worth > value:
                rung, value = candidate, worth
            if candidate == last_rung:
                last_value = worth
    if value == -inf:
        rung = min(rungs, key=sizes.__getitem__)
    best_rung = rung
    if risk and price:
        rung, hold_s = _after_change_cost(viewer, rung, value - last_value, sizes, now_s, settings.max_hold_s)
    else:
        viewer.regret = 0.0

    quality = qualities[rung]
    if quality >= top_quality:
        reason = Reason.BEST
    elif rung != best_rung:
        reason = Reason.STEADY
    elif rung != riskless_rung:
        reason = Reason.BUFFER if playback.playing else Reason.START
    else:
        reason = Reason.STEADY if 2 * weight * (quality - aim) > 0.5 or not price else Reason.PRICE
    if quality < settings.r_min and market.feasible and playback.playing:
        raised = _up_to_floor(viewer, curve, rungs, rung, most_bytes, settings.r_min)
        if raised != rung:
            rung, quality, reason = raised, qualities[raised], Reason.FLOOR
    if hold_s:
        reason = Reason.HOLD
    variance = viewer.moments.variance
    sure_s = buffer_s - playback.doubt_s if buffer_s > playback.doubt_s else 0.0
    return Decision(
        rung,
        hold_s,
        reason,
        price,
        buffer_s,
        rate.peak_bps,
        aim,
        variance,
        quality,
        curve.source,
        sure_s,
        viewer.group_name,
    )
