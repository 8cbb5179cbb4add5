"""One run of one policy, event by event.

A request takes half a round trip to reach the server. The body then crosses the link, its last byte
reaches the player half a round trip later, and the acknowledgement reaches the server after another half.
A player first spends a round trip on the MPD, and another on each init segment that it needs.
Only the link knows the trace: policies and the controller learn of it from their transfers alone.
"""

import heapq
import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from steadycast.control import Controller, Report, Transfer, Viewer
from steadycast.errors import SteadycastError
from steadycast.quality.background.simulated import SimulatedCatalog
from steadycast.quality.curves.curve import Curve
from steadycast.replay.fluid_link import Flow, Link
from steadycast.replay.player import Player
from steadycast.replay.policy import Abandoning, Download, Policy, PolicyFactory, Request
from steadycast.replay.queueing import Queue
from steadycast.replay.records import Session
from steadycast.replay.scenario import Scenario, ViewerPlan

# How often the proxy ticks its controller, and how often it and a player look at a download.
TICK_S = 0.1
LOOK_S = 0.25
PROGRESS_S = 0.5

Action = Callable[[float], None]


class Agenda:
    """The events to come, and the links, whose next event moves whenever their flows change."""

    def __init__(self) -> None:
        self._events: list[tuple[float, int, Action]] = []
        self._order = itertools.count()

    def at(self, time_s: float, action: Action) -> None:
        heapq.heappush(self._events, (time_s, next(self._order), action))

    def watch(self, link: "Link[Stream]") -> None:
        due_s, flow = link.next_s, link.next_flow

        def finish(now_s: float) -> None:
            if flow is not None and link.next_flow is flow and link.next_s == due_s:
                flow.owner.sent(now_s)

        if flow is not None:
            self.at(due_s, finish)

    def run(self, until_s: float, controller: Controller | None = None) -> None:
        events, ticked_s = self._events, 0.0
        while events and events[0][0] <= until_s:
            # Ticks with nothing due change nothing, so they are skipped.
            if controller is not None and (due_s := controller.next_due_s()) < events[0][0]:
                tick_s = (math.floor(max(due_s, ticked_s) / TICK_S + 1e-6) + 1) * TICK_S
                if tick_s <= events[0][0]:
                    controller.tick(tick_s, math.inf)  # the proxy too goes on until nothing is due
                    ticked_s = tick_s
                    continue
            now_s, _, action = heapq.heappop(events)
            action(now_s)


class Stream(ABC):
    """One player's requests and their way over the link. Subclasses say who picks the rung."""

    def __init__(self, agenda: Agenda, link: "Link[Stream]", plan: ViewerPlan, scenario: Scenario) -> None:
        self.agenda, self.link, self.scenario = agenda, link, scenario
        self.rtt_s = plan.rtt_s
        self.player = Player(plan, scenario.buffer_s)
        self.curve: Curve = plan.title.segments[0]
        self.flow: Flow[Stream] | None = None
        self.rung = 0
        self.requested_s = self.held_s = 0.0
        self.gone = False
        self.look_s = PROGRESS_S  # 0 if `look` has nothing to do
        self._inits: set[int] = set()
        self._small_request_s = 0.0 if scenario.only_segments else self.rtt_s
        self.later(plan.arrive_s + self._small_request_s, self._next)
        agenda.at(plan.leave_s, self.leave)

    @abstractmethod
    def ask(self, now_s: float) -> None:
        """The player sends a request."""

    @abstractmethod
    def look(self, now_s: float, sent_bytes: float) -> None:
        """A download is under way."""

    def later(self, time_s: float, action: Action) -> None:
        self.agenda.at(time_s, lambda now_s: None if self.gone else action(now_s))

    def init_s(self, rung: int) -> float:
        """The time that the player spends on the init segment of a rung that it is about to ask for."""
        known = rung in self._inits
        self._inits.add(rung)
        return 0.0 if known else self._small_request_s

    def send(self, now_s: float) -> None:
        """The server writes the first byte of `self.rung`."""
        size_bytes = self.curve.size_bytes[self.rung]
        self.flow = flow = Flow[Stream](self, self.player.plan.trace, 8 * size_bytes)
        self.link.add(now_s, flow)
        self.agenda.watch(self.link)

        def progress(now_s: float) -> None:
            if self.flow is flow:
                self.look(now_s, size_bytes - self.link.left_bits(now_s, flow) / 8)
                self.agenda.at(now_s + self.look_s, progress)

        if self.look_s:
            self.agenda.at(now_s + self.look_s, progress)

    def stop(self, now_s: float) -> None:
        if self.flow is not None:
            self.link.remove(now_s, self.flow)
            self.agenda.watch(self.link)
            self.flow = None

    def sent(self, now_s: float) -> None:
        """The last byte has crossed the bottleneck."""
        self.stop(now_s)
        self.later(now_s + self.rtt_s / 2, self.receive)

    def receive(self, now_s: float) -> None:
        self.player.receive(now_s, self.curve, self.rung, self.requested_s, self.held_s)
        self._next(now_s)

    def leave(self, now_s: float) -> None:
        self.stop(now_s)
        self.gone = True

    def _next(self, now_s: float) -> None:
        curve = self.player.curve()
        if curve is not None:
            self.curve, self.held_s = curve, 0.0
            self.requested_s = self.player.room_at_s(now_s, curve)
            self.later(self.requested_s, self.ask)


