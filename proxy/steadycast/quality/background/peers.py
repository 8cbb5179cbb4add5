"""The other processes of one server, which share the work of measuring and its budget.

They take turns by locks on files, which the kernel frees when a process is killed, and tell each other what
they have measured. A message that is lost costs little, since the store has the same.
"""

import asyncio
import contextlib
import json
import sys
import zlib
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import astuple
from pathlib import Path
from typing import NamedTuple, Self

from steadycast.quality.background.budget import Cost
from steadycast.quality.curves.observation import Effort, Observation

_CLAIM_FILES = 256  # segments that share one only wait for each other
_POLL_S = 0.02


class News(NamedTuple):
    """A job that has ended."""

    files: str  # the digest that names the title
    segment: int
    observation: Observation | None  # None if it failed
    cost: Cost
    warming: bool

    def encode(self) -> bytes:
        observation = self.observation and astuple(self.observation)
        return json.dumps([self.files, self.segment, observation, astuple(self.cost), self.warming]).encode()

    @classmethod
    def decode(cls, message: bytes) -> Self:
        files, segment, seen, cost, warming = json.loads(message)
        observation = seen and Observation(Effort(seen[0]), tuple(seen[1]), tuple(seen[2]))
        return cls(files, segment, observation, Cost(*cost), warming)


class Peers:
    """Until `join` is called there are none, and claims hold within this process."""

    def __init__(self) -> None:
        self._folder: Path | None = None
        self._send: Callable[[bytes], None] | None = None
        self._claimed: set[tuple[str, int]] = set()

    def join(self, folder: Path, send: Callable[[bytes], None]) -> None:
        self._folder, self._send = folder, send

    def tell(self, news: News) -> None:
        if self._send is not None:
            self._send(news.encode())

    @contextlib.contextmanager
    def claim(self, files: str, segment: int) -> Iterator[bool]:
        """Whether the segment is ours to measure, which it is unless that is being done already."""
        number = (zlib.crc32(files.encode()) + segment) % _CLAIM_FILES
        with contextlib.ExitStack() as held:
            ours = (files, segment) not in self._claimed and self._lock(f"segment-{number}", held)
            if ours:
                self._claimed.add((files, segment))
                held.callback(self._claimed.remove, (files, segment))
            yield ours

    @contextlib.asynccontextmanager
    async def turn(self, places: int) -> AsyncIterator[None]:
        """Waits until fewer than `places` jobs are running in all processes together."""
        with contextlib.ExitStack() as place:
            # Who waits holds the door, so that a busy process cannot take back the place that it has left.
            with contextlib.ExitStack() as door:
                while not self._lock("door", door):
                    await asyncio.sleep(_POLL_S)
                while not any(self._lock(f"place-{at}", place) for at in range(places)):
                    await asyncio.sleep(_POLL_S)
            yield

    def _lock(self, name: str, held: contextlib.ExitStack) -> bool:
        """If the folder has gone, measuring twice is better than not measuring."""
        if self._folder is None or sys.platform == "win32":
            return True
        import fcntl

        with contextlib.ExitStack() as attempt:
            try:
                file = attempt.enter_context((self._folder / f"measuring-{name}").open("ab"))
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                return not isinstance(error, BlockingIOError)
            held.push(attempt.pop_all())
        return True
