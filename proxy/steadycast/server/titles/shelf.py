"""Small files that playing viewers need after a restart or a long pause, and the origin may not give again.

They may hold tokens, so only the proxy's own user can read them. Without a disk they last until a restart.
A file is a line with the format's version, and then a zlib stream. One of another version counts as missing.
"""

import asyncio
import contextlib
import hashlib
import logging
import os
import tempfile
import time
import zlib
from collections import OrderedDict
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from steadycast.server.telemetry.tally import Tally

_HEAD = b"steadycast playing 1\n"
_DISK_BYTES = 2**28
_MEMORY_BYTES = 2**24
_BLOCK_BYTES = 4096  # the least that a file takes
_KEEP_S = 7 * 86400
_TRIM_EVERY_S = 3600
_WAIT_S = 1.0  # a slow disk must not hold up a manifest
_READ_WAIT_S = 3.0  # nor a segment, though more depends on that


class Shelf:
    def __init__(self, folder: Path, tally: Tally) -> None:
        self._folder = folder
        self._tally = tally
        self._unwritten: OrderedDict[str, bytes] = OrderedDict()
        self._unwritten_bytes = 0
        self._written_bytes = 0  # since the last trim
        self._trimmed_s = float("-inf")
        self._writing: set[asyncio.Task[None]] = set()
        self._next: asyncio.Task[None] | None = None  # the write that has yet to begin
        self._turn = asyncio.Lock()
        # A disk that hangs must not use up the threads in which manifests are parsed.
        self._threads = ThreadPoolExecutor(2, "shelf")

    async def put(self, files: Mapping[str, bytes]) -> None:
        for name, data in files.items():
            self._forget(name)
            self._unwritten[name] = data
            self._unwritten_bytes += len(data) + _BLOCK_BYTES
        while self._unwritten_bytes > _MEMORY_BYTES and len(self._unwritten) > len(files):
            self._forget(next(iter(self._unwritten)))
        if self._next is None:
            self._next = asyncio.create_task(self._save())
            self._writing.add(self._next)
            self._next.add_done_callback(self._writing.discard)
        await asyncio.wait([self._next], timeout=_WAIT_S)

    async def get(self, name: str) -> bytes | None:
        if name in self._unwritten:
            return self._unwritten[name]
        reading = asyncio.wrap_future(self._threads.submit(self._read, name))
        try:
            return await asyncio.wait_for(reading, _READ_WAIT_S)
        except TimeoutError:
            self._warn(f"reading {self._folder} takes too long")
            return None

    def _forget(self, name: str) -> None:
        if (data := self._unwritten.pop(name, None)) is not None:
            self._unwritten_bytes -= len(data) + _BLOCK_BYTES

    async def _save(self) -> None:
        """Writes all that is waiting, and so also what an earlier write could not."""
        async with self._turn:
            self._next, files = None, dict(self._unwritten)
            try:
                self._written_bytes += await asyncio.wrap_future(self._threads.submit(self._write, files))
            except OSError as error:
                self._warn(f"cannot write to {self._folder} ({error.strerror})")
            else:
                for name, data in files.items():
                    if self._unwritten.get(name) is data:
                        self._forget(name)
            if self._written_bytes > _DISK_BYTES // 8 or time.monotonic() - self._trimmed_s > _TRIM_EVERY_S:
                self._written_bytes, self._trimmed_s = 0, time.monotonic()
                with contextlib.suppress(OSError):
                    await asyncio.wrap_future(self._threads.submit(self._trim))

    def _warn(self, trouble: str) -> None:
        message = f"{trouble}, so a restart may stop viewers whose MPD's token has expired"
        self._tally.say(logging.WARNING, f"measure.store_dir: {message}")

    def _path(self, name: str) -> Path:
        return self._folder / hashlib.sha256(name.encode(errors="replace")).hexdigest()[:32]

    def _write(self, files: Mapping[str, bytes]) -> int:
        self._folder.mkdir(0o700, parents=True, exist_ok=True)
        written_bytes = 0
        for name, data in files.items():
            descriptor, draft = tempfile.mkstemp(dir=self._folder)
            try:
                with os.fdopen(descriptor, "wb") as file:
                    written_bytes += file.write(_HEAD + zlib.compress(data, 1)) + _BLOCK_BYTES
                Path(draft).replace(self._path(name))
            except OSError:
                Path(draft).unlink(missing_ok=True)
                raise
        return written_bytes

    def _read(self, name: str) -> bytes | None:
        try:
            if not (stored := (path := self._path(name)).read_bytes()).startswith(_HEAD):
                return None
            data = zlib.decompress(stored[len(_HEAD) :])
        except (OSError, zlib.error):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return data

    def _trim(self) -> None:
        """The longest unused go first. Other processes may be at work in the same folder."""
        found, used_bytes = [], 0
        for path in self._folder.iterdir():
            with contextlib.suppress(FileNotFoundError):
                status = path.stat()
                found.append((status.st_mtime, status.st_size + _BLOCK_BYTES, path))
        for used_unix_s, size_bytes, path in sorted(found, reverse=True):
            used_bytes += size_bytes
            if used_bytes > _DISK_BYTES or time.time() - used_unix_s > _KEEP_S:
                path.unlink(missing_ok=True)
