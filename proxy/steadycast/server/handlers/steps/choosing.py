"""Settles the rung of a switched segment, and holds the response if the controller says so."""

import asyncio
import time
from dataclasses import dataclass
from math import ceil

from steadycast.control import Decision, Mode, Viewer
from steadycast.formats.caps import Caps
from steadycast.formats.showing import Offer
from steadycast.server.handlers.steps.ceiling import allowed_rungs, within
from steadycast.server.handlers.steps.resumes import after_earlier_answer, is_partial
from steadycast.server.http.responder import Responder
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import AskedSegment
from steadycast.server.viewers.audience import saves_data
from steadycast.server.viewers.cadence import Cadence
from steadycast.server.viewers.controller_bridge import Steering
from steadycast.server.viewers.sessions import Binding, Session

_MAX_HOLD_S = 4.0
# ffplay and `ffmpeg -re` read a segment as they play it, and so ask for one every segment duration.
_READS_AS_IT_PLAYS = "Lavf/"
_PLAYING_PACE_WITHIN = 0.15


@dataclass(slots=True)
class Choice:
    viewer: Viewer | None  # None if it is not steered
    rung: int
    allowed: tuple[int, ...]
    partial: bool  # only a part of the segment is asked for
    decision: Decision | None  # None if the controller had no say
    held_s: float
    gamble: bool = False  # a browser's first segment, sent before anything is known of its link


class Chooser:
    def __init__(self, steering: Steering, tally: Tally, save_data_height: int) -> None:
        self._save_data_height = save_data_height
        self._steering = steering
        self._tally = tally

    async def choose(
        self, responder: Responder, session: Session, binding: Binding, asked: AskedSegment
    ) -> Choice:
        title, segment, now_s = binding.ladder.title, asked.segment, responder.began_s
        assert title is not None
        session.viewer_id, viewer, guess_bps = binding.viewer_id, None, None
        if asked.time_s is not None:
            if responder.link_hidden:
                binding.cadence = binding.cadence or Cadence()
                guess_bps = binding.cadence.asked(now_s, segment, title.duration_s(segment - 1))
            viewer = self._steering.viewer(now_s, session, Mode.STEERED, responder.cmcd(), guess_bps)
        if responder.asker.user_agent.startswith(_READS_AS_IT_PLAYS):
            pace = (now_s - binding.answered_s) / title.duration_s(segment - 1)
            responder.slow_reader = abs(pace - 1) < _PLAYING_PACE_WITHIN

        partial = is_partial(responder.asker.range)
        allowed = allowed_rungs(binding, asked, session.ticket.caps, now_s)
        if self._save_data_height and saves_data(responder.asker):
            allowed = within(binding, allowed, Caps(max_height=self._save_data_height))
        if guess_bps and binding.cadence and binding.cadence.late and "mtp=" not in responder.cmcd():
            # The controller takes a figure in only after the next download, which would then be late too.
            allowed = within(binding, allowed, Caps(max_bitrate_bps=ceil(guess_bps)))
        allowed, earlier = after_earlier_answer(binding, segment, allowed, partial, now_s)
        decision, held_s = None, 0.0
        if earlier not in allowed:
            decision = self._steering.choose(now_s, viewer, title, segment, allowed)
            if decision is not None and decision.hold_s:
                decision = await self._hold(responder, viewer, binding, asked, allowed, decision)
                earlier, held_s = binding.earlier_rung(segment, partial), time.monotonic() - now_s
        if earlier in allowed:
            rung = earlier
        elif decision is not None:
            rung = decision.rung
        else:
            rung = binding.last_rung if binding.last_rung in allowed else allowed[0]
        binding.answered_s = now_s + held_s
        binding.remember(segment, rung)  # before any wait, for parts of it that are asked for at once
        gamble = binding.last_rung is None and rung > allowed[0] and _starts_in_browser(responder, session)
        return Choice(viewer, rung, allowed, partial, decision, held_s, gamble)

    async def _hold(
        self,
        responder: Responder,
        viewer: Viewer | None,
        binding: Binding,
        asked: AskedSegment,
        allowed: tuple[int, ...],
        decision: Decision | None,
    ) -> Decision | None:
        title, until_s = binding.ladder.title, responder.began_s + _MAX_HOLD_S
        while title and decision and decision.hold_s and (left_s := until_s - time.monotonic()) > 0:
            await asyncio.sleep(wait_s := min(decision.hold_s, left_s))
            self._tally.held_s += wait_s
            decision = self._steering.choose(time.monotonic(), viewer, title, asked.segment, allowed)
        return decision


def _starts_in_browser(responder: Responder, session: Session) -> bool:
    first = len(session.bindings) == 1 and not responder.asker.range
    return first and session.ticket.offer is Offer.FLAT and responder.asker.user_agent.startswith("Mozilla/")