class DirectStream(Stream):
    """A player that chooses for itself."""

    def __init__(
        self, agenda: Agenda, link: Link[Stream], plan: ViewerPlan, scenario: Scenario, policy: Policy
    ) -> None:
        super().__init__(agenda, link, plan, scenario)
        self._policy = policy
        self._abandoning = policy if isinstance(policy, Abandoning) else None
        self.look_s = PROGRESS_S if self._abandoning else 0.0
        self._request: Request = self.player.request(0.0)
        self._attempt_s = 0.0

    def ask(self, now_s: float) -> None:
        self._request = request = self.player.request(now_s)
        rung = self._policy.choose(request)
        forced = self.scenario.first_rung if request.segment == 0 else None
        self._fetch(now_s, rung if forced is None else forced, len(request.rungs))

    def look(self, now_s: float, sent_bytes: float) -> None:
        if self._abandoning is not None and self.player.records:
            download = Download(self.rung, sent_bytes, now_s - self._attempt_s)
            rung = self._abandoning.abandon(self._request, download, self.player.buffer_s(now_s))
            if rung is not None:
                self.stop(now_s)
                self._fetch(now_s, rung, self.rung)

    def receive(self, now_s: float) -> None:
        self._policy.delivered(Download(self.rung, self.curve.size_bytes[self.rung], now_s - self._attempt_s))
        super().receive(now_s)

    def _fetch(self, now_s: float, rung: int, limit: int) -> None:
        if not hasattr(rung, "__index__") or not 0 <= rung < limit:
            name = type(self._policy).__name__
            raise SteadycastError(
                f"policy {name} chose {rung!r}, but must choose a rung from 0 to {limit - 1}"
            )
        self.rung, self._attempt_s = operator.index(rung), now_s + self.init_s(rung)
        self.later(self._attempt_s + self.rtt_s / 2, self.send)


