"""What a switched request gets when it cannot have the chosen rung: another rung, or the origin's bytes."""

import time

from steadycast.formats.treatment import Treatment, Verdict
from steadycast.server.handlers.passthrough import PassthroughHandler
from steadycast.server.handlers.steps.adapting import Adapted, Adapter, Failure
from steadycast.server.handlers.steps.choosing import Choice
from steadycast.server.http import ranges
from steadycast.server.http.refusal import RefusedError
from steadycast.server.http.responder import Responder
from steadycast.server.origin.shared_response import OriginError
from steadycast.server.origin.signatures import Signatures
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import AskedSegment, Ladder
from steadycast.server.viewers.sessions import Binding, Session
from steadycast.server.viewers.tickets import MediaPath, Role, loggable

_ATTEMPTS = 4
_OPEN_GOP = Verdict(Treatment.HINT, "open_gop", "a segment needs the one before it in the same rung")
_NO_SEGMENT = Failure("there is no such segment", 404)


class Fallbacks:
    def __init__(
        self, adapter: Adapter, passthrough: PassthroughHandler, signatures: Signatures, tally: Tally
    ) -> None:
        self._adapter = adapter
        self._passthrough = passthrough
        self._signatures = signatures
        self._tally = tally

    async def unknown(self, responder: Responder, session: Session, path: MediaPath) -> None:
        """Answers a request whose ladder is not known."""
        if path.role[0] != Role.FILES:
            target = loggable(responder.target, self._signatures)
            self._tally.fallback("unknown_segment", f"{target} is passed through unchanged")
        await self._unchanged(responder, session, path)

    async def unspliced(
        self, responder: Responder, session: Session, path: MediaPath, ladder: Ladder, failure: Failure
    ) -> None:
        """Answers a request for something that could not be rewritten."""
        self._tally.fallback("unspliced", f"{ladder.mpd_url}: {failure.reason}")
        await self._unchanged(responder, session, path)

    async def recover(
        self,
        responder: Responder,
        session: Session,
        path: MediaPath,
        binding: Binding,
        asked: AskedSegment,
        choice: Choice,
        first: Adapted | Failure | None,
    ) -> Adapted | None:
        """Goes on from what the chosen rung gave. None if the request has been answered here."""
        outcome, ladder = await self._nearest(responder, binding, asked, choice, first), binding.ladder
        if isinstance(outcome, Adapted):
            binding.remember(asked.segment, outcome.rung)
            return outcome
        if outcome.status:
            raise OriginError(*outcome)
        if asked.time_s is not None:  # else anyone could turn switching off, by asking for some other file
            why = f"its segments could not be rewritten: {outcome.reason}"
            ladder.demoted = ladder.demoted or Verdict(Treatment.HINT, "unspliced", why)
        await self.unspliced(responder, session, path, ladder, outcome)
        return None

    async def _nearest(
        self,
        responder: Responder,
        binding: Binding,
        asked: AskedSegment,
        choice: Choice,
        outcome: Adapted | Failure | None,
    ) -> Adapted | Failure:
        """The nearest rung that works, lower ones first and the shown one last, or that one's failure."""
        ladder, last, rung = binding.ladder, binding.last_rung, choice.rung
        others = sorted(set(choice.allowed) - {rung, asked.rung}, key=lambda at: (at > rung, abs(at - rung)))
        queue = [at for at in (*others[: _ATTEMPTS - 2], asked.rung) if at != rung]
        failed: dict[int, Failure] = {}
        while True:
            if isinstance(outcome, Failure):
                failed[rung] = outcome
                if (
                    outcome.status == 504
                ):  # the player has waited long enough, and its retry gets another rung
                    binding.avoid(rung, time.monotonic())
                    return outcome
            elif outcome is not None:
                follows = asked.segment - 1 in binding.sent
                if (
                    outcome.independent
                    or not follows
                    or last not in choice.allowed
                    or last in (rung, *failed)
                ):
                    self._avoid(binding, failed)
                    return outcome
                self._give_up_open_gop(ladder, outcome)
                queue, last = [last, rung], None
            if not queue:
                return failed.get(asked.rung, _NO_SEGMENT)
            rung = queue.pop(0)
            outcome = await self._adapter.segment(responder, ladder, asked, rung, choice.partial)

    def _avoid(self, binding: Binding, failed: dict[int, Failure]) -> None:
        ladder = binding.ladder
        for rung, failure in failed.items():
            binding.avoid(rung, time.monotonic())
            message = f"{ladder.mpd_url}: Representation {ladder.rungs[rung].id}: {failure.reason}"
            self._tally.fallback("rung_failed", message)

    def _give_up_open_gop(self, ladder: Ladder, body: Adapted) -> None:
        if body.rest:
            body.answer.leave(body.rest[0])
        ladder.demoted = _OPEN_GOP
        self._tally.fallback("open_gop", f"{ladder.mpd_url}: {_OPEN_GOP.reason}; new viewers get hints")

    async def _unchanged(self, responder: Responder, session: Session, path: MediaPath) -> None:
        if path.role[0] == Role.FILES:  # the origin has no file of that name
            raise RefusedError(502, "the segment could not be found or rewritten; load the MPD again")
        if ranges.starts_inside(responder.asker.range):
            raise ranges.LostError("its start may have been rewritten")
        await self._passthrough.serve(responder, session, path)
