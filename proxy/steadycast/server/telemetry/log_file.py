"""Appends lines to a file or a pipe from a thread, so that neither can hold up the event loop."""

import os
import select
import stat
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path

STANDARD_OUTPUT = Path("-")
# Linux never mixes a write of this size to a pipe with another process's, nor any append to a local file.
LONGEST_LINE_BYTES = 4096
_FILE_BATCH_BYTES = 2**18
_MOST_WAITING_LINES = 20_000  # beyond these, lines are dropped rather than memory filled
_EVERY_S = 0.1
_LAST_WAIT_S = 2.0


def open_to_append(path: Path) -> int:
    if path == STANDARD_OUTPUT:
        return os.dup(1)
    # Without O_NONBLOCK, opening a named pipe would wait for a reader.
    return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_NONBLOCK", 0), 0o640)


class LogFile:
    def __init__(self, descriptor: int, lost: Callable[[int, str], None]) -> None:
        """It owns the descriptor. `lost` hears, on any thread, how many lines were dropped, and why."""
        self._descriptor = descriptor
        self._lost = lost
        self._is_file = stat.S_ISREG(os.fstat(descriptor).st_mode)
        self._lines: deque[bytes] = deque()
        self._torn = False  # whether the last line was written only in part
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="steadycast-log", daemon=True)
        self._thread.start()

    def add(self, line: bytes) -> None:
        if len(self._lines) < _MOST_WAITING_LINES:
            self._lines.append(line)
        else:
            self._lost(1, "it is read or written too slowly")

    def close(self) -> None:
        """Waits a little for the last lines, so call it in a thread."""
        self._closing.set()
        self._thread.join(_LAST_WAIT_S)

    def _run(self) -> None:
        try:
            while True:
                is_last = self._closing.wait(_EVERY_S)
                while self._lines:
                    self._write(self._batch())
                if is_last:
                    return
        finally:
            os.close(self._descriptor)

    def _batch(self) -> bytes:
        lines, batch = self._lines, list[bytes]()
        room = _FILE_BATCH_BYTES if self._is_file else LONGEST_LINE_BYTES
        while lines and (not batch or len(lines[0]) <= room):
            batch.append(lines.popleft())
            room -= len(batch[-1])
        return b"".join(batch)

    def _write(self, data: bytes) -> None:
        try:
            if self._torn:
                self._torn = not self._write_some(b"\n")
            while data:
                written = self._write_some(data)
                self._torn, data = data[written - 1 : written] != b"\n", data[written:]
        except TimeoutError:
            self._lost(data.count(b"\n") + len(self._lines), "nobody reads it")
            self._lines.clear()
        except OSError as error:
            self._lost(data.count(b"\n"), error.strerror or type(error).__name__)

    def _write_some(self, data: bytes) -> int:
        while True:
            if self._has_room():
                try:
                    return os.write(self._descriptor, data)
                except BlockingIOError:  # another process took the room
                    continue
            if self._closing.is_set():
                raise TimeoutError

    def _has_room(self) -> bool:
        if self._is_file or not hasattr(select, "poll"):
            return True
        waiting = select.poll()
        waiting.register(self._descriptor, select.POLLOUT)
        return bool(waiting.poll(1000 * _LAST_WAIT_S / 4))
