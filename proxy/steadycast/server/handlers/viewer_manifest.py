"""Settles each set's treatment for one viewer, and writes its MPD from a form that viewers share."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from steadycast.formats.interface import Rewriting
from steadycast.formats.presentation import Manifest
from steadycast.formats.showing import Layout, Offer, Route, SteeredSet
from steadycast.formats.treatment import Treatment, Verdict
from steadycast.formats.urls import sendable, without_query
from steadycast.server.handlers.shared_forms import QUERY, ROOT, TICKET, filled_in, route_to, shared_form
from steadycast.server.http.headers import Asker
from steadycast.server.origin.allowed import AllowedOrigins, Place
from steadycast.server.origin.signatures import Signatures
from steadycast.server.settings import Settings
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import Ladder, Shown
from steadycast.server.titles.versions import Document, Entry
from steadycast.server.viewers.audience import weaker
from steadycast.server.viewers.sessions import Sessions
from steadycast.server.viewers.tickets import NO_TICKET, PREFIX, Role, Ticket, path_to

# In the Location of a live viewer whose encrypted video is switched. Its ticket does not say so: one that an
# earlier release hinted has the same, and could not follow a switched MPD.
KEYS_MARK = "_steadycast_keys"
# Likewise for `Layout.keep_bases`: a browser that began under an earlier release holds the other form.
BASES_MARK = "_steadycast_bases"
_ROLES = {Treatment.SWITCH: Role.SWITCH, Treatment.HINT: Role.HINT, Treatment.OBSERVE: Role.OBSERVE}
_OWN_FAILOVER = Verdict(
    Treatment.PASS,
    "own_failover",
    "steered, a browser would lose the set's second BaseURL, or video.js would stop after one period",
)


@dataclass
class Plan:
    """Equal `roles`, offers and caps give equal MPDs, but for the ticket."""

    roles: list[tuple[str, str, tuple[int, ...]]] = field(default_factory=list)  # set, role, rungs behind
    ladders: dict[str, Ladder] = field(default_factory=dict)  # by set
    treatments: dict[str, Shown] = field(default_factory=dict)  # by set
    outcomes: dict[str, None] = field(default_factory=dict)
    awaits_segments: bool = False  # a live set lists none yet, and its viewer must be known when it does
    keep_bases: bool = False  # this and the next are as in `Layout`
    was_live: bool = False

    @property
    def steers(self) -> bool:
        return bool(self.roles) or self.awaits_segments

    @property
    def summary(self) -> str:
        """Each distinct outcome among the video sets, as a structured header's list."""
        return ", ".join(self.outcomes) or "pass;cause=not_video"


class ViewerManifests:
    def __init__(
        self, settings: Settings, origins: AllowedOrigins, signatures: Signatures, tally: Tally
    ) -> None:
        self._settings = settings
        self._origins = origins
        self._signatures = signatures
        self._tally = tally

    def plan(
        self,
        document: Document,
        ladders: Mapping[str, Ladder],
        ticket: Ticket,
        shown_before: Mapping[str, Shown],
        refusal: str,
        clear_only: bool = False,
        keep_bases: bool = False,
    ) -> Plan:
        """`refusal` is the cause to give for a steerable set that has no ladder.

        With `clear_only`, this viewer's encrypted sets were not switched so far, and stay so.
        """
        plan = Plan(keep_bases=keep_bases)
        joins_periods = keep_bases and (
            document.manifest.live or any(one.period_at for one in document.manifest.sets)
        )
        for entry in document.entries:
            one = entry.media_set
            if one.kind != "video":
                continue
            before = shown_before.get(one.key)
            shown = _show(entry, ladders.get(entry.key), ticket, before, refusal)
            if not (before and before.behind):
                shown = _minding_keys(shown, ticket, clear_only)
                if joins_periods and one.own_failover and shown.ladder and not shown.ladder.ranged:
                    shown = Shown(_OWN_FAILOVER)
            plan.treatments[one.key], verdict, treatment = shown, shown.verdict, shown.verdict.treatment
            if verdict.cause == "empty" and document.manifest.live and ticket.treatment is not Treatment.PASS:
                plan.awaits_segments = True
            plan.outcomes[f"{treatment};cause={verdict.cause}"] = None
            if one.key not in shown_before:
                self._tally.sets[treatment, verdict.cause] += 1
                if treatment is not Treatment.SWITCH and verdict.cause != "chosen":
                    url = self._signatures.identity(document.manifest.url)
                    self._tally.say(logging.INFO, f"{url} set {one.key}: {treatment}: {verdict.reason}")
            if (ladder := shown.ladder) is not None:
                role = Role.FILES if shown.behind and ladder.ranged else _ROLES[treatment]
                plan.roles.append((one.key, role + ladder.key, shown.behind))
                plan.ladders[one.key] = ladder
        return plan

    async def write(
        self, document: Document, plan: Plan, ticket: Ticket, text: str, place: Place, root: str, asker: Asker
    ) -> bytes | None:
        """None if the origin's MPD will do as it is."""
        query = place.target.partition("?")[2]
        arguments = _, _, layout = self._arguments(document, plan, ticket, place, bool(query), asker)
        key = (
            tuple(plan.roles),
            plan.steers,
            ticket.offer,
            ticket.caps,
            bool(query),
            layout.keep_bases,
            layout.was_live and not document.manifest.live,
            layout.level,
            self._settings.asks_for_cmcd,
            self._settings.fallback_url,
            *((id(one.findings), one.probed_s) for one in plan.ladders.values()),
        )

        def rewrite() -> bytes | None:
            assert isinstance(document.format, Rewriting), "`viewer_playlists` writes playlists"
            return document.format.rewrite(document.data, *arguments)

        form = await shared_form(document.rewritten, key, rewrite)
        return form and filled_in(form, document.format, root, text, sendable(query))

    def _arguments(
        self, document: Document, plan: Plan, ticket: Ticket, place: Place, has_query: bool, asker: Asker
    ) -> tuple[Manifest, dict[str, SteeredSet], Layout]:
        manifest, fallback_url = document.manifest, self._settings.fallback_url
        steered = {}
        for set_key, role, behind in plan.roles:
            rungs = tuple(plan.ladders[set_key].rungs[at] for at in behind)
            folder = f"{ROOT}{PREFIX}{TICKET}/{role}/" if role[0] == Role.FILES else ""
            subfolders = tuple(map(str, behind))
            floors = plan.ladders[set_key].floors(behind)
            steered[set_key] = SteeredSet(
                route_to(self._origins, role), rungs, folder, subfolders, ticket.offer, floors
            )
        own = Place(place.origin, without_query(place.target))
        layout = Layout(
            own_url=ROOT + path_to(NO_TICKET, Role.PLAIN, own),
            route=route_to(self._origins, Role.PLAIN, plan.steers),
            refresh=self._refresh_route(plan) if manifest.live and plan.steers else None,
            query=f"?{QUERY}" if has_query else "",
            caps=ticket.caps,
            ask_for_cmcd=self._settings.asks_for_cmcd,
            fallback=(ROOT, fallback_url) if fallback_url else None,
            keep_bases=plan.keep_bases,
            was_live=plan.was_live,
            level=needs_level(asker, manifest),
        )
        return manifest, steered, layout

    def _refresh_route(self, plan: Plan) -> Route:
        route = route_to(self._origins, Role.MANIFEST)
        keys = any(behind and plan.ladders[key].encrypted for key, _, behind in plan.roles)
        if not (marks := "&".join([KEYS_MARK] * keys + [BASES_MARK] * plan.keep_bases)):
            return route
        return lambda url: route(url + ("&" if "?" in url else "?") + marks)


