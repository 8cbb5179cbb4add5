"""The admin port's view of a server with workers: their answers, put together as one process's."""

import heapq
import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

from steadycast.control import ViewerView
from steadycast.quality.curves.curve import Source
from steadycast.server.settings import Settings
from steadycast.server.telemetry.admin.listing import Listing
from steadycast.server.telemetry.admin.shapes import Json
from steadycast.server.telemetry.hops import Hop
from steadycast.server.telemetry.metrics.census import Census
from steadycast.server.telemetry.metrics.group_metrics import WORST_VIEWERS
from steadycast.server.telemetry.metrics.readings import Levels, Readings, added
from steadycast.server.telemetry.metrics.turns import Turns
from steadycast.server.telemetry.tally import Reloads
from steadycast.server.workers.desk import Desk
from steadycast.server.workers.joint_census import joint_census
from steadycast.server.workers.supervisor import Supervisor

_HOP_SHARE = 0.9  # of all viewers: one worker may have little but one office's
_MANY_PASSED, _PASSED_SHARE = 10_000, 0.25
_SHARED_CONNECTIONS = (
    "many requests reach the wrong worker, which costs several times their usual CPU time. If a balancer "
    "shares its connections between viewers, turn that off (in HAProxy, http-reuse never), or run one worker."
)
_log = logging.getLogger("steadycast")


class Combined:
    """It is an `Overview`."""

    def __init__(self, supervisor: Supervisor) -> None:
        self.turns = Turns()
        self.reloads = Reloads()
        self.draining = False
        self._supervisor = supervisor
        self._said: Hop | None = None
        self._said_passed = False

    @property
    def settings(self) -> Settings:
        return self._supervisor.settings

    @property
    def hop(self) -> Hop | None:
        pulses = [one.pulse for one in self._supervisor.workers.values() if one.pulse]
        viewers: Counter[str | None] = Counter()
        for pulse in pulses:
            viewers[pulse.local_address] += pulse.sessions
        found = (one.hop for one in pulses if one.hop)
        return next((hop for hop in found if viewers[hop.address] >= _HOP_SHARE * viewers.total()), None)

    def warn(self) -> None:
        """Of what stands in front of the server, once."""
        if (hop := self.hop) and hop != self._said:
            self._said = hop
            _log.warning("%s", hop.advice)
        totals = [one.readings.totals for one in self._supervisor.workers.values() if one.readings]
        passed = sum(one.moves["connection"] for one in totals)
        responses = sum(one.tally.responses.total() for one in totals)
        if passed > max(_MANY_PASSED, _PASSED_SHARE * responses) and not self._said_passed:
            self._said_passed = True
            _log.warning(_SHARED_CONNECTIONS)

    async def readings(self) -> Readings:
        """A worker that does not answer counts with its last figures, so that no total falls."""
        supervisor = self._supervisor
        await supervisor.take_readings()
        parts = [one.readings for one in supervisor.workers.values() if one.readings]
        whole = reduce(added, parts, Readings(supervisor.retired, Levels()))
        store_bytes = max((one.totals.measuring.store_bytes for one in parts), default=0)  # they share it
        measuring = replace(whole.totals.measuring, store_bytes=store_bytes)
        return Readings(replace(whole.totals, measuring=measuring), whole.levels)

    async def census(self) -> Census:
        parts = await self._supervisor.ask_all(Desk.census)
        return joint_census(list(parts.values()), self.settings.control.policy)

    async def worst_viewers(self, groups: Sequence[str]) -> Mapping[str, list[ViewerView]]:
        parts = (await self._supervisor.ask_all(Desk.worst_viewers, groups)).values()
        return {
            name: heapq.nsmallest(
                WORST_VIEWERS, (one for part in parts for one in part[name]), lambda one: one.qoe
            )
            for name in groups
        }

    async def title_segments(self) -> Mapping[str, Mapping[Source, int]]:
        parts = (await self._supervisor.ask_all(Desk.title_segments)).values()
        titles = (item for part in parts for item in part.items())
        return dict(sorted(titles, key=lambda item: _knowledge(item[1])))

    async def viewers(self, listing: Listing, group: str | None) -> tuple[int, list[str]]:
        end = listing.offset + listing.limit
        parts = await self._supervisor.ask_all(
            Desk.ranked_viewers, replace(listing, offset=0, limit=end), group
        )
        ranked = heapq.merge(*(page for _, page in parts.values()))
        ids = list(dict.fromkeys(name for _, _, name in ranked))[listing.offset : end]
        answers = await self._supervisor.ask_all(Desk.viewer_rows, ids)
        rows = {name: row for part in answers.values() for name, row in part.items()}
        return sum(total for total, _ in parts.values()), [rows[name] for name in ids if name in rows]

    async def titles(self, listing: Listing) -> tuple[int, list[Json]]:
        """A title that several workers have open is listed once, as the one that knows most has it."""
        parts = await self._supervisor.ask_all(Desk.titles, replace(listing, offset=0, limit=2**31))
        found: dict[tuple[str, int], Json] = {}
        for _, rows in parts.values():
            alike: Counter[str] = Counter()  # videos that only a query tells apart
            for row in rows:
                alike[name := repr([row["mpd"], row["set"], row["rungs"]])] += 1
                key = name, alike[name]
                found[key] = max(found.get(key, row), row, key=lambda one: _knowledge(one["curves"]))
        return len(found), list(found.values())[listing.offset : listing.offset + listing.limit]


def _knowledge(segments: Mapping[Source, int]) -> tuple[int, int]:
    return segments[Source.TABLE] + segments[Source.MEASURED], segments[Source.MODEL]
