"""Starts the workers, replaces any that ends, and stops them."""

import asyncio
import contextlib
import fcntl
import logging
import os
import signal
import socket
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

from steadycast.errors import SteadycastError
from steadycast.server.settings import Settings
from steadycast.server.telemetry.metrics.readings import Readings, Totals, added
from steadycast.server.workers.desk import Brief, Desk, Pulse, share_of
from steadycast.server.workers.line import Line
from steadycast.server.workers.post import make_box
from steadycast.server.workers.roster import Roster

# A worker that lasted this long is replaced at once. Otherwise the wait doubles each time, within bounds.
_SOUND_S = 20.0
_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.25, 30.0
_START_S = 120.0
_ANSWER_S = 3.0  # then the admin port goes on without that worker
_LAST_WORDS_S = 5.0  # beyond the drain, to write its logs and close its store
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_log = logging.getLogger("steadycast")


@dataclass(eq=False)
class Worker:
    """One life of one."""

    place: int
    process: asyncio.subprocess.Process
    line: Line
    pulse: Pulse | None = None  # the latest
    readings: Readings | None = None
    silences: int = 0  # pulses in a row that it has not given
    titles: frozenset[str] = frozenset()
    told_titles: frozenset[str] = frozenset()

    def signal(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            self.process.send_signal(number)


class Supervisor:
    def __init__(self, settings: Settings, count: int, module: str) -> None:
        """`module` is what a worker runs."""
        self.settings = settings  # those in force, for the whole server
        self.count = count
        self.workers: dict[int, Worker] = {}  # those that have started, by place
        self.retired = Totals.zero(settings)  # what those that have ended had counted
        self._module = module
        self._roster = Roster.create(count)
        self._boxes = [make_box() for _ in range(count)]
        self._started: set[Worker] = set()
        self._stopping = False

    @contextlib.asynccontextmanager
    async def running(self, listening: Sequence[socket.socket]) -> AsyncIterator[Path]:
        """Gives the workers' folder, and closes the sockets. Raises SteadycastError if one cannot start."""
        with _private_folder() as folder:
            descriptors = [one.fileno() for one in listening]
            brief = Brief(self.settings, 0, descriptors, self._boxes, self._roster.descriptor, folder)
            firsts = [asyncio.get_running_loop().create_future() for _ in range(self.count)]
            keepers = [
                asyncio.create_task(self._keep(brief._replace(me=at), one)) for at, one in enumerate(firsts)
            ]
            try:
                await asyncio.gather(*firsts)
                yield folder
            finally:
                for one in listening:
                    one.close()
                await self._stop(keepers)
                for descriptor in (self._roster.descriptor, *(end for box in self._boxes for end in box)):
                    os.close(descriptor)

    async def ask_all(
        self,
        method: Callable[Concatenate[Any, _Arguments], Awaitable[_Result]],
        *arguments: _Arguments.args,
        **named: _Arguments.kwargs,
    ) -> dict[Worker, _Result]:
        """The answers of those that give one in time, in the order of their places."""
        workers = [self.workers[place] for place in sorted(self.workers)]
        answers = await asyncio.gather(*(ask(one, method, *arguments, **named) for one in workers))
        return {one: answer for one, answer in zip(workers, answers, strict=True) if answer is not None}

    async def take_readings(self) -> None:
        async def take(worker: Worker) -> None:
            worker.readings = await ask(worker, Desk.readings) or worker.readings

        await asyncio.gather(*map(take, self.workers.values()))

    async def _stop(self, keepers: list[asyncio.Task[None]]) -> None:
        self._stopping = True
        for number, wait_s in (
            (signal.SIGTERM, self.settings.limits.drain_s + _LAST_WORDS_S),
            (signal.SIGKILL, 1),
        ):
            for worker in self._started:
                worker.signal(number)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(asyncio.gather(*(one.process.wait() for one in self._started)), wait_s)
        for keeper in keepers:
            keeper.cancel()
        await asyncio.gather(*keepers, return_exceptions=True)

    async def _keep(self, brief: Brief, first: asyncio.Future[None]) -> None:
        """Keeps one place filled."""
        wait_s = 0.0
        while not self._stopping:
            began_s = time.monotonic()
            try:
                # A worker that is killed leaves its temporary files.
                with tempfile.TemporaryDirectory(dir=brief.folder, ignore_cleanup_errors=True) as scratch:
                    ending = await self._live(brief, first, scratch)
            except (OSError, SteadycastError) as error:
                ending = f"could not start: {error}"
            if not first.done():
                first.set_exception(SteadycastError(f"worker {brief.me + 1} {ending}"))
                return
            if self._stopping:
                return
            if time.monotonic() - began_s > _SOUND_S:
                wait_s = 0.0
            self.retired.replaced_workers += 1
            _log.error("worker %d %s; another starts in %g s", brief.me + 1, ending, wait_s)
            await asyncio.gather(self.ask_all(Desk.review), asyncio.sleep(wait_s))
            wait_s = min(max(2 * wait_s, _FIRST_WAIT_S), _LONGEST_WAIT_S)

    async def _live(self, brief: Brief, first: asyncio.Future[None], scratch: str) -> str:
        """Returns how it ended."""
        worker = await self._spawn(brief, scratch)
        self._started.add(worker)
        try:
            settings = self.settings
            worker.line.send(brief._replace(settings=share_of(settings, self.count)))
            try:
                ready = await asyncio.wait_for(worker.line.receive(), _START_S)
            except TimeoutError:
                ready = f"it took more than {_START_S:g} s"
            if isinstance(ready, str):
                raise SteadycastError(ready)
            if ready:
                answering = asyncio.create_task(worker.line.collect_answers())
                self.workers[worker.place] = worker
                _log.debug("worker %d is serving, as process %d", worker.place + 1, worker.process.pid)
                if settings is not self.settings:  # reloaded meanwhile
                    await ask(worker, Desk.reconfigure, share_of(self.settings, self.count))
                await self.ask_all(Desk.review)
                if not first.done():
                    first.set_result(None)
                await answering
            self._retire(worker)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(worker.process.wait(), _LAST_WORDS_S)
        finally:
            self._retire(worker)
            worker.line.close()
            with contextlib.suppress(ProcessLookupError):  # with any ffmpeg that it leaves
                os.killpg(worker.process.pid, signal.SIGKILL)
            code = await worker.process.wait()
            self._started.discard(worker)
        return f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"

    async def _spawn(self, brief: Brief, scratch: str) -> Worker:
        ours, theirs = socket.socketpair()
        environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
        with theirs, contextlib.ExitStack() as unless_started:
            unless_started.enter_context(ours)
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", self._module, str(theirs.fileno())),
                stdin=asyncio.subprocess.DEVNULL,
                pass_fds=[
                    theirs.fileno(),
                    brief.roster,
                    *brief.listening,
                    *(end for box in brief.boxes for end in box),
                ],
                env=environment | {"PYTHONPATH": os.pathsep.join(sys.path), "TMPDIR": scratch},
                start_new_session=True,  # a terminal's signals are for the parent
            )
            unless_started.pop_all()
        return Worker(brief.me, process, await Line.over(ours))

    def _retire(self, worker: Worker) -> None:
        self._roster.serving[worker.place] = self._roster.viewers[worker.place] = 0
        if self.workers.pop(worker.place, None) and worker.readings:
            totals = worker.readings.totals
            self.retired = added(
                self.retired, replace(totals, measuring=replace(totals.measuring, store_bytes=0))
            )


async def ask(
    worker: Worker,
    method: Callable[Concatenate[Any, _Arguments], Awaitable[_Result]],
    *arguments: _Arguments.args,
    **named: _Arguments.kwargs,
) -> _Result | None:
    """None if it gives no answer in time."""
    try:
        return await asyncio.wait_for(worker.line.call(method, *arguments, **named), _ANSWER_S)
    except (TimeoutError, SteadycastError):
        return None


@contextlib.contextmanager
def _private_folder() -> Iterator[Path]:
    try:
        folder = tempfile.TemporaryDirectory(prefix="steadycast-", ignore_cleanup_errors=True)
    except OSError as error:
        raise SteadycastError(f"workers: they need a temporary folder, so set TMPDIR: {error}") from None
    with folder:
        descriptor = os.open(folder.name, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH)  # systemd-tmpfiles then leaves it alone, however old
            yield Path(folder.name)
        finally:
            os.close(descriptor)
