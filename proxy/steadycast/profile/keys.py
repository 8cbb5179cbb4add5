"""Content keys for `steadycast profile`: taking them in, and keeping them from other eyes.

No message here holds any of what was given, since a mistyped key is still most of a key.
"""

import ctypes
import os
import re
from collections.abc import Sequence
from pathlib import Path

from steadycast.errors import SteadycastError

VARIABLE = "STEADYCAST_KEYS"
_PAIR = re.compile(r"([0-9a-f]{32}):([0-9a-f]{32})", re.IGNORECASE)
_MAX_FILE_BYTES = 2**20
_ARGUMENTS_FIELD = 45  # of /proc/self/stat, counted after the name: where they start, then where they end


class Keys:
    """Not a dict, so that no traceback or repr shows them."""

    def __init__(self, by_id: dict[bytes, bytes] | None = None) -> None:
        self._by_id = by_id or {}

    def __bool__(self) -> bool:
        return bool(self._by_id)

    def key(self, key_id: bytes) -> bytes:
        if key_id not in self._by_id:
            raise SteadycastError(f"it is encrypted, and no key was given for the KID {key_id.hex()}")
        return self._by_id[key_id]


def gather_keys(given: Sequence[str], file: Path | None) -> Keys:
    """From the command line, the file and the environment, which then holds none for ffmpeg to inherit."""
    listed = os.environ.pop(VARIABLE, "").replace(",", " ").split()
    pairs = [(f"{VARIABLE}, entry {at}", text) for at, text in enumerate(listed, 1)]
    pairs += [(f"--key number {at}", text) for at, text in enumerate(given, 1)]
    if file is not None:
        lines = (line.partition("#")[0].strip() for line in _read(file).splitlines())
        pairs += [(f"--key-file, line {at}", text) for at, text in enumerate(lines, 1) if text]
    by_id: dict[bytes, bytes] = {}
    for where, text in pairs:
        if not (match := _PAIR.fullmatch(text.strip().replace("-", ""))):
            raise SteadycastError(f"{where}: it must be KID:KEY, each of 32 hexadecimal digits")
        key_id, key = map(bytes.fromhex, match.groups())
        if by_id.setdefault(key_id, key) != key:
            raise SteadycastError(f"{where}: its KID was given before, with another key")
    return Keys(by_id)


def _read(file: Path) -> str:
    try:
        with file.open("rb") as opened:
            data = opened.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise SteadycastError(f"--key-file: cannot read it: {error.strerror}") from None
    if len(data) > _MAX_FILE_BYTES:
        raise SteadycastError("--key-file: it is larger than the limit of 1 MiB")
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")


def hide_arguments(secrets: Sequence[str]) -> bool:
    """Overwrites them in this process's command line, which every user can list. False if it cannot."""
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        start, end = map(int, fields[_ARGUMENTS_FIELD : _ARGUMENTS_FIELD + 2])
        arguments = Path("/proc/self/cmdline").read_bytes()
    except (OSError, ValueError):
        return False
    if not start or end - start != len(arguments):
        return False
    for secret in map(os.fsencode, secrets):
        arguments = arguments.replace(secret, b"x" * len(secret))
    ctypes.memmove(start, arguments, len(arguments))
    return True
