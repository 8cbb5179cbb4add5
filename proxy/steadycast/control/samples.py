"""Turns a transfer's byte counts and busy times into samples for its viewer's and its group's estimates."""

from math import log2

from steadycast.control.state import Transfer

# Progress over a shorter time mostly shows how acknowledgements bunch.
LEAST_SAMPLE_S = 0.2
# The kernel counts busy time in ticks, so 0 means "less than about this".
_LEAST_BUSY_S = 0.0005
# A few packets, such as an init segment, show the round trip and not the rate.
_LEAST_BYTES = 6000
# An unmeasured viewer's report is believed up to this multiple of its group's measured peak rate.
_MAX_CLAIM = 2.0
# Each sample moves the group's typical rate by at most this share, so that no one viewer can swamp it.
_TYPICAL_STEP = 0.4
# A first segment that slow start held back says only that the link is faster. The next finds the window open,
# and is taken to need this share of the time.
_SLOW_START_SHARE = 0.45
_FIRST_WINDOW_BYTES = 14_600
_LEAST_ROUNDS = 3
_SPARE_ROUNDS = 2


def sample(
    now_s: float, transfer: Transfer, acked_bytes: float, busy_s: float, measured: bool = True
) -> None:
    """Adds what has happened since the transfer's marks. Both figures count from its beginning."""
    viewer = transfer.viewer
    group, rate = viewer.group, viewer.rate
    clock = group.clock
    share_s = clock.advance(now_s)
    spent_s = busy_s - transfer.mark_busy_s
    if spent_s < _LEAST_BUSY_S:
        spent_s = _LEAST_BUSY_S
    bits = 8 * (acked_bytes - transfer.mark_bytes) if acked_bytes > transfer.mark_bytes else 0.0
    sharers = 1.0
    if share_s > transfer.mark_share_s:
        # The other open transfers share the link only while they have something to send.
        overlap = (now_s - transfer.mark_s) / (share_s - transfer.mark_share_s)
        if overlap > 1:
            sharers += (overlap - 1) * clock.duty
    rate.add(now_s, bits, spent_s, spent_s if group.apart else spent_s / sharers)
    if group.rate and measured:
        group.rate.add(now_s, bits, spent_s, spent_s / sharers)
    transfer.mark_s, transfer.mark_share_s = now_s, share_s
    transfer.mark_bytes, transfer.mark_busy_s = acked_bytes, busy_s
    if not measured:
        return
    peak_bps, typical_bps = rate.peak_bps, group.peak_bps or rate.peak_bps
    group.peak_bps = typical_bps * (1 + _TYPICAL_STEP * (peak_bps - typical_bps) / (peak_bps + typical_bps))
    if spent_s >= LEAST_SAMPLE_S / 2 and bits and transfer.curve is not None:
        before, before_bps = viewer.last_sample
        now_bps = bits / spent_s
        viewer.last_sample = (sharers, now_bps)
        if before and abs(sharers - before) > 1e-6:
            group.sharing.add(
                2 * (sharers - before) / (sharers + before),
                2 * (before_bps - now_bps) / (before_bps + now_bps),
            )


def _in_slow_start(size_bytes: float, busy_s: float, rtt_s: float) -> bool:
    """Whether a new connection's window, which doubles each round trip, accounts for all of the time."""
    rounds = log2(size_bytes / _FIRST_WINDOW_BYTES + 1)
    return rounds > _LEAST_ROUNDS and (rounds - 1) * rtt_s < busy_s < (rounds + _SPARE_ROUNDS) * rtt_s


def last_sample(
    now_s: float, transfer: Transfer, acked_bytes: float, busy_s: float | None, rtt_s: float
) -> None:
    """The transfer has ended. Without a busy time, the player's own figure stands in, within bounds."""
    viewer = transfer.viewer
    if busy_s is None:
        if viewer.reported_bps and acked_bytes > transfer.mark_bytes:
            claim_bps = min(viewer.reported_bps, _MAX_CLAIM * viewer.group.peak_bps or viewer.reported_bps)
            busy_s = transfer.mark_busy_s + 8 * (acked_bytes - transfer.mark_bytes) / claim_bps
            sample(now_s, transfer, acked_bytes, busy_s, measured=False)
        return
    if acked_bytes <= 0 or (acked_bytes < _LEAST_BYTES and busy_s < LEAST_SAMPLE_S + rtt_s):
        return
    elapsed_s = now_s - transfer.begun_s
    if elapsed_s > LEAST_SAMPLE_S:
        clock = viewer.group.clock
        viewer.duty = duty = busy_s / elapsed_s if busy_s < elapsed_s else 1.0
        clock.duty += (duty - clock.duty) / 4
    if busy_s < transfer.mark_busy_s / 2:
        # Progress without busy times took a slow origin for a slow link.
        viewer.rate.forget()
        transfer.mark_bytes = transfer.mark_busy_s = 0.0
    if (
        transfer.curve is not None
        and not viewer.score.segments
        and _in_slow_start(acked_bytes, busy_s, rtt_s)
    ):
        viewer.rate.forget()
        transfer.mark_bytes = transfer.mark_busy_s = 0.0
        busy_s = _SLOW_START_SHARE * busy_s + rtt_s
    sample(now_s, transfer, acked_bytes, busy_s - rtt_s if 2 * rtt_s < busy_s else busy_s / 2)
