"""Where a server stands: on this machine's loopback, or in a network namespace of our own."""

import ctypes
import os
import shutil
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from steadycast.address import Address
from steadycast.errors import SteadycastError

T = TypeVar("T")
_CLONE_NEWNET = 0x40000000


ANY_PORT = Address("127.0.0.1", 0)


class ListenError(SteadycastError):
    """An address is taken, or is not this machine's."""


class Site:
    """This machine's own network."""

    host = "127.0.0.1"  # where servers listen

    def run(self, action: Callable[[], T]) -> T:
        """Sockets and processes that `action` makes belong to this site."""
        return action()

    def new_socket(self, family: socket.AddressFamily = socket.AF_INET) -> socket.socket:
        made = self.run(lambda: socket.socket(family))
        made.setblocking(False)
        return made

    def listen(self, address: Address | None = None) -> socket.socket:
        """A listening socket, on a free port unless told."""
        address = address or Address(self.host, 0)
        listener = self.new_socket(address.family)
        try:
            if address.port:
                listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind(address)
            listener.listen(1024)
        except OSError as error:
            listener.close()
            raise ListenError(f"cannot listen on {address}: {error.strerror}") from error
        return listener


LOOPBACK = Site()


def address_of(listener: socket.socket) -> Address:
    return Address(*listener.getsockname()[:2])


class NoNamespaceError(SteadycastError):
    """This user or system cannot make network namespaces."""


class Namespace(Site):
    """A network namespace that one thread of ours holds. Having no name, it cannot outlive its users."""

    def __init__(self, host: str) -> None:
        self.host = host
        self._thread = ThreadPoolExecutor(1, "namespace")
        own = [] if host in ("0.0.0.0", "127.0.0.1") else [f"address add {host}/32 dev lo"]
        try:
            self.thread_id = self.run(_enter_new_namespace)
            self.configure("ip", "link set lo up", *own)
        except BaseException:
            self.close()
            raise

    def run(self, action: Callable[[], T]) -> T:
        return self._thread.submit(action).result()

    def configure(self, tool: str, *commands: str) -> None:
        """Runs `ip` or `tc` commands inside."""
        argv = [iproute(tool), "-batch", "-"]
        script = "\n".join(commands) + "\n"
        done = self.run(
            lambda: subprocess.run(argv, input=script, capture_output=True, text=True, check=False)
        )
        if done.returncode:
            raise NoNamespaceError(f"{tool} failed in a new namespace: {' '.join(done.stderr.split())}")

    def close(self) -> None:
        self._thread.shutdown()


def iproute(tool: str) -> str:
    path = shutil.which(tool) or shutil.which(tool, path="/usr/sbin:/sbin")
    if path is None:
        raise NoNamespaceError(f"shaping in the kernel needs `{tool}`: install iproute2")
    return path


def _enter_new_namespace() -> int:
    if sys.platform != "linux":
        raise NoNamespaceError("shaping in the kernel needs Linux: use the user-space link")
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
        raise NoNamespaceError(
            f"cannot make a network namespace ({os.strerror(ctypes.get_errno())}): "
            "run as root, or use the user-space link"
        )
    return threading.get_native_id()
