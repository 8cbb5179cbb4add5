"""Where the proxy's own messages go."""

import logging
import os
import stat
import sys

from steadycast.server.telemetry.log_file import LogFile


class _Unblocking(logging.Handler):
    def __init__(self, descriptor: int) -> None:
        super().__init__()
        self._file = LogFile(descriptor, lambda lines, why: None)  # there is nowhere left to say so

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._file.add(f"{self.format(record)}\n".encode(errors="backslashreplace"))
        except Exception:
            self.handleError(record)

    def close(self) -> None:
        self._file.close()
        super().close()


def standard_error() -> logging.Handler:
    """A pipe is written to from a thread: it may be the access log's too, and so full that a write waits."""
    mode = os.fstat(2).st_mode
    if stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode):
        return _Unblocking(os.dup(2))
    return logging.StreamHandler(sys.stderr)
