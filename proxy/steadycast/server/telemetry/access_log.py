"""The access log: a line for each request from a player, once its response has ended."""

import asyncio
import contextlib
import logging
import re
import time

from steadycast.errors import SteadycastError
from steadycast.server.http.responder import Responder
from steadycast.server.origin.signatures import Signatures
from steadycast.server.settings import AccessLogSettings
from steadycast.server.telemetry.access_lines import (
    Access,
    combined_line,
    json_line,
    path_without_tokens,
    site_of,
)
from steadycast.server.telemetry.log_file import LogFile, open_to_append
from steadycast.server.telemetry.tally import Tally
from steadycast.server.viewers.sessions import Sessions
from steadycast.server.viewers.tickets import PREFIX

_HUNG_UP = 499  # nginx's status for a player that left before any answer
_RUNG = re.compile(r"^Steadycast-Representation: ([^\r]*)", re.MULTILINE)


class AccessLog:
    """Make it inside a running event loop, and only if the settings give a path."""

    def __init__(
        self, settings: AccessLogSettings, signatures: Signatures, sessions: Sessions, tally: Tally
    ) -> None:
        assert settings.path
        self._settings = settings
        self._signatures = signatures
        self._sessions = sessions
        self._tally = tally
        self._line = json_line if settings.format == "json" else combined_line
        self._loop = asyncio.get_running_loop()
        try:
            self._file = LogFile(open_to_append(settings.path), self._lost)
        except OSError as error:
            raise SteadycastError(
                f"access_log.path: cannot write {settings.path}: {error.strerror}"
            ) from None

    def record(self, responder: Responder, address: str) -> None:
        try:
            self._file.add(self._line(self._access(responder, address)))
        except Exception as error:
            self._tally.fallback("internal_error", "a request could not be logged", error)
        responder.asker.cache_result = ""  # the next request on its connection may have the same asker

    async def close(self) -> None:
        await asyncio.to_thread(self._file.close)

    def _access(self, responder: Responder, address: str) -> Access:
        request, target, started = responder.request, responder.target, responder.started
        ticket = target[len(PREFIX) :].partition("/")[0] if target.startswith(PREFIX) else ""
        session = self._sessions.by_ticket.get(ticket)
        rung = _RUNG.search(responder.lines) if started else None
        referer, whole = responder.headers.get("Referer", ""), self._settings.tokens
        return Access(
            time=time.time(),
            address=address,
            method=request.method,
            path=target if whole else path_without_tokens(target, self._signatures),
            protocol=f"HTTP/{request.version.major}.{request.version.minor}",
            status=responder.status if started else _HUNG_UP,
            sent_bytes=responder.sent_bytes,
            complete=responder.ended,
            duration_s=time.monotonic() - responder.began_s,
            kind=responder.kind if started else "",
            viewer=session.ticket.viewer_id if session else "",
            label=session.ticket.label if session else "",
            rung=rung[1] if rung else "",
            cache=responder.asker.cache_result,
            referer=referer if whole else site_of(referer),
            user_agent=responder.asker.user_agent,
        )

    def _lost(self, lines: int, why: str) -> None:
        def count() -> None:
            self._tally.lost_log_lines += lines
            self._tally.say(logging.ERROR, f"the access log {self._settings.path} is losing lines: {why}")

        with contextlib.suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(count)
