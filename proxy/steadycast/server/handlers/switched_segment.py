"""The switch treatment: whichever rung was chosen, made decodable under the init segment that was shown."""

import asyncio
import time
from dataclasses import dataclass, field

from steadycast.control import Decision, Mode, Viewer
from steadycast.formats.dash.addressing import Locator
from steadycast.formats.limits import MAX_HEADER_BOX_BYTES, Mp4Error
from steadycast.formats.mp4.boxes import Buffer
from steadycast.formats.mp4.splice import Splicer
from steadycast.formats.treatment import Treatment, Verdict
from steadycast.formats.urls import sendable
from steadycast.server.http import ranges
from steadycast.server.http.headers import Cors
from steadycast.server.http.responder import Exchange, cut
from steadycast.server.origin.client import Upstream
from steadycast.server.origin.shared_response import Answer, OriginError, Reader
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import Copy, Spot
from steadycast.server.viewers.controller_bridge import Steering
from steadycast.server.viewers.sessions import Binding, Session

# A segment that arrives within this time is checked whole before any of it is sent, so that a bad one can
# still give way to another rung. A slower one is streamed.
_READ_AHEAD_S = 0.5
_READ_AHEAD_BYTES = 2**21  # of a body that no cache accounts for
_MAX_RANGED_BYTES = 2**26
_MAX_HOLD_S = 4.0
# A player that asks for a whole segment again after this long gave up on it, and may need a smaller one.
_TIMED_OUT_S = 5.0
# ffplay and `ffmpeg -re` read a segment as they play it, and so ask for one every segment duration.
_READS_AS_IT_PLAYS = "Lavf/"
_PLAYING_PACE_WITHIN = 0.15
_ATTEMPTS = 4
_AVOID_S = 20.0
_PART_OVERHEAD_BYTES = 200

_OPEN_GOP = Verdict(Treatment.HINT, "open_gop", "a segment needs the one before it in the same rung")


class NoRungError(Exception):
    """No rung could be rewritten, but the origin's own answer may still play."""


@dataclass(slots=True)
class _Body:
    """A rewritten segment: whole, or begun and with a reader for the rest."""

    answer: Answer  # held so that its memory stays accounted for
    parts: list[Buffer] = field(default_factory=list)
    size_bytes: int = 0
    origin_bytes: int = 0
    independent: bool = True
    rest: tuple[Reader, Splicer] | None = None


