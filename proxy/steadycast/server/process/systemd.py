"""Tells systemd how the service is doing, as sd_notify(3) describes. It needs NOTIFY_SOCKET."""

import logging
import os
import socket
import time

_log = logging.getLogger("steadycast")


def ready(status: str) -> None:
    _notify(f"READY=1\nSTATUS={' '.join(status.split())[:1000]}")


def reloading() -> None:
    _notify(f"RELOADING=1\nMONOTONIC_USEC={time.monotonic_ns() // 1000}")


def stopping() -> None:
    _notify("STOPPING=1")


def _notify(message: str) -> None:
    if not (path := os.environ.get("NOTIFY_SOCKET")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.settimeout(1)
            sender.sendto(message.encode(errors="replace"), "\0" + path[1:] if path[0] == "@" else path)
    except OSError as error:
        _log.warning("cannot notify systemd at %s: %s", path, error)
