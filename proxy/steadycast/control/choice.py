"""Answers one request from the current price: the viewer's own term of OPTAVR, over the real ladder."""

from math import exp, log

from steadycast.avr.utility import Utility
from steadycast.control import tuning
from steadycast.control.events import Decision, Mode, Reason
from steadycast.control.settings import ControlSettings, UtilitySettings
from steadycast.control.state import Viewer
from steadycast.quality.curve import Curve

# An α-fair U^R is taken of quality + FAIR_SHIFT, so that it exists at 0, and scaled to have slope 1 at
# FAIR_PIVOT, so that β means the same at any fairness.
FAIR_SHIFT = 10.0
FAIR_PIVOT = 60.0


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


def variance_weight(viewer: Viewer, fitted: bool) -> float:
    """(U^V)′(v). A newcomer's m says little, so its v starts high, which makes the weight light."""
    moments, utility = viewer.moments, viewer.utility
    if not moments.count:
        return 1e-4
    variance = moments.variance + utility.delta
    if fitted:
        variance += tuning.NEW_VARIANCE / moments.count
    weight: float = utility.beta * utility.alpha * variance ** (utility.alpha - 1)
    return weight


def _fair(quality: float, fairness: float) -> float:
    pivot = FAIR_PIVOT + FAIR_SHIFT
    ratio = (max(quality, 0.0) + FAIR_SHIFT) / pivot
    return pivot * (log(ratio) if fairness == 1 else ratio ** (1 - fairness) / (1 - fairness))


def _hold_s(now_s: float, viewer: Viewer, max_hold_s: float) -> float:
    """How long to wait for the viewers who are downloading now, if their buffers are emptier."""
    group, playback = viewer.group, viewer.playback
    if not group.video_transfers or viewer.mode is not Mode.STEERED or not viewer.market.price:
        return 0.0
    left_s = max_hold_s - max(now_s - playback.asked_s, viewer.held_s)
    if left_s < 0.05 or playback.buffer_s < tuning.HOLD_FLOOR_S or viewer.market is not group.market:
        return 0.0
    lead_s = now_s + playback.credible_s() - playback.ceiling_s - group.full_at_sum_s / group.video_transfers
    return min(tuning.HOLD_STEP_S, left_s) if lead_s > tuning.HOLD_MARGIN_S else 0.0


def decide(now_s: float, viewer: Viewer, curve: Curve, settings: ControlSettings) -> Decision:
    playback, market, rate, utility = viewer.playback, viewer.market, viewer.rate, viewer.utility
    fitted = settings.policy != "avr-paper"
    buffer_s, peak_bps = playback.buffer_s, rate.peak_bps
    price = market.price * viewer.client.markup / utility.weight
    hold_s = 0.0
    if not playback.playing:
        limit_bytes = tuning.START_S * rate.throughput_bps / 8
    elif fitted:
        price *= exp(tuning.OWN_FILL_GAIN * max(market.fill - playback.fill(buffer_s), -0.3))
        limit_bytes = tuning.SAFE_SHARE * max(buffer_s, curve.duration_s) * rate.throughput_bps / 8
        hold_s = _hold_s(now_s, viewer, settings.max_hold_s)
    else:
        limit_bytes = 1e18

    sizes, qualities = curve.size_bytes, curve.quality
    mean, weight = viewer.moments.mean, variance_weight(viewer, fitted)
    byte_price = price * 8 / (peak_bps * curve.duration_s)
    fairness = utility.fairness
    rungs = viewer.allowed or range(len(sizes))
    rung, value, wanted_value, top_quality = -1, -1e300, -1e300, -1e300
    for candidate in rungs:
        quality, size = qualities[candidate], sizes[candidate]
        error = quality - mean
        worth = (
            (_fair(quality, fairness) if fairness else quality) - weight * error * error - byte_price * size
        )
        if quality > top_quality:
            top_quality = quality
        if size > limit_bytes:
            if worth > wanted_value:
                wanted_value = worth
        elif worth > value:
            rung, value = candidate, worth
    if rung < 0:
        rung = min(rungs, key=sizes.__getitem__)

    quality = qualities[rung]
    if quality >= top_quality:
        reason = Reason.BEST
    elif wanted_value > value:
        reason = Reason.BUFFER if playback.playing else Reason.START
    else:
        reason = Reason.STEADY if 2 * weight * (quality - mean) > 0.5 or not price else Reason.PRICE
    if quality < settings.r_min and market.feasible:
        safe = [k for k in rungs if sizes[k] <= limit_bytes and qualities[k] > quality]
        if safe:
            rung = min(safe, key=lambda k: (max(settings.r_min - qualities[k], 0), sizes[k]))
            quality, reason = qualities[rung], Reason.FLOOR
    if hold_s:
        reason = Reason.HOLD
    return Decision(
        rung, hold_s, reason, price, buffer_s, peak_bps, mean, viewer.moments.variance, quality, curve.source
    )
