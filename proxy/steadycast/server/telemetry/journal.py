"""Files that the proxy writes as it goes: the log of decisions, and each group's throughput as a trace."""

import asyncio
import json
import logging
import time
from pathlib import Path
from urllib.parse import quote

from steadycast.control import Decision
from steadycast.errors import SteadycastError
from steadycast.server.telemetry.tally import Tally
from steadycast.server.titles.ladder import Ladder
from steadycast.server.viewers.sessions import Session

DECISION_FORMAT = 1
_MAX_WAITING_LINES = 100_000  # if the disk stalls, lines are dropped rather than memory filled
_MAX_TRACES = 1000


class Journal:
    def __init__(
        self, decision_log: Path | None, trace_folder: Path | None, tally: Tally, writer: str = ""
    ) -> None:
        """`writer` goes into the names of traces, where several processes write them."""
        self._writer = writer and f"{writer}-"
        self.logs_decisions = decision_log is not None
        self.exports_traces = trace_folder is not None
        self._decision_log = decision_log
        self._trace_folder = trace_folder
        self._tally = tally
        self._decisions: list[dict[str, object]] = []
        self._rates: dict[str, list[float]] = {}  # since the last flush, by group
        self._traces: dict[str, tuple[Path, float]] = {}  # each group's file, and when it began
        try:
            if decision_log:
                decision_log.open("a").close()
            if trace_folder:
                trace_folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            key = "decision_log" if str(error.filename) == str(decision_log) else "export_traces"
            raise SteadycastError(f"{key}: cannot write {error.filename}: {error.strerror}") from None

    def decided(
        self, session: Session, ladder: Ladder, segment: int, decision: Decision, sent: int, held_s: float
    ) -> None:
        if len(self._decisions) < _MAX_WAITING_LINES:
            self._decisions.append(
                {
                    "version": DECISION_FORMAT,
                    "time": round(time.time(), 3),
                    "viewer": session.viewer_id,
                    "label": session.ticket.label,
                    "group": decision.group,
                    "title": ladder.title.key if ladder.title else "",
                    "segment": segment,
                    "chosen": ladder.rungs[decision.rung].id,
                    "sent": ladder.rungs[sent].id,
                    "reason": decision.reason,
                    "quality": round(decision.quality, 2),
                    "curve_source": decision.source,
                    "price": round(decision.price, 3),
                    "buffer_s": round(decision.buffer_s, 3),
                    "peak_bps": round(decision.peak_bps),
                    "mean": round(decision.mean, 2),
                    "variance": round(decision.variance, 2),
                    "held_s": round(held_s, 3),
                }
            )

    def saw_rate(self, group: str, peak_bps: float) -> None:
        if group in self._traces or len(self._traces) < _MAX_TRACES:
            self._rates.setdefault(group, []).append(peak_bps)

    async def flush(self) -> None:
        """Call it about once a second: each call gives a trace one row."""
        decisions, self._decisions = self._decisions, []
        rates, self._rates = self._rates, {}
        rows = [self._row(group, sum(seen) / len(seen)) for group, seen in rates.items()]
        if decisions or rows:
            try:
                await asyncio.to_thread(self._write, decisions, rows)
            except OSError as error:
                self._tally.say(logging.ERROR, f"cannot write {error.filename or 'a log'}: {error.strerror}")

    def _row(self, group: str, rate_bps: float) -> tuple[Path, str]:
        assert self._trace_folder
        header, now_s = "", time.monotonic()
        if group not in self._traces:
            number = f"{self._writer}{len(self._traces)}"
            name = f"{time.strftime('%Y%m%d-%H%M%S')}-{number}-{quote(group, safe='')[:100]}.csv"
            self._traces[group], header = (self._trace_folder / name, now_s), "time_s,throughput_kbps\n"
        path, began_s = self._traces[group]
        return path, f"{header}{now_s - began_s:.3f},{rate_bps / 1000:.1f}\n"

    def _write(self, decisions: list[dict[str, object]], rows: list[tuple[Path, str]]) -> None:
        if decisions and self._decision_log:
            rows = [*rows, (self._decision_log, "".join(json.dumps(one) + "\n" for one in decisions))]
        for path, text in rows:
            # Opened each time, so that it can be rotated. One write, so that no other process's lines cut in.
            with path.open("ab", buffering=len(text) + 2) as file:
                file.write(text.encode())
