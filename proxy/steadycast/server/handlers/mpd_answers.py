"""What a request for an MPD is answered with."""

from steadycast.formats.cmcd import parse_cmcd
from steadycast.formats.treatment import Treatment
from steadycast.server.handlers.own_urls import OwnUrls
from steadycast.server.handlers.viewer_manifest import ViewerManifests, turned_away
from steadycast.server.http.responder import Responder
from steadycast.server.origin.allowed import Place
from steadycast.server.origin.client import OriginClient
from steadycast.server.origin.shared_response import SharedResponse
from steadycast.server.titles.library import Holder, Library
from steadycast.server.titles.privacy import Authority
from steadycast.server.viewers.audience import Audience
from steadycast.server.viewers.returning import Fingerprint
from steadycast.server.viewers.sessions import Session, Sessions
from steadycast.server.viewers.tickets import Wishes


class MpdAnswers:
    def __init__(
        self,
        upstream: OriginClient,
        library: Library,
        sessions: Sessions,
        audience: Audience,
        planner: ViewerManifests,
        urls: OwnUrls,
    ) -> None:
        self._upstream = upstream
        self._library = library
        self._sessions = sessions
        self._audience = audience
        self._planner = planner
        self._urls = urls
        self._tally = library.tally

    async def present(
        self,
        responder: Responder,
        data: bytes,
        answer: SharedResponse,
        place: Place,
        wishes: Wishes,
        session: Session | None,
    ) -> tuple[bytes | None, str]:
        """The MPD, or None if the origin's will do; and the treatments. Raises ManifestError."""
        document = await self._library.documents.read(data, self._upstream.origins.url(place))
        asker, manifest, now_s = responder.asker, document.manifest, responder.began_s
        address = self._audience.address(asker)
        fingerprint = None
        if session is None and manifest.live:
            if self._audience.seating:
                self._audience.seating.expect_refreshes(responder, address)
            fingerprint = self._fingerprint(responder, place, wishes)
            session = self._sessions.returning(fingerprint, manifest.update_period_s, now_s)
        group = self._audience.group(address, wishes.group)
        treatment = self._audience.treatment(wishes, asker, address, group)
        ticket = session.ticket if session else self._audience.ticket(asker, place, treatment, wishes)
        if session is None and turned_away(self._sessions, treatment, self._tally):
            ladders, refusal = {}, "viewer_limit"
        else:
            authority = Authority.given(self._upstream, asker, answer)
            if ticket.treatment is not Treatment.PASS:
                document = await self._library.documents.whole(document, authority, self._tally)
            entries = () if ticket.treatment is Treatment.PASS else document.entries
            holder = session.holder if session else Holder()
            ladders = await self._library.open(document, entries, authority, session is None, holder)
            refusal = "title_limit"
        before = session.treatments if session else {}
        clear_only = session is not None and not before and not session.keys_switched
        keep_bases = session.keep_bases if session else asker.user_agent.startswith("Mozilla/")
        plan = self._planner.plan(document, ladders, ticket, before, refusal, clear_only, keep_bases)
        plan.was_live = session is not None
        root = self._urls.root(responder)
        text = session.text if session else await self._urls.ticket_text(ticket, root)
        if session is None and manifest.live and plan.steers:
            session = self._sessions.open(text, ticket, address, group, now_s)
        if session is not None:
            session.treatments, session.refreshed_s, session.seen_s = plan.treatments, now_s, now_s
            session.refreshed_at, session.keep_bases = place, keep_bases
            session.follow(ladders.values())
            self._sessions.set_fingerprint(session, fingerprint)
        return await self._planner.write(document, plan, ticket, text, place, root, asker), plan.summary

    def _fingerprint(self, responder: Responder, place: Place, wishes: Wishes) -> Fingerprint:
        asker, signatures = responder.asker, self._upstream.signatures
        url = self._upstream.origins.url(place)
        session_id = parse_cmcd(responder.cmcd()).session_id
        tokens = hash((url, asker.headers.get("Authorization"), asker.headers.get("Cookie")))
        lasting = (
            self._audience.address(asker),
            asker.user_agent,
            session_id,
            signatures.unsigned(url),
            wishes,
        )
        connection = (
            None
            if asker.trusted
            else responder.request.transport and responder.request.transport.get_extra_info("peername")
        )
        return Fingerprint(
            hash(lasting), tokens, connection, bool(session_id), asker.user_agent.startswith("Mozilla/")
        )