class Switching:
    def __init__(self, upstream: Upstream, steering: Steering, cors: Cors, tally: Tally) -> None:
        self._upstream = upstream
        self._steering = steering
        self._cors = cors
        self._tally = tally

    async def init(self, exchange: Exchange, session: Session, binding: Binding, spot: Spot) -> None:
        locator = Locator(sendable(spot.url)) if spot.url else binding.ladder.rungs[spot.rung].init
        assert locator, "a switched set has init segments"
        with await self._upstream.open(locator, exchange.asker) as reader:
            data = await reader.read_all(MAX_HEADER_BOX_BYTES)
        try:
            data = binding.ladder.shown_init(data, spot.rung)
        except Mp4Error as error:
            raise NoRungError(str(error)) from None
        lines = "Content-Type: video/mp4\r\nCache-Control: no-store\r\n" + self._origin_lines(
            exchange, reader.answer
        )
        if span := ranges.select(exchange.asker.range, len(data)):
            await exchange.send(
                "switched", 206, lines + ranges.content_range(*span, len(data)), cut([data], *span)
            )
        else:
            await exchange.send("switched", 200, lines, [data])

    async def segment(self, exchange: Exchange, session: Session, binding: Binding, spot: Spot) -> None:
        """Find the viewer, choose, fetch and adapt, record, send."""
        ladder, steering, now_s = binding.ladder, self._steering, exchange.began_s
        title, segment, known = ladder.title, spot.segment, spot.time_s is not None
        assert title is not None
        session.viewer_id = binding.viewer_id
        viewer = steering.viewer(now_s, session, Mode.STEERED, exchange.cmcd()) if known else None
        allowed = self._allowed(binding, spot, session, now_s)
        wanted_range = exchange.asker.range
        partial = wanted_range not in ("", ranges.WHOLE)

        if exchange.asker.user_agent.startswith(_READS_AS_IT_PLAYS):
            pace = (now_s - binding.answered_s) / title.duration_s(segment - 1)
            exchange.slow_reader = abs(pace - 1) < _PLAYING_PACE_WITHIN

        decision, held_s = None, 0.0
        earlier = binding.earlier_rung(segment, partial)
        if earlier in allowed and not partial and now_s - binding.answered_s > _TIMED_OUT_S:
            allowed, earlier = allowed[: allowed.index(earlier) + 1], None
            del binding.sent[segment]
        if earlier not in allowed:
            decision = steering.choose(now_s, viewer, title, segment, allowed)
            if decision is not None and decision.hold_s:
                decision = await self._hold(exchange, viewer, binding, spot, allowed, decision)
                earlier, held_s = binding.earlier_rung(segment, partial), time.monotonic() - now_s
        last = binding.last_rung
        if earlier in allowed:
            rung = earlier
        elif decision is not None:
            rung = decision.rung
        else:
            rung = last if last in allowed else allowed[0]
        binding.answered_s = now_s + held_s
        binding.remember(segment, rung)  # before any wait, for parts of it that are asked for at once

        copy = ladder.copy(spot, rung)
        body = self._cached(exchange, copy) if copy else None
        if copy is None or body is None or not body.independent:
            rung, copy, body = await self._fetch(exchange, binding, spot, rung, allowed, whole=partial)
            binding.remember(segment, rung)
        binding.last_rung = rung

        if decision is not None and steering.journal.logs_decisions:
            steering.journal.decided(session, ladder, segment, decision, rung, held_s)
        if known:
            steering.served(now_s, title, segment, rung, body.origin_bytes)
        if partial and rung != earlier and not wanted_range.startswith(ranges.WHOLE):
            wanted_range = ""  # the rest of another rung's bytes would be no use
        self._tally.first_byte_s.observe(time.monotonic() - now_s - held_s)
        await self._send(exchange, viewer, binding, spot, rung, copy, body, wanted_range)

    def _allowed(self, binding: Binding, spot: Spot, session: Session, now_s: float) -> tuple[int, ...]:
        if spot.time_s is None:
            return (spot.rung,)
        if not binding.allowed or binding.allowed[-1] != spot.rung:
            binding.allowed = binding.ladder.behind(session.ticket.caps, spot.rung)
        if not binding.avoided:
            return binding.allowed
        binding.avoided = {rung: until_s for rung, until_s in binding.avoided.items() if until_s > now_s}
        return tuple(rung for rung in binding.allowed if rung not in binding.avoided) or binding.allowed

    async def _hold(
        self,
        exchange: Exchange,
        viewer: Viewer | None,
        binding: Binding,
        spot: Spot,
        allowed: tuple[int, ...],
        decision: Decision | None,
    ) -> Decision | None:
        title, until_s = binding.ladder.title, exchange.began_s + _MAX_HOLD_S
        while title and decision and decision.hold_s and (left_s := until_s - time.monotonic()) > 0:
            await asyncio.sleep(wait_s := min(decision.hold_s, left_s))
            self._tally.held_s += wait_s
            decision = self._steering.choose(time.monotonic(), viewer, title, spot.segment, allowed)
        return decision

    def _cached(self, exchange: Exchange, copy: Copy) -> _Body | None:
        answer = self._upstream.fresh(copy.key, exchange.asker, exchange.began_s)
        if answer is None or (done := answer.derived.get(copy.conversion)) is None:
            return None
        self._tally.cache_lookups["hit"] += 1
        return _Body(answer, *done)

    async def _fetch(
        self,
        exchange: Exchange,
        binding: Binding,
        spot: Spot,
        first: int,
        allowed: tuple[int, ...],
        whole: bool,
    ) -> tuple[int, Copy, _Body]:
        """The chosen rung, or else the nearest that works: lower ones first, and the shown one at the end."""
        ladder, last = binding.ladder, binding.last_rung
        others = sorted(set(allowed) - {first, spot.rung}, key=lambda rung: (rung > first, abs(rung - first)))
        queue = list(dict.fromkeys([first, *others[: _ATTEMPTS - 2], spot.rung]))
        # The errors themselves are not kept: they lead back to this frame, and so to the bodies in it.
        failed: dict[int, str] = {}
        shown_status = 404  # 0 if the origin's own answer for the shown rung may still play
        while queue:
            if (copy := ladder.copy(spot, rung := queue.pop(0))) is None:
                continue
            try:
                body = await self._load(exchange, copy, ladder.live, whole or not exchange.wants_body)
            except (OriginError, Mp4Error) as error:
                failed[rung] = str(error)
                if rung == spot.rung:
                    shown_status = (
                        error.status if isinstance(error, OriginError) and not error.elsewhere else 0
                    )
                if isinstance(error, OriginError) and error.status == 504:
                    binding.avoided[rung] = time.monotonic() + _AVOID_S
                    raise  # the player has waited long enough, and its retry gets another rung
                continue
            follows = spot.segment - 1 in binding.sent
            if not body.independent and follows and last is not None and last not in (rung, *failed):
                if body.rest:
                    body.answer.leave(body.rest[0])
                ladder.demoted = _OPEN_GOP
                self._tally.fallback(
                    "open_gop", f"{ladder.mpd_url}: {_OPEN_GOP.reason}; new viewers get hints"
                )
                queue, last = [last, rung], None
                continue
            if ladder.demoted and ladder.demoted.cause == "unspliced":
                ladder.demoted = None
            for bad, fault in failed.items():
                binding.avoided[bad] = time.monotonic() + _AVOID_S
                self._tally.fallback(
                    "rung_failed", f"{ladder.mpd_url}: Representation {ladder.rungs[bad].id}: {fault}"
                )
            return rung, copy, body
        reason = failed.get(spot.rung, "there is no such segment")
        if shown_status:
            raise OriginError(reason, shown_status)
        if spot.time_s is not None:  # else anyone could turn switching off, by asking for some other file
            why = f"its segments could not be rewritten: {reason}"
            ladder.demoted = ladder.demoted or Verdict(Treatment.HINT, "unspliced", why)
        raise NoRungError(reason)

    async def _load(self, exchange: Exchange, copy: Copy, live: bool, whole: bool) -> _Body:
        reader = await self._upstream.open(copy.locator, exchange.asker)
        answer, body = reader.answer, None
        try:
            if done := answer.derived.get(copy.conversion):
                return _Body(answer, *done)
            byte_range = copy.locator.byte_range
            splicer = Splicer(copy.conversion, byte_range[0] if byte_range else 0)
            body = _Body(answer)
            # A live segment of unknown length is still being encoded, and every chunk is due at once.
            patience_s = None if whole else 0.0 if live and answer.length is None else _READ_AHEAD_S
            most_bytes = _MAX_RANGED_BYTES if whole else _READ_AHEAD_BYTES
            if not await _read_ahead(reader, splicer, body, patience_s, most_bytes):
                body.rest = reader, splicer
            body.size_bytes, body.independent = sum(map(len, body.parts)), splicer.independent
            if body.rest:
                plain = answer.status == 200 and not byte_range and "Content-Encoding" not in answer.headers
                body.origin_bytes = copy.locator.size_bytes or (plain and answer.length) or 0
            elif answer.kept and answer.complete and answer.account(_own_bytes(body, answer)):
                answer.derived[copy.conversion] = (
                    body.parts,
                    body.size_bytes,
                    body.origin_bytes,
                    body.independent,
                )
            return body
        except (Mp4Error, OriginError):
            self._upstream.cache.forget(copy.key)
            raise
        finally:
            if body is None or body.rest is None:
                answer.leave(reader)

    async def _send(
        self,
        exchange: Exchange,
        viewer: Viewer | None,
        binding: Binding,
        spot: Spot,
        rung: int,
        copy: Copy,
        body: _Body,
        wanted_range: str,
    ) -> None:
        title, status = binding.ladder.title, 200
        parts, size_bytes = body.parts, body.size_bytes
        lines = copy.lines + self._origin_lines(exchange, body.answer)
        if wanted_range and not body.rest and (span := ranges.select(wanted_range, size_bytes)):
            lines += ranges.content_range(*span, size_bytes)
            title = title if span[1] == size_bytes - 1 else None  # it counts as played once its end is sent
            status, parts, size_bytes = 206, cut(parts, *span), span[1] - span[0] + 1
        expected_bytes = max(size_bytes, body.origin_bytes) if body.rest else size_bytes
        transfer = None
        if exchange.wants_body:
            transfer = self._steering.begin(viewer, expected_bytes, title, spot.segment, rung)
        exchange.start("switched", status, lines, None if body.rest else size_bytes, transfer)
        if body.rest is None:
            await exchange.write(parts, size_bytes)
        else:
            with body.rest[0] as reader:
                try:
                    await exchange.write(parts, size_bytes)
                    parts.clear()
                    while exchange.wants_body and (chunk := await reader.read()):
                        parts = body.rest[1].feed(chunk)
                        await exchange.write(parts, sum(map(len, parts)))
                    if exchange.wants_body:
                        body.rest[1].finish()
                except (OriginError, Mp4Error) as error:
                    self._upstream.cache.forget(copy.key)
                    binding.avoided[rung] = time.monotonic() + _AVOID_S
                    raise OriginError(str(error)) from None
        await exchange.end()

    def _origin_lines(self, exchange: Exchange, answer: Answer) -> str:
        cors = self._cors.response(exchange.headers, answer.headers)
        return cors if answer.kept else cors + self._upstream.cookies(answer)


