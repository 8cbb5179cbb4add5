"""The hint and observe treatments: the player picks the rung, and the proxy scores it and may lean on it."""

import time

from steadycast.control import Decision, Mode
from steadycast.dash.cmcd import cmsd_dynamic
from steadycast.server.exchange import Exchange
from steadycast.server.ladder import Ladder, Spot
from steadycast.server.relaying import Extras, OnBody
from steadycast.server.sessions import Binding, Session
from steadycast.server.steering import Steering

# A player that heeds CMSD has one or two requests under way when a lower hint arrives.
_OVERSHOOTS_BEFORE_PACING = 3
# Pacing goes on well after the player has come down, or its estimate would send it straight back up.
_PACED_FOR_S = 120.0
# Players keep 10 to 15% of their estimate in hand, and the buffer must still grow.
_PACE_OVER_BITRATE = 1.3
_LONGEST_PACED_S = 9.0  # bytes keep coming, and dash.js allows 20 s for them all
# In segment durations. At 1.8 dash.js abandons a download, and may then decode it under the wrong init.
_SLOWEST_PACED = 1.5
_LEAST_PACED_BUFFER_S = 4.0


class Hinting:
    def __init__(self, steering: Steering) -> None:
        self._steering = steering

    def segment(
        self, exchange: Exchange, session: Session, binding: Binding, spot: Spot, mode: Mode
    ) -> OnBody:
        steering, ladder, now_s = self._steering, binding.ladder, exchange.began_s
        title = ladder.title
        assert title is not None
        session.viewer_id = binding.viewer_id
        viewer = steering.viewer(now_s, session, mode, exchange.cmcd())
        decision = None
        if mode is Mode.HINTED:
            if not binding.allowed:
                within = session.ticket.caps.within(ladder.rungs)
                binding.allowed = tuple(at for at, rung in enumerate(ladder.rungs) if rung in within)
            decision = steering.choose(now_s, viewer, title, spot.segment, binding.allowed)

        def on_body(length: int | None, origin_bytes: int) -> Extras:
            steering.served(now_s, title, spot.segment, spot.rung, 0 if ladder.ranged else origin_bytes)
            transfer = steering.begin(viewer, length or 0, title, spot.segment, spot.rung)
            if decision is None:
                return Extras(transfer)
            if steering.journal.logs_decisions:
                steering.journal.decided(session, ladder, spot.segment, decision, spot.rung, 0.0)
            lines = f"CMSD-Dynamic: {cmsd_dynamic(cap_kbps(ladder, decision.rung))}\r\n"
            pace_bps = _pace_bps(binding, spot, decision, length, title.duration_s(spot.segment))
            return Extras(transfer, lines, pace_bps)

        return on_body


def cap_kbps(ladder: Ladder, rung: int) -> int:
    """Admits the rung with any audio, and the next with none, where both can be had.

    It is never below the lowest rung with the richest audio, since Shaka Player crashes if nothing fits.
    """
    least_audio_bps, most_audio_bps = ladder.audio_bps
    rates = [one.bandwidth_bps for one in ladder.rungs]
    cap = (rates[rung] + most_audio_bps) // 1000 + 2
    if higher := [rate for rate in rates if rate > rates[rung]]:
        cap = min(cap, (higher[0] + least_audio_bps) // 1000 - 1)
    return max(cap, (rates[0] + most_audio_bps) // 1000 + 1, (rates[rung] + least_audio_bps) // 1000 + 1)


def _pace_bps(
    binding: Binding, spot: Spot, decision: Decision, length: int | None, duration_s: float
) -> float:
    """For a player that ignores hints: a rate from which it will infer the rung that was chosen."""
    ladder, now_s = binding.ladder, time.monotonic()
    above = binding.hinted_rung is not None and spot.rung > max(binding.hinted_rung, decision.rung)
    binding.overshoots = binding.overshoots + 1 if above else 0
    binding.hinted_rung = decision.rung
    if binding.overshoots >= _OVERSHOOTS_BEFORE_PACING:
        binding.paced_until_s = now_s + _PACED_FOR_S
    free = now_s > binding.paced_until_s or decision.rung == binding.allowed[-1]
    if free or not length or decision.buffer_s < _LEAST_PACED_BUFFER_S:
        return 0.0
    wanted_bps = _PACE_OVER_BITRATE * (ladder.rungs[decision.rung].bandwidth_bps + ladder.audio_bps[1])
    longest_s = min(_LONGEST_PACED_S, _SLOWEST_PACED * duration_s, decision.buffer_s / 2)
    return max(wanted_bps, 8 * length / longest_s)
