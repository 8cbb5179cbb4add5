"""Every call to the controller. If one raises, the fault is counted and logged and the video plays on."""

import time

from steadycast.control import Controller, Decision, Mode, Report, Transfer, Viewer
from steadycast.formats.cmcd import parse_cmcd
from steadycast.server.telemetry.journal import Journal
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.segment_index import Title
from steadycast.server.viewers.sessions import Session


class Steering:
    def __init__(self, controller: Controller, journal: Journal, tally: Tally) -> None:
        self.journal = journal
        self._controller = controller
        self._tally = tally
        self._solving_s = 0.0  # spent on solves that are not finished

    def _failed(self, error: Exception) -> None:
        self._tally.fallback("controller_error", f"the controller raised {type(error).__name__}", error)

    def viewer(
        self,
        now_s: float,
        session: Session,
        mode: Mode | None,
        cmcd: str = "",
        guess_bps: float | None = None,
    ) -> Viewer | None:
        """None if it is not steered. Give a mode and the player's report for video only.

        `guess_bps` stands in for a throughput that the player does not report.
        """
        if not session.steered:
            return None
        try:
            viewer = self._controller.viewer(now_s, session.viewer_id, session.group, session.address)
            if mode is not None:
                viewer.mode = mode
            if cmcd or guess_bps:
                said = parse_cmcd(cmcd)
                report = Report(said.buffer_s, said.throughput_bps or guess_bps, said.starved, said.startup)
                self._controller.report(now_s, viewer, report)
        except Exception as error:
            self._failed(error)
            return None
        return viewer

    def choose(
        self, now_s: float, viewer: Viewer | None, title: Title, segment: int, allowed: tuple[int, ...]
    ) -> Decision | None:
        try:
            if viewer is None:
                return None
            decision = self._controller.choose(now_s, viewer, title.curves, segment, allowed)
            if decision.rung not in allowed:
                raise ValueError(f"rung {decision.rung} is not among {allowed}")
        except Exception as error:
            self._failed(error)
            return None
        return decision

    def begin(
        self,
        viewer: Viewer | None,
        size_bytes: int,
        title: Title | None = None,
        segment: int = 0,
        rung: int = 0,
    ) -> Transfer | None:
        """Without a title it is other load, such as audio."""
        try:
            if viewer is None:
                return None
            if title is None:
                return self._controller.begin(time.monotonic(), viewer, size_bytes)
            return self._controller.begin(time.monotonic(), viewer, size_bytes, title.curves, segment, rung)
        except Exception as error:
            self._failed(error)
            return None

    def served(self, now_s: float, title: Title, segment: int, rung: int, origin_bytes: int) -> None:
        """Tells the title's curves what is being watched. `origin_bytes` is 0 if it is not known."""
        try:
            title.curves.served(now_s, segment, rung, origin_bytes)
        except Exception as error:
            self._failed(error)

    def progress(
        self, now_s: float, transfer: Transfer, acked_bytes: int, busy_s: float, rtt_s: float
    ) -> None:
        try:
            self._controller.progress(now_s, transfer, acked_bytes, busy_s, rtt_s)
        except Exception as error:
            self._failed(error)

    def delivered(
        self, now_s: float, transfer: Transfer, busy_s: float | None, rtt_s: float, size_bytes: int
    ) -> None:
        try:
            self._controller.delivered(now_s, transfer, busy_s, rtt_s, size_bytes)
            if self.journal.exports_traces and transfer.curve is not None:
                view = self._controller.view(now_s, transfer.viewer)
                if view.rate_measured:
                    self.journal.saw_rate(view.group, view.peak_bps)
        except Exception as error:
            self._failed(error)

    def abandoned(self, now_s: float, transfer: Transfer, acked_bytes: int, busy_s: float | None) -> None:
        try:
            self._controller.abandoned(now_s, transfer, acked_bytes, busy_s)
        except Exception as error:
            self._failed(error)

    def tick(self) -> bool:
        """Does a short slice of the solving that is due. Returns whether more is."""
        began_s = time.monotonic()
        try:
            solved = self._controller.tick(began_s)
            more = self._controller.next_due_s() <= began_s
            self._solving_s += time.monotonic() - began_s
            if solved:
                self._tally.solve_s.observe(self._solving_s)
            if solved or not more:
                self._solving_s = 0.0
        except Exception as error:
            self._failed(error)
            return False
        return more
