"""A path on which TCP itself meets delay, queues and loss. It needs root, on Linux.

    network = Network([Access([(60, 2e6)], rtt_s=0.08)], Conditions(congestion="bbr"))
    async with packet_path(network, limit_s=60) as path, serve_origin(folder, site=path.servers) as origin:
        url = await path.links[0].connect(viewer=0, target=origin.address)
        await Viewer(url + "/manifest.mpd", site=path.players).watch(30)

Servers stand in one network namespace and players in another. Each has a TUN device and no other way out, and
`packet_mover` carries packets between the two. Nothing relays: a server's peer is the player's own socket.
"""

import asyncio
import contextlib
import io
import json
import os
import socket
import struct
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from steadycast.address import Address
from steadycast.errors import SteadycastError
from steadycast.testbed import packet_mover
from steadycast.testbed.bulk import download_in_bulk
from steadycast.testbed.link import Link
from steadycast.testbed.network import Network
from steadycast.testbed.site import Namespace, NoNamespaceError

LONGEST_S = 4 * 3600
MOST_TWINS = 2
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001
_DEVICE_PACKETS = 20_000  # so that only the mover's queues drop any
_CLAIM = "\0steadycast-packet-path"
_RETRY_S = 0.2
_STOP_TIMEOUT_S = 10


@dataclass(frozen=True, slots=True)
class PathReport:
    """Lateness is how long after its due time a packet was delivered. Half a millisecond is by design."""

    packets: int  # delivered, both ways
    lost: int  # at random
    dropped: int  # by full queues
    late_mean_s: float
    late_p99_s: float
    late_most_s: float
    cpu_s: float


class PacketLink(Link):
    """One twin. Its clock is the path's."""

    def __init__(self, path: "PacketPath", twin: int) -> None:
        self.site, self.players = path.servers, path.players
        self._path, self._twin = path, twin

    @property
    def time_s(self) -> float:
        return time.monotonic() - self._path.zero_s

    def restart(self) -> None:
        self._path.start()

    async def connect(self, viewer: int, target: Address, listen: Address | None = None) -> str:
        """The URL works at `players` only."""
        return Address(self._path.network.door(self._twin, viewer), target.port).url


class PacketPath:
    def __init__(self, network: Network, twins: int, stack: AsyncExitStack) -> None:
        self.network, self._stack = network, stack
        self.servers = stack.enter_context(contextlib.closing(Namespace("0.0.0.0")))
        self.players = stack.enter_context(contextlib.closing(Namespace("127.0.0.1")))
        self.links = [PacketLink(self, twin) for twin in range(twins)]
        self.zero_s = time.monotonic()
        self._started = False
        self._hosts = [(twin, host) for twin in range(twins) for host in range(len(network.hosts))]

    async def open(self, plan: dict[str, object], core: socket.socket) -> None:
        with self.servers.run(_open_tun) as near, self.players.run(_open_tun) as far:
            self._lay_routes()
            # In a session of its own, Ctrl-C spares it; it ends when its input does, and so with us.
            self._mover = subprocess.Popen(
                [sys.executable, "-I", "-S", packet_mover.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=(near.fileno(), far.fileno(), core.fileno()),
                start_new_session=True,
            )
            self._stack.enter_context(self._mover)
            self._stack.callback(self._mover.kill)
            self._tell(json.dumps({**plan, "servers": near.fileno(), "players": far.fileno()}))
        assert self._mover.stdout
        if not await asyncio.to_thread(self._mover.stdout.readline):
            raise SteadycastError("the packet path's process did not start")

    def start(self) -> None:
        """Starts the traces and the bulk downloads, once. Until then each link has its first rate."""
        if self._started:
            return
        self._started, self.zero_s = True, time.monotonic()
        self._tell(repr(self.zero_s))
        for twin, host in self._hosts:
            if host >= len(self.network.viewers):
                download = download_in_bulk(self.servers, self.players, self.network.door(twin, host))
                self._stack.push_async_callback(_cancel, asyncio.create_task(download))

    def finish(self) -> PathReport:
        """Stops carrying packets. Raises if it had stopped already, since the run is then worthless."""
        if self._mover.poll() is not None:
            raise SteadycastError("the packet path stopped before the end of its run")
        return PathReport(**json.loads(self._mover.communicate(timeout=_STOP_TIMEOUT_S)[0]))

    def _tell(self, line: str) -> None:
        assert self._mover.stdin
        self._mover.stdin.write(line.encode() + b"\n")
        self._mover.stdin.flush()

    def _lay_routes(self) -> None:
        network = self.network
        near, far = ([f"link set wire txqueuelen {_DEVICE_PACKETS} up"] for _ in range(2))
        for twin, host in self._hosts:
            address, door = network.address(twin, host), network.door(twin, host)
            near += [
                f"address add {door}/32 dev lo",
                f"route add {address} dev wire congctl {network.conditions.congestion}",
            ]
            far += [f"address add {address}/32 dev lo", f"route add {door} dev wire src {address}"]
        self.servers.configure("ip", *near)
        self.players.configure("ip", *far)
        # A connection learns nothing from the last. A container may forbid this; its cache starts empty too.
        with contextlib.suppress(OSError):
            self.servers.run(lambda: Path("/proc/sys/net/ipv4/tcp_no_metrics_save").write_text("1"))


def cores() -> int:
    """How many paths may run at once."""
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else 1


@asynccontextmanager
async def packet_path(
    network: Network, *, limit_s: float, twins: int = 1, waiting: Callable[[], None] = lambda: None
) -> AsyncIterator[PacketPath]:
    """Carries `twins` copies of the network for `limit_s` at most. Raises NoNamespaceError if it may not.

    While the machine has a path for each core, in whatever process, it calls `waiting` and waits.
    """
    if not 0 < limit_s <= LONGEST_S or not 1 <= twins <= MOST_TWINS:
        raise SteadycastError(f"a packet path has 1 or 2 twins, and lasts at most {LONGEST_S} s")
    plan = {**network.plan(twins), "limit_s": limit_s}
    async with AsyncExitStack() as stack:
        path = PacketPath(network, twins, stack)
        if (core := _claim_core()) is None:
            waiting()
        while core is None:
            await asyncio.sleep(_RETRY_S)
            core = _claim_core()
        await path.open(plan, stack.enter_context(core))
        yield path


def _claim_core() -> socket.socket | None:
    """The name of an abstract socket is a lock that needs no file, and ends with its holders."""
    for core in range(cores()):
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"{_CLAIM}-{core}")
        except OSError:
            claim.close()
        else:
            return claim
    return None


def _open_tun() -> io.FileIO:
    """It offers no offloads, so the kernel cuts TCP's batches into packets of 1,500 bytes."""
    import fcntl  # not on Windows

    try:
        with contextlib.ExitStack() as stack:
            device = stack.enter_context(io.FileIO("/dev/net/tun", "r+"))
            fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"wire", _TUN_WITHOUT_HEADER))
            stack.pop_all()
    except OSError as error:
        raise NoNamespaceError(f"the packet path needs /dev/net/tun: {error.strerror}") from error
    return device


async def _cancel(task: "asyncio.Task[None]") -> None:
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)
