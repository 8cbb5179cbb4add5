"""The hint and observe treatments: the player picks the rung, and the proxy scores it and may lean on it."""

import time

from steadycast.control import Decision, Mode
from steadycast.formats.cmcd import cmsd_dynamic
from steadycast.server.handlers.passthrough import Extras, OnBody, PassthroughHandler
from steadycast.server.handlers.steps.following import Follower
from steadycast.server.http.responder import Responder
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import AskedSegment, Ladder
from steadycast.server.viewers.controller_bridge import Steering
from steadycast.server.viewers.sessions import Binding, Session
from steadycast.server.viewers.tickets import MediaPath, Role


class HintedSegmentHandler:
    def __init__(
        self, finder: Follower, passthrough: PassthroughHandler, steering: Steering, tally: Tally
    ) -> None:
        self._finder = finder
        self._passthrough = passthrough
        self._steering = steering
        self._tally = tally

    async def serve(self, responder: Responder, session: Session, path: MediaPath) -> None:
        """Find the viewer's place, choose, and relay the player's own choice with the hint."""
        found, on_body = await self._finder.find(responder, session, path), None
        if found is not None and found[1].time_s is not None:
            on_body = self._choose(responder, session, path, *found)
        await self._passthrough.serve(responder, session, path, on_body)

    async def serve_part(
        self, responder: Responder, session: Session, path: MediaPath, asked: AskedSegment | None
    ) -> None:
        """A low-latency part. `asked` is given for the first of a segment."""
        binding, on_body = asked and await self._finder.binding(responder, session, path), None
        if asked and binding and binding.ladder.title:
            on_body = self._choose(responder, session, path, binding, asked)
        await self._passthrough.serve(responder, session, path, on_body)

    def _choose(
        self, responder: Responder, session: Session, path: MediaPath, binding: Binding, asked: AskedSegment
    ) -> OnBody:
        # Where only the player knows its link, and does not tell, the choice is left to it.
        blind = responder.link_hidden and "mtp=" not in responder.cmcd()
        mode = Mode.HINTED if path.role[0] == Role.HINT and not blind else Mode.OBSERVED
        steering, ladder, now_s = self._steering, binding.ladder, responder.began_s
        title = ladder.title
        assert title is not None
        session.viewer_id = binding.viewer_id
        viewer = steering.viewer(now_s, session, mode, responder.cmcd())
        decision = None
        if mode is Mode.HINTED:
            if not binding.allowed:
                within = session.ticket.caps.within(ladder.rungs)
                binding.allowed = tuple(at for at, rung in enumerate(ladder.rungs) if rung in within)
            decision = steering.choose(now_s, viewer, title, asked.segment, binding.allowed)

        def on_body(length: int | None, origin_bytes: int) -> Extras:
            whole_bytes = 0 if ladder.ranged or asked.is_part else origin_bytes
            steering.served(now_s, title, asked.segment, asked.rung, whole_bytes)
            transfer = steering.begin(viewer, length or 0, title, asked.segment, asked.rung)
            if transfer and asked.is_part:
                transfer.is_part, length = True, None  # and so it is not paced
            if decision is None:
                return Extras(transfer)
            if steering.journal.logs_decisions:
                steering.journal.decided(session, ladder, asked.segment, decision, asked.rung, 0.0)
            lines = f"CMSD-Dynamic: {cmsd_dynamic(cap_kbps(ladder, decision.rung))}\r\n"
            pace_bps = self._pace_bps(binding, asked, decision, length, title.duration_s(asked.segment))
            return Extras(transfer, lines, pace_bps)

        return on_body

    def _pace_bps(
        self, binding: Binding, asked: AskedSegment, decision: Decision, length: int | None, duration_s: float
    ) -> float:
        ladder, pacer, now_s = binding.ladder, binding.pacer, time.monotonic()
        pacer.saw(now_s, asked.rung, decision.rung)
        if not length or decision.rung == binding.allowed[-1] or pacer.gave_up:
            return 0.0
        chosen_bps = ladder.rungs[decision.rung].bandwidth_bps + ladder.audio_bps[1]
        pace_bps = pacer.pace_bps(now_s, chosen_bps, length, duration_s, decision.sure_buffer_s)
        if pacer.gave_up:
            self._tally.fallback(
                "hint_ignored", f"{ladder.mpd_url}: a player heeds neither CMSD nor pacing, and is left alone"
            )
        return pace_bps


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
