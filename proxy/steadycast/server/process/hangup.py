"""What SIGHUP does: reads the settings again, puts in force those that can change, and says how that went."""

import asyncio
import logging
from collections.abc import Callable
from typing import Protocol

from steadycast.errors import SteadycastError
from steadycast.server.process import systemd
from steadycast.server.process.changes import compare
from steadycast.server.settings import Settings
from steadycast.server.telemetry.tally import Reloads

_log = logging.getLogger("steadycast")


class Server(Protocol):
    @property
    def settings(self) -> Settings: ...

    @property
    def reloads(self) -> Reloads: ...

    async def reconfigure(self, settings: Settings) -> None:
        """Opens certificates and logs afresh. If it raises SteadycastError, nothing has changed."""

    async def reopen(self) -> None:
        """The same under the settings in force, for whichever of those files can be opened."""


async def reload_when_asked(asked: asyncio.Event, server: Server, read: Callable[[], Settings]) -> None:
    """Signals that come during a reload make one more."""
    while await asked.wait():
        asked.clear()
        systemd.reloading()
        systemd.ready(await reload(server, read))


async def reload(server: Server, read: Callable[[], Settings]) -> str:
    """Returns what it has logged."""
    reloads = server.reloads
    try:
        changes = compare(server.settings, await asyncio.to_thread(read))
        await server.reconfigure(changes.settings)
    except Exception as error:
        cause = "; ".join(str(error).splitlines())
        outcome = f"not reloaded, so the old settings stay in force: {cause}"
        _log.error("%s", outcome, exc_info=not isinstance(error, SteadycastError))
        # A slip in the settings must not stop logs from rotating, nor let a certificate expire.
        try:
            await server.reopen()
        except Exception as second:
            _log.error("the access log was not reopened: %s", second)
        reloads.failed, reloads.error = reloads.failed + 1, cause
        return outcome
    _log.setLevel(changes.settings.log_level.upper())
    reloads.succeeded, reloads.error, reloads.need_restart = reloads.succeeded + 1, "", changes.need_restart
    outcome = f"reloaded; changed: {', '.join(changes.changed) or 'no setting'}"
    _log.info("%s", outcome)
    if changes.need_restart:
        waiting = f"not changed until a restart: {', '.join(changes.need_restart)}"
        _log.warning("%s", waiting)
        return f"{outcome}; {waiting}"
    return outcome