async def _read_ahead(
    reader: Reader, splicer: Splicer, body: _Body, patience_s: float | None, most_bytes: int
) -> bool:
    """Returns whether it reached the end. Patience counts from the first picture, which is always awaited."""
    try:
        async with asyncio.timeout(None) as deadline:
            while chunk := await reader.read():
                body.origin_bytes += len(chunk)
                body.parts += splicer.feed(chunk)
                if body.origin_bytes > most_bytes and not reader.answer.kept:
                    if splicer.started or body.origin_bytes > _MAX_RANGED_BYTES:
                        return False
                elif splicer.started and patience_s is not None and deadline.when() is None:
                    deadline.reschedule(asyncio.get_running_loop().time() + patience_s)
    except TimeoutError:
        return False
    try:
        splicer.finish()
    except Mp4Error as error:  # unlike a segment that is not understood, a short one must not be passed on
        raise OriginError(str(error)) from None
    return True


def _own_bytes(body: _Body, answer: Answer) -> int:
    """The memory that a rewritten segment takes beyond the origin's bytes, to which it mostly refers."""
    decoded_bytes = body.origin_bytes if "Content-Encoding" in answer.headers else 0
    made_bytes = sum(len(part) for part in body.parts if isinstance(part, bytes))
    return decoded_bytes + made_bytes + _PART_OVERHEAD_BYTES * len(body.parts)
