"""Small files that playing viewers need after a restart or a long pause, and the origin may not give again.

They may hold tokens, so only the proxy's own user can read them. Without a disk they last until a restart.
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
from pathlib import Path

from steadycast.server.telemetry.tally import Tally

_DISK_BYTES = 2**28
_MEMORY_BYTES = 2**24
_BLOCK_BYTES = 4096  # the least that a file takes
_KEEP_S = 7 * 86400
_TRIM_EVERY_S = 3600
_WAIT_S = 1.0  # a slow disk must not hold up a manifest


class Shelf:
    def __init__(self, folder: Path, tally: Tally) -> None:
        self._folder = folder
        self._tally = tally
        self._unwritten: OrderedDict[str, bytes] = OrderedDict()
        self._unwritten_bytes = 0
        self._written_bytes = 0  # since the last trim
        self._trimmed_s = float("-inf")
        self._writing: set[asyncio.Task[None]] = set()

    async def put(self, files: Mapping[str, bytes]) -> None:
        for name, data in files.items():
            self._forget(name)
            self._unwritten[name] = data
            self._unwritten_bytes += len(data) + _BLOCK_BYTES
        while self._unwritten_bytes > _MEMORY_BYTES and len(self._unwritten) > len(files):
            self._forget(next(iter(self._unwritten)))
        self._writing.add(task := asyncio.create_task(self._save(files)))
        task.add_done_callback(self._writing.discard)
        await asyncio.wait([task], timeout=_WAIT_S)

    async def get(self, name: str) -> bytes | None:
        return self._unwritten.get(name) or await asyncio.to_thread(self._read, name)

    def _forget(self, name: str) -> None:
        if (data := self._unwritten.pop(name, None)) is not None:
            self._unwritten_bytes -= len(data) + _BLOCK_BYTES

    async def _save(self, files: Mapping[str, bytes]) -> None:
        try:
            written_bytes = await asyncio.to_thread(self._write, files)
            self._written_bytes += written_bytes
            for name in files:
                self._forget(name)
            if self._written_bytes > _DISK_BYTES // 8 or time.monotonic() - self._trimmed_s > _TRIM_EVERY_S:
                self._written_bytes, self._trimmed_s = 0, time.monotonic()
                await asyncio.to_thread(self._trim)
        except OSError as error:
            message = f"cannot write to {self._folder} ({error.strerror}), so a restart may stop viewers"
            self._tally.say(logging.WARNING, f"measure.store_dir: {message} whose MPD's token has expired")

    def _path(self, name: str) -> Path:
        return self._folder / hashlib.sha256(name.encode(errors="replace")).hexdigest()[:32]

    def _write(self, files: Mapping[str, bytes]) -> int:
        self._folder.mkdir(0o700, parents=True, exist_ok=True)
        written_bytes = 0
        for name, data in files.items():
            with tempfile.NamedTemporaryFile(dir=self._folder, delete=False) as file:
                written_bytes += file.write(zlib.compress(data, 1)) + _BLOCK_BYTES
            Path(file.name).replace(self._path(name))
        return written_bytes

    def _read(self, name: str) -> bytes | None:
        try:
            data = zlib.decompress((path := self._path(name)).read_bytes())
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
