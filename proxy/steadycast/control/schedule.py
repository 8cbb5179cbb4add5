"""Decides which markets to solve on a tick, and spreads the work of a large one over several ticks."""

import heapq
import itertools

from steadycast.control.envelopes import Envelopes
from steadycast.control.events import Observer
from steadycast.control.parameters import ControlSettings
from steadycast.control.pricing import Problem, pack_rows, set_prices
from steadycast.control.state import Group, Market, Viewer

# A market is solved once a segment interval, within these bounds.
_SHORTEST_INTERVAL_S = 0.5
_LONGEST_INTERVAL_S = 2.0
_WAIT_PER_VIEWER_S = 0.01
# Link use is a mean over at least this long, since players fetch in bursts.
_USE_WINDOW_S = 4.0
# Starting on a market costs about as much as gathering this many rows.
_MARKET_WORK = 4
# A solve by itself costs many times its share of a batch. So that a crowd of newcomers does not fill the
# core, only so many a second are made, and so many in a burst. The rest wait for the next tick.
_LONE_SOLVES_A_S = 25.0
_LONE_SOLVES_AT_ONCE = 100


class Schedule:
    def __init__(self, settings: ControlSettings, observer: Observer) -> None:
        self.settings = settings
        self._fitted = settings.policy != "avr-paper"
        self._observer = observer
        self._envelopes = Envelopes()
        self._queue: list[tuple[float, int, Market, Group]] = []
        self._order = itertools.count()
        self._unfinished: tuple[Problem, Group] | None = None
        self._lone_until_s = float("-inf")  # when the lone solves so far will have been paid for

    def request(self, due_s: float, market: Market, group: Group) -> None:
        """Has a market solved by `due_s`."""
        if market.due_s is None or due_s < market.due_s:
            market.due_s = due_s
            heapq.heappush(self._queue, (due_s, next(self._order), market, group))

    def seat(self, now_s: float, viewer: Viewer) -> None:
        """Puts a viewer in its market."""
        viewer.market = Market() if viewer.group.apart else viewer.group.market
        viewer.market.viewers[viewer.id] = viewer
        self.hasten(now_s, viewer)

    def hasten(self, now_s: float, viewer: Viewer) -> None:
        """There is news of a viewer. It moves a small market's price at once, and a large one's hardly."""
        self.request(
            now_s + _WAIT_PER_VIEWER_S * (len(viewer.market.viewers) - 1), viewer.market, viewer.group
        )

    def refresh(self, now_s: float, viewer: Viewer) -> None:
        """A newcomer on a fast link fetches many segments between two solves, on a rate that was a guess.

        A market of one is solved at once for it.
        """
        market = viewer.market
        until_s = max(self._lone_until_s, now_s) + 1 / _LONE_SOLVES_A_S
        if len(market.viewers) > 1 or until_s - now_s > _LONE_SOLVES_AT_ONCE / _LONE_SOLVES_A_S:
            self.hasten(now_s, viewer)
            return
        self._lone_until_s = until_s
        problem = Problem.of(market, self.settings)
        problem.asking = True
        problem.add(now_s, viewer, self._fitted)
        self._solve(now_s, [problem])

    def _solve(self, now_s: float, gathered: list[Problem]) -> int:
        if problems := [problem for problem in gathered if problem.viewers]:
            pack_rows(problems, self._envelopes)
            set_prices(now_s, problems, self.settings)
        return len(problems)

    def next_due_s(self) -> float:
        if self._unfinished:
            return float("-inf")
        return self._queue[0][0] if self._queue else float("inf")

    def run(self, now_s: float, work: float) -> int:
        """Gathers about `work` rows at most, and solves the markets that are complete. Returns how many."""
        ready: list[tuple[Problem, Group]] = []
        while work > 0 and (current := self._unfinished or self._start(now_s)):
            self._unfinished = None
            problem = current[0]
            work -= _MARKET_WORK
            while problem.pending:
                problem.add(now_s, problem.pending.pop(), self._fitted)
                work -= problem.lookahead
                if work <= 0:
                    break
            if problem.pending:
                self._unfinished = current
            else:
                ready.append(current)
        # Markets go back in the queue first, so that a failed solve does not drop them for good.
        for problem, group in ready:
            self._requeue(now_s, problem, group)
        solved = self._solve(now_s, [problem for problem, _ in ready])
        if self._unfinished:
            pack_rows([self._unfinished[0]], self._envelopes)
        for problem, group in ready:
            if problem.viewers:
                self._observer.solved(
                    group.name, problem.viewers, problem.market.price, problem.market.feasible
                )
        return solved

    def _start(self, now_s: float) -> tuple[Problem, Group] | None:
        while self._queue and self._queue[0][0] <= now_s:
            due_s, _, market, group = heapq.heappop(self._queue)
            if due_s != market.due_s:
                continue
            market.due_s = None
            if (
                market.viewers
                and not group.alone
                and self.settings.policy == "avr"
                and group.sharing.apart(group.apart) != group.apart
            ):
                self.regroup(now_s, group)
            if market.viewers:
                self.request(now_s + _LONGEST_INTERVAL_S, market, group)
                if market is group.market:
                    self._mark_up_clients(group)
                return Problem.of(market, self.settings), group
        return None

    def regroup(self, now_s: float, group: Group) -> None:
        """The group has turned out not to share a bottleneck, or to share one after all."""
        group.apart = not group.apart
        sharers = 1 if group.apart else max(group.clock.active, 1)
        group.peak_bps = group.market.price = 0.0
        for client in group.clients.values():
            client.markup = 1.0
        for viewer in group.viewers.values():
            viewer.rate.rescale(sharers)
            if viewer.market.viewers.pop(viewer.id, None):
                self.seat(now_s, viewer)

    def _mark_up_clients(self, group: Group) -> None:
        """An address with too many streams pays more for each. Only the ratios between addresses matter."""
        limit = self.settings.streams_per_client
        clients = group.clients.values()
        for client in clients:
            client.markup = client.streams / limit if client.streams > limit and client.key else 1.0
        least = min((client.markup for client in clients if client.streams), default=1.0)
        if least > 1:
            for client in clients:
                client.markup /= least

    def _requeue(self, now_s: float, problem: Problem, group: Group) -> None:
        market = problem.market
        if problem.viewers:
            interval_s = max(problem.duration_sum_s / problem.viewers, _SHORTEST_INTERVAL_S)
            self.request(now_s + interval_s, market, group)
        else:
            market.price, market.feasible = 0.0, True
        since_s, used_s = group.use_mark
        if now_s - since_s >= _USE_WINDOW_S:
            clock = group.clock
            clock.advance(now_s)
            group.link_use = min((clock.used_s - used_s) / (now_s - since_s) * clock.duty, 1.0)
            group.use_mark = (now_s, clock.used_s)
