"""The switch treatment: whichever rung was chosen, made decodable under the init segment that was shown."""

import time
from functools import partial

from steadycast.server.handlers.cached_body import kept_body
from steadycast.server.handlers.passthrough import PassthroughHandler
from steadycast.server.handlers.steps.adapting import Adapted, Adapter, Failure
from steadycast.server.handlers.steps.choosing import Choice, Chooser
from steadycast.server.handlers.steps.continuing import Continuer, note_init
from steadycast.server.handlers.steps.fallbacks import Fallbacks
from steadycast.server.handlers.steps.following import Follower, hold_init
from steadycast.server.handlers.steps.resumes import is_partial
from steadycast.server.handlers.steps.sending import Sender
from steadycast.server.http.cors import Cors
from steadycast.server.http.repeats import Rest
from steadycast.server.http.responder import Responder
from steadycast.server.http.slabs import KeptBody
from steadycast.server.origin.client import OriginClient
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import AskedSegment, Ladder
from steadycast.server.titles.library import Library
from steadycast.server.titles.privacy import Authority
from steadycast.server.titles.staleness import is_doubtful
from steadycast.server.viewers.controller_bridge import Steering
from steadycast.server.viewers.sessions import Binding, Session, Spliced
from steadycast.server.viewers.tickets import MediaPath


class SwitchedSegmentHandler:
    def __init__(
        self,
        finder: Follower,
        library: Library,
        passthrough: PassthroughHandler,
        upstream: OriginClient,
        steering: Steering,
        cors: Cors,
        tally: Tally,
        save_data_height: int,
    ) -> None:
        self._finder = finder
        self._library = library
        self._upstream = upstream
        self._pages = upstream.cache.pages
        self._chooser = Chooser(steering, tally, save_data_height)
        self._adapter = Adapter(upstream, tally)
        self._fallbacks = Fallbacks(self._adapter, passthrough, upstream.signatures, tally)
        self._sender = Sender(upstream, steering, cors, tally)
        self._continuer = Continuer(upstream, passthrough, self._sender, steering)
        self._steering = steering
        self._tally = tally

    async def serve(self, responder: Responder, session: Session, path: MediaPath) -> None:
        """Find, choose, fetch and adapt, fall back if that failed, record, send."""
        in_part = is_partial(responder.asker.range)
        if in_part and await self._continuer.answered(responder, session, path):
            return None
        if (found := await self._finder.find(responder, session, path)) is None:
            return await self._fallbacks.unknown(responder, session, path)
        binding, asked = found
        if asked.is_init:
            return await self._serve_init(responder, session, path, binding.ladder, asked)
        if in_part and await self._continuer.answered_late(responder, session, path, binding, asked):
            return None
        choice = self._chooser.choose(responder, session, binding, asked)
        return await self._serve_chosen(responder, session, path, binding, asked, choice)

    def start_now(self, responder: Responder, session: Session, path: MediaPath) -> KeptBody | Rest:
        """The same steps for a GET without a range, up to the first that has to wait.

        With a cached segment none does: then the response has been started, and that is its body.
        """
        now_s = responder.began_s
        found = self._finder.known(session, path, now_s)
        if found is None or found[1].is_init:
            return partial(self.serve, responder, session, path)
        binding, asked = found
        choice = self._chooser.choose(responder, session, binding, asked)
        rung, ladder, body = choice.rung, binding.ladder, None
        if not (choice.holds or is_doubtful(ladder, rung, now_s)) and (copy := asked.copies.get(rung)):
            body = self._adapter.cached(responder, copy, rung)
        if body is None or not body.independent:
            return partial(self._serve_chosen, responder, session, path, binding, asked, choice, body)
        self._record(responder, session, path, binding, asked, choice, body)
        self._sender.start(responder, binding, asked, choice, body)
        return kept_body(responder, self._pages, body.answer, body.parts)

    async def _serve_chosen(
        self,
        responder: Responder,
        session: Session,
        path: MediaPath,
        binding: Binding,
        asked: AskedSegment,
        choice: Choice,
        cached: Adapted | None = None,
    ) -> None:
        if choice.holds:
            await self._chooser.hold(responder, session, binding, asked, choice)
        if is_doubtful(binding.ladder, choice.rung, responder.began_s) and await self._library.renewed(
            binding.ladder, choice.rung, self._authority(responder, session, path)
        ):
            return await self.serve(responder, session, path)
        body = cached or await self._adapter.segment(
            responder, binding.ladder, asked, choice.rung, choice.partial
        )
        if not (isinstance(body, Adapted) and body.independent):
            body = await self._fallbacks.recover(responder, session, path, binding, asked, choice, body)
            if body is None:
                return None
        self._record(responder, session, path, binding, asked, choice, body)
        return await self._sender.segment(responder, binding, asked, choice, body)

    def _authority(self, responder: Responder, session: Session, path: MediaPath) -> Authority:
        origins, known = self._upstream.origins, session.mpd_places(path)
        urls = (origins.url(place) for place in known if place.origin < len(origins.urls))
        query = path.rest.partition("?")[2]
        return Authority(self._upstream, responder.asker, next(urls, ""), asked_query=query)

    async def _serve_init(
        self, responder: Responder, session: Session, path: MediaPath, ladder: Ladder, asked: AskedSegment
    ) -> None:
        init = await self._adapter.init(responder, ladder, asked)
        if isinstance(init, Failure):
            await self._fallbacks.unspliced(responder, session, path, ladder, init)
        else:
            note_init(responder, session, path, init[0])
            hold_init(session, ladder, asked, init[0])
            await self._sender.init(responder, *init, lasting=not (ladder.live or ladder.findings.trouble))

    def _record(
        self,
        responder: Responder,
        session: Session,
        path: MediaPath,
        binding: Binding,
        asked: AskedSegment,
        choice: Choice,
        body: Adapted,
    ) -> None:
        """Before the sending, so that a download that the player abandons is on record too."""
        steering, ladder, began_s = self._steering, binding.ladder, responder.began_s
        binding.last_rung = body.rung
        if binding.cadence is not None:
            binding.cadence.answered(
                time.monotonic(), asked.segment, body.origin_bytes or _declared_bytes(ladder, asked, body)
            )
        if choice.decision is not None and steering.journal.logs_decisions:
            steering.journal.decided(
                session, ladder, asked.segment, choice.decision, body.rung, choice.held_s
            )
        if asked.time_s is not None and ladder.title is not None:
            steering.served(began_s, ladder.title, asked.segment, body.rung, body.origin_bytes)
        self._tally.first_byte_s.observe(time.monotonic() - began_s - choice.held_s)
        if responder.wants_body or path not in session.answers:
            session.note(path, Spliced(binding, asked, body.rung, body.answer.stamp))


def _declared_bytes(ladder: Ladder, asked: AskedSegment, body: Adapted) -> int:
    """For a segment that is still being encoded."""
    duration_s = ladder.title.duration_s(asked.segment) if ladder.title else 0.0
    return round(ladder.rungs[body.rung].bandwidth_bps * duration_s / 8)
