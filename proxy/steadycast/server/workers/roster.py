"""Which workers are serving, and how many viewers each has, in memory that all the processes share."""

import mmap
import os
from typing import Self

from steadycast.errors import SteadycastError
from steadycast.server.http.memory_file import memory_file


class Roster:
    def __init__(self, descriptor: int, count: int) -> None:
        self.descriptor = descriptor
        self.count = count
        cells = memoryview(mmap.mmap(descriptor, 16 * count)).cast("q")
        self.serving = cells[:count]  # 1 or 0
        self.viewers = cells[count:]

    @classmethod
    def create(cls, count: int) -> Self:
        try:
            descriptor = memory_file("steadycast-roster")
        except OSError as error:
            raise SteadycastError(f"workers: they cannot share memory: {error.strerror}") from None
        os.ftruncate(descriptor, 16 * count)
        return cls(descriptor, count)

    def stand_in(self, worker: int) -> int | None:
        """That worker, or else the next one that is serving."""
        following = ((worker + step) % self.count for step in range(self.count))
        return next((one for one in following if self.serving[one]), None)