def needs_level(asker: Asker, manifest: Manifest) -> bool:
    """See `Layout.level`. Nothing in a request tells video.js from other scripts in Chromium.

    Chromium's own HLS player takes the last of equal variants, and asks for a range. A native player that
    only borrows the browser's name sends no language.
    """
    in_chromium = "Chrome/" in asker.user_agent and "Accept-Language" in asker.headers
    return in_chromium and not (asker.range or manifest.live)


def turned_away(sessions: Sessions, treatment: Treatment, tally: Tally) -> bool:
    """Whether a new viewer is one too many, which is then counted."""
    if not sessions.full or treatment is Treatment.PASS:
        return False
    tally.fallback(
        "viewer_limit", f"new viewers play unsteered: {sessions.limit} are playing (limits.viewers)"
    )
    return True


def _show(entry: Entry, ladder: Ladder | None, ticket: Ticket, before: Shown | None, refusal: str) -> Shown:
    strongest = ticket.treatment
    # A live player must go on seeing the Representations that it saw at first.
    if before is not None and before.ladder is not None and before.behind:
        if ladder and ladder is not before.ladder and ladder.findings.verdict.treatment is Treatment.SWITCH:
            return _moved(before, ladder, ticket)
        if _can_show(kept := before.ladder, entry, before.behind[-1]):
            return replace(before, behind=kept.behind(ticket.caps, before.behind[-1]))
    elif before is not None:
        strongest = weaker(strongest, Treatment.HINT)
    if not entry.key:
        return Shown(entry.verdict)
    if strongest is Treatment.PASS:
        return Shown(Verdict(strongest, "chosen", ""))
    if ladder is None:
        return Shown(Verdict(Treatment.PASS, refusal, "a limit is reached"))
    verdict = ladder.verdict
    if weaker(verdict.treatment, strongest) is not verdict.treatment:
        verdict = Verdict(strongest, "chosen", "")
    if verdict.treatment is Treatment.PASS:
        return Shown(verdict)
    return Shown(verdict, ladder, ladder.behind(ticket.caps) if verdict.treatment is Treatment.SWITCH else ())


def _minding_keys(shown: Shown, ticket: Ticket, clear_only: bool) -> Shown:
    if not (shown.behind and (ladder := shown.ladder) and ladder.encrypted):
        return shown
    if clear_only:
        return Shown(Verdict(Treatment.HINT, "encrypted", "this viewer began on hint"), ladder)
    # Shown one rung, a player could not leave its tier. And ffmpeg ignores an IV that a segment restates.
    if ticket.offer is Offer.SINGLE and not ladder.encrypted_alike:
        why = "the rungs differ in key or IV, and this player would be shown only one"
        return Shown(Verdict(Treatment.HINT, "key_tiers", why), ladder)
    return shown


def _moved(before: Shown, ladder: Ladder, ticket: Ticket) -> Shown:
    """The set on another ladder. A viewer who is shown one rung keeps it whenever it is there."""
    assert before.ladder is not None
    old, new = ([rung.id for rung in one.rungs] for one in (before.ladder, ladder))
    top = before.first_top or old[before.behind[-1]]
    keeps = top in new and ladder.findings.tracks[new.index(top)] and ticket.offer is Offer.SINGLE
    return Shown(before.verdict, ladder, ladder.behind(ticket.caps, new.index(top) if keeps else None), top)


def _can_show(ladder: Ladder, entry: Entry, shown: int) -> bool:
    """Whether the ladder has the rungs of this version of the set, and can stand them behind `shown`."""
    ours, theirs = ladder.rungs, entry.media_set.representations
    same = [(rung.at, rung.id) for rung in ours] == [(rung.at, rung.id) for rung in theirs]
    return same and not ladder.closed and any(ladder.findings.tracks[shown : shown + 1])