class ProxiedStream(Stream):
    """A player behind the proxy. The controller gets the calls that the live server makes."""

    def __init__(
        self,
        agenda: Agenda,
        link: Link[Stream],
        plan: ViewerPlan,
        scenario: Scenario,
        controller: Controller,
        name: str,
        catalog: SimulatedCatalog,
        queue: Queue | None,
    ) -> None:
        super().__init__(agenda, link, plan, scenario)
        self._controller, self._name, self._catalog = controller, name, catalog
        self._known = catalog.view(
            plan.title.rungs, plan.title.segments, plan.first_segment, scenario.segments
        )
        self._group = f"link-{plan.link}" if scenario.groups == "known" else "all"
        self._queue, self.look_s = queue, LOOK_S
        self._transfer: Transfer | None = None
        self._begun_s = 0.0
        self._report: Report | None = None

    def _viewer(self, now_s: float) -> Viewer:
        return self._controller.viewer(now_s, self._name, self._group)

    def ask(self, now_s: float) -> None:
        if self.scenario.cmcd:
            records = self.player.records
            starved = bool(records and records[-1].stall_s)
            # CMCD rounds the buffer to 100 ms.
            self._report = Report(round(self.player.buffer_s(now_s), 1), None, starved, not records)
        self.later(now_s + self.init_s(-1 if self.player.records else 0) + self.rtt_s / 2, self._arrive)

    def _arrive(self, now_s: float) -> None:
        if self._report is not None:
            self._controller.report(now_s, self._viewer(now_s), self._report)
        self._choose(now_s)

    def _choose(self, now_s: float) -> None:
        controller, viewer, segment = self._controller, self._viewer(now_s), self.player.segment
        self._catalog.advance(now_s)
        # The player starts as the baselines do, and its first request is a ceiling like any other.
        allowed = None if segment else tuple(range((self.scenario.first_rung or 0) + 1))
        decision = controller.choose(now_s, viewer, self._known, segment, allowed)
        if decision.hold_s:
            self.held_s += decision.hold_s
            self.later(now_s + decision.hold_s, self._choose)
            return
        self.rung, self._begun_s = decision.rung, now_s
        size_bytes = self.curve.size_bytes[self.rung]
        self._transfer = controller.begin(now_s, viewer, size_bytes, self._known, segment, self.rung)
        self._known.served(now_s, segment, self.rung)
        self.send(now_s)

    def look(self, now_s: float, sent_bytes: float) -> None:
        # These bytes are acknowledged a round trip from now.
        transfer, begun_s = self._transfer, self._begun_s
        if transfer is not None:
            rtt_s = self.rtt_s + self._queue.delay_s(now_s) if self._queue else 0.0
            self.agenda.at(
                now_s + self.rtt_s,
                lambda now_s: self._controller.progress(now_s, transfer, sent_bytes, now_s - begun_s, rtt_s),
            )

    def sent(self, now_s: float) -> None:
        # Summed in halves, as the next request's time is, so that rounding cannot put that request first.
        self.later(now_s + self.rtt_s / 2 + self.rtt_s / 2, self._acknowledged)
        super().sent(now_s)

    def _acknowledged(self, now_s: float) -> None:
        if self._transfer is not None:
            self._controller.delivered(now_s, self._transfer, now_s - self._begun_s, self.rtt_s)
            self._transfer = None

    def leave(self, now_s: float) -> None:
        """The proxy sees the connection close, but must find out by itself that the viewer has gone."""
        if self._transfer is not None:
            left_bytes = self.link.left_bits(now_s, self.flow) / 8 if self.flow else 0.0
            acked_bytes = self.curve.size_bytes[self.rung] - left_bytes
            self._controller.abandoned(now_s, self._transfer, acked_bytes, now_s - self._begun_s)
        super().leave(now_s)


def _links(plans: Sequence[ViewerPlan]) -> list[Link[Stream]]:
    """Each viewer's."""
    links = {plan.link: Link[Stream]() for plan in plans}
    return [links[plan.link] for plan in plans]


def simulate_direct(scenario: Scenario, plans: Sequence[ViewerPlan], factory: PolicyFactory) -> list[Session]:
    agenda = Agenda()
    streams = [
        DirectStream(agenda, link, plan, scenario, factory())
        for link, plan in zip(_links(plans), plans, strict=True)
    ]
    agenda.run(scenario.duration_s)
    return [stream.player.session() for stream in streams]


def simulate_proxied(
    scenario: Scenario, plans: Sequence[ViewerPlan], controller: Controller, run: int = 0
) -> list[Session]:
    agenda = Agenda()
    catalog = SimulatedCatalog(scenario.knowledge, f"{scenario.seed} measuring {run}", scenario.measure)
    # In a cell each viewer has a queue of its own.
    owners = [number if scenario.link == "cell" else plan.link for number, plan in enumerate(plans)]
    queues = {owner: Queue(f"{scenario.seed} {run} {owner}") for owner in owners if scenario.groups == "auto"}
    streams = [
        ProxiedStream(
            agenda, link, plan, scenario, controller, str(number), catalog, queues.get(owners[number])
        )
        for number, (link, plan) in enumerate(zip(_links(plans), plans, strict=True))
    ]
    agenda.run(scenario.duration_s, controller)
    return [stream.player.session() for stream in streams]
