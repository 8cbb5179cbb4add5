"""Writes an HLS viewer's playlists, from forms that viewers share."""

from functools import cache, partial

from steadycast.formats.hls.hls_format import HLS
from steadycast.formats.hls.media_routing import Routes, rewrite_media
from steadycast.formats.hls.variant_offers import rewrite_multivariant
from steadycast.formats.showing import Layout, Offer, Route, SteeredSet
from steadycast.formats.treatment import Treatment
from steadycast.formats.urls import without_query
from steadycast.server.handlers.shared_forms import ROOT, TICKET, filled_in, route_to, shared_form
from steadycast.server.handlers.viewer_manifest import Plan
from steadycast.server.origin.allowed import AllowedOrigins, Place
from steadycast.server.titles.ladder import Shown
from steadycast.server.titles.playlist_store import Joined, Listing, Version
from steadycast.server.viewers.listed import Listed
from steadycast.server.viewers.playlist_roles import PlaylistRole
from steadycast.server.viewers.sessions import Session
from steadycast.server.viewers.tickets import NO_TICKET, PREFIX, Role, Ticket, path_to


class ViewerPlaylists:
    def __init__(self, origins: AllowedOrigins) -> None:
        self._origins = origins

    async def multivariant(
        self, listing: Listing, joined: Joined, plan: Plan, ticket: Ticket, text: str, root: str, level: bool
    ) -> bytes | None:
        """None if the origin's will do as it is."""
        steered = {}
        # A steering server may give such variants other URIs, and they keep the bandwidths shown here.
        may_leave = all(word in listing.data for word in (b"#EXT-X-CONTENT-STEERING", b"STABLE-VARIANT-ID"))
        for one in listing.top.sets:
            stretches = [shown for key, shown in plan.treatments.items() if key.endswith(f"/{one.id}")]
            if any(shown.behind for shown in stretches):
                steered[one.key] = _offer(stretches, ticket, joined.has_breaks or may_leave)
        layout = Layout(
            own_url=ROOT + path_to(NO_TICKET, Role.PLAIN, _bare(ticket.mpd)),
            route=route_to(self._origins, Role.PLAIN, plan.steers),
            refresh=self._playlist_route(listing, listing.key) if plan.steers else None,
            caps=ticket.caps,
            level=level,
        )
        key = (
            plan.steers,
            ticket.caps,
            level,
            *((key, it.offer, *(r.at for r in it.behind)) for key, it in steered.items()),
        )
        form = await shared_form(
            listing.rewritten, key, partial(rewrite_multivariant, listing.top, steered, layout)
        )
        return form and filled_in(form, HLS, root, text)

    async def lone(self, version: Version, place: Place, root: str) -> bytes | None:
        plain = route_to(self._origins, Role.PLAIN, with_ticket=False)
        routes = Routes(
            ROOT + path_to(NO_TICKET, Role.PLAIN, _bare(place)),
            plain,
            plain,
            lambda _: plain,
            lambda _: plain,
        )
        form = await shared_form(version.rewritten, None, partial(rewrite_media, version.playlist, routes))
        return form and filled_in(form, HLS, root, NO_TICKET)

    async def media(
        self, version: Version, role: PlaylistRole, session: Session, listed: Listed, place: Place, root: str
    ) -> bytes | None:
        plain, as_files = route_to(self._origins, Role.PLAIN), _as_files(version, role, session, listed)

        def write() -> bytes | None:
            routes = Routes(
                ROOT + path_to(TICKET, str(role), _bare(place)),
                plain,
                self._playlist_route(listed.listing, role.key),
                cache(partial(self._segment_route, role, Role.LISTED)),
                cache(partial(self._segment_route, role, Role.LISTED_PART)),
                partial(_folder, role) if as_files else None,
                cache(partial(self._segment_route, role._replace(is_init=True), Role.LISTED)),
            )
            return rewrite_media(version.playlist, routes)

        form = await shared_form(version.rewritten, (role, as_files, listed.listing is None), write)
        return form and filled_in(form, HLS, root, session.text)

    def _segment_route(self, role: PlaylistRole, kind: Role, stretch: int) -> Route:
        text = Role.PLAIN if role.set_at is None else str(role._replace(kind=kind, number=stretch))
        return route_to(self._origins, text)

    def _playlist_route(self, listing: Listing | None, key: str) -> Route:
        """A rendition report may leave out its playlist's query."""
        roles: dict[str, PlaylistRole] = {}
        for one in listing.top.sets if listing else ():
            for at, rung in enumerate(one.representations if one.kind == "video" else ()):
                roles[rung.base_url] = role = PlaylistRole(Role.PLAYLIST, key, one.at, at)
                roles.setdefault(without_query(rung.base_url), role)

        def route(url: str) -> str | None:
            role = roles.get(url) or PlaylistRole(Role.PLAYLIST, key)
            return route_to(self._origins, str(role))(url)

        return route


def _bare(place: Place) -> Place:
    return Place(place.origin, without_query(place.target))


def _offer(stretches: list[Shown], ticket: Ticket, may_leave: bool) -> SteeredSet:
    """The ladder is shown once for all stretches. If one may go unswitched, the player needs it true."""
    first = next(shown for shown in stretches if shown.behind)
    assert first.ladder is not None
    throughout = not may_leave and all(shown.behind == first.behind for shown in stretches)
    throughout &= not any(first.ladder.floors(first.behind))  # between key tiers the player steps by itself
    rungs = tuple(first.ladder.rungs[at] for at in first.behind)
    return SteeredSet(lambda url: None, rungs, offer=ticket.offer if throughout else Offer.DECLARED)


def _as_files(version: Version, role: PlaylistRole, session: Session, listed: Listed) -> bool:
    """Byte ranges differ by rung, so they are switched only where every one of them can get a name."""
    playlist = version.playlist
    if not playlist.range_lines or playlist.low_latency or session.ticket.treatment is not Treatment.SWITCH:
        return False
    ladders = [listed.ladders.get(role._replace(number=number).set_key) for number in playlist.stretches]
    return all(ladder and ladder.findings.tracks and ladder.ranged and not ladder.live for ladder in ladders)


def _folder(role: PlaylistRole, stretch: int) -> str:
    return f"{ROOT}{PREFIX}{TICKET}/{role._replace(kind=Role.LISTED_FILES, number=stretch)}/{role.number}/"
