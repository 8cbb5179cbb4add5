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
from steadycast.server.viewers.cadence import Cadence
from steadycast.server.viewers.controller_bridge import Steering
from steadycast.server.viewers.sessions import Binding, Session

_MAX_HOLD_S = 4.0
_STEERED = Mode.STEERED  # an enum's members are slow to look up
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
    watched: bool = False  # a browser on a flat ladder could be sent a smaller rung, if this one is late
    gamble: bool = False  # and it is its first segment, sent before anything is known of its link
    holds: bool = False


class Chooser:
    def __init__(self, steering: Steering, tally: Tally, save_data_height: int) -> None:
        self._save_data_height = save_data_height
        self._steering = steering
        self._tally = tally

    def choose(self, responder: Responder, session: Session, binding: Binding, asked: AskedSegment) -> Choice:
        """If the choice `holds`, it is not settled until `hold` has been awaited."""
        title, segment, now_s, asker = binding.ladder.title, asked.segment, responder.began_s, responder.asker
        assert title is not None
        session.viewer_id, viewer, guess_bps = binding.viewer_id, None, None
        if asked.time_s is not None:
            if responder.link_hidden:
                binding.cadence = binding.cadence or Cadence()
                guess_bps = binding.cadence.asked(now_s, segment, title.duration_s(segment - 1))
            viewer = self._steering.viewer(now_s, session, _STEERED, responder.cmcd(), guess_bps)
        if asker.user_agent and asker.user_agent.startswith(_READS_AS_IT_PLAYS):
            pace = (now_s - binding.answered_s) / title.duration_s(segment - 1)
            responder.slow_reader = abs(pace - 1) < _PLAYING_PACE_WITHIN

        partial = is_partial(asker.range) if asker.range else False
        allowed = allowed_rungs(binding, asked, session.ticket.caps, now_s)
        if asker.saves_data and self._save_data_height:
            allowed = within(binding, allowed, Caps(max_height=self._save_data_height))
        if guess_bps and binding.cadence and binding.cadence.late and "mtp=" not in responder.cmcd():
            # The controller takes a figure in only after the next download, which would then be late too.
            allowed = within(binding, allowed, Caps(max_bitrate_bps=ceil(guess_bps)))
        earlier = decision = None
        if segment in binding.sent:
            allowed, earlier = after_earlier_answer(binding, segment, allowed, partial, now_s)
        if earlier not in allowed:
            decision = self._steering.choose(now_s, viewer, title, segment, allowed)
        choice = Choice(viewer, allowed[0], allowed, partial, decision, 0.0)
        if decision is not None and decision.hold_s:
            choice.holds = True
        else:
            _settle(responder, session, binding, segment, choice, earlier)
        return choice

    async def hold(
        self, responder: Responder, session: Session, binding: Binding, asked: AskedSegment, choice: Choice
    ) -> None:
        title, until_s, decision = binding.ladder.title, responder.began_s + _MAX_HOLD_S, choice.decision
        while title and decision and decision.hold_s and (left_s := until_s - time.monotonic()) > 0:
            await asyncio.sleep(wait_s := min(decision.hold_s, left_s))
            self._tally.held_s += wait_s
            decision = self._steering.choose(
                time.monotonic(), choice.viewer, title, asked.segment, choice.allowed
            )
        choice.decision, choice.holds, choice.held_s = decision, False, time.monotonic() - responder.began_s
        earlier = binding.earlier_rung(asked.segment, choice.partial)
        _settle(responder, session, binding, asked.segment, choice, earlier)


def _settle(
    responder: Responder,
    session: Session,
    binding: Binding,
    segment: int,
    choice: Choice,
    earlier: int | None,
) -> None:
    allowed = choice.allowed
    if earlier is not None and earlier in allowed:
        choice.rung = earlier
    elif choice.decision is not None:
        choice.rung = choice.decision.rung
    elif binding.last_rung is not None and binding.last_rung in allowed:
        choice.rung = binding.last_rung
    binding.answered_s = responder.began_s + choice.held_s
    binding.remember(segment, choice.rung)  # before any wait, for parts of it that are asked for at once
    asker = responder.asker
    if asker.user_agent.startswith("Mozilla/") and choice.rung > allowed[0] and not asker.range:
        choice.watched = session.ticket.offer is Offer.FLAT
        choice.gamble = binding.last_rung is None and len(session.bindings) == 1
