"""Answers a request for a part of a switched segment with a part of the very bytes that were sent before.

Media3 keeps its offset through every retry, and skips that much of a 200. So a passing fault is answered
with the origin's status, and the retry goes on. Where the bytes cannot be had again the answer is 416, on
which it drops what it has and loads the segment of another Representation.
"""

import asyncio
import time
import zlib

from steadycast.control import Mode
from steadycast.formats.limits import Mp4Error
from steadycast.formats.ts.packets import TsError
from steadycast.server.handlers.passthrough import PassthroughHandler
from steadycast.server.handlers.steps.adapting import Adapted, adapted_whole
from steadycast.server.handlers.steps.choosing import Choice
from steadycast.server.handlers.steps.sending import Sender
from steadycast.server.http import ranges
from steadycast.server.http.responder import Responder
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.stamp import Stamp
from steadycast.server.titles.ladder import AskedSegment
from steadycast.server.viewers.controller_bridge import Steering
from steadycast.server.viewers.sessions import Binding, Session, Spliced
from steadycast.server.viewers.tickets import MediaPath

_MAX_SEGMENT_BYTES = 2**26
# Parts that are asked for at once arrive in any order, and the first one settles the bytes.
_OVERTAKEN_S = 0.1
_SETTLING_S = 5.0  # a hold, and a fetch
_POLL_S = 0.02


class Continuer:
    def __init__(
        self, upstream: OriginClient, passthrough: PassthroughHandler, sender: Sender, steering: Steering
    ) -> None:
        self._upstream = upstream
        self._passthrough = passthrough
        self._sender = sender
        self._steering = steering

    async def answered(self, responder: Responder, session: Session, path: MediaPath) -> bool:
        """False if nothing was sent for this URL before, or if the player can do without that."""
        earlier, inside = session.answers.get(path), ranges.starts_inside(responder.asker.range)
        if isinstance(earlier, Stamp):
            await self._passthrough.serve(responder, session, path)
            return True
        if not isinstance(earlier, Spliced):
            return False
        if (body := await self._again(responder, earlier)) is None:
            if inside:
                raise ranges.LostError("the origin's file has changed")
            return False
        binding, asked, rung, _ = earlier
        viewer = None
        if asked.time_s is not None:
            viewer = self._steering.viewer(responder.began_s, session, Mode.STEERED, responder.cmcd())
        choice = Choice(viewer, rung, (rung,), partial=True, decision=None, held_s=0.0)
        await self._sender.segment(responder, binding, asked, choice, body)
        return True

    async def answered_late(
        self, responder: Responder, session: Session, path: MediaPath, binding: Binding, asked: AskedSegment
    ) -> bool:
        """For a part with no earlier answer. False if any answer will do. Raises LostError if none will."""
        only_one_body = asked.rung == 0 and not binding.ladder.live
        if only_one_body or not ranges.starts_inside(responder.asker.range):
            return False
        while path not in session.answers:
            patience_s = _SETTLING_S if asked.segment in binding.sent else _OVERTAKEN_S
            if time.monotonic() - responder.began_s > patience_s:
                raise ranges.LostError("it is not known which rung was sent")
            await asyncio.sleep(_POLL_S)
        return await self.answered(responder, session, path)

    async def _again(self, responder: Responder, earlier: Spliced) -> Adapted | None:
        """None if the origin has other bytes now. Raises OriginError."""
        copy = earlier.asked.copies[earlier.rung]
        assert copy is not None
        with await self._upstream.open(copy.locator, responder.asker) as reader:
            answer = reader.answer
            if answer.stamp is earlier.stamp and (done := answer.derived.get(copy.conversion)):
                return Adapted(earlier.rung, copy, answer, *done)
            data = await reader.read_all(_MAX_SEGMENT_BYTES)
        if answer.stamp is not earlier.stamp and not earlier.stamp.goes_on_as(answer.stamp, data):
            return None
        try:
            parts = adapted_whole(copy, data)
        except (Mp4Error, TsError):
            self._upstream.cache.forget(copy.key)
            return None
        return Adapted(earlier.rung, copy, answer, parts, sum(map(len, parts)), len(data))


def note_init(responder: Responder, session: Session, path: MediaPath, data: bytes) -> None:
    """Raises LostError if the player holds the start of another init segment."""
    checksum = zlib.crc32(data)
    if session.answers.get(path, checksum) != checksum and ranges.starts_inside(responder.asker.range):
        raise ranges.LostError("the init segment has changed")
    session.note(path, checksum)
