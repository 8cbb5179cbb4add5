"""A bottleneck in the kernel: `tc tbf` on veth pairs between two network namespaces. It needs root.

    async with (
        kernel_link("shared", [lambda time_s: 2e6]) as link,
        serve_origin(folder, site=link.site) as origin,
        run_proxy(origin.url, site=link.site) as proxy,
    ):
        url = await link.connect(viewer=0, target=proxy.address)

Servers stand in one namespace. Players stay where they are: a relay takes their connections into the other,
and reads at once whatever crosses, so the server meets only the queue. This machine's network is untouched.
"""

import asyncio
import contextlib
import socket
import subprocess
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import IO

from steadycast.address import Address
from steadycast.testbed.link import Kind, Layout, Link, Rate
from steadycast.testbed.shaping_relay import Gate, relay
from steadycast.testbed.site import Namespace, iproute

_UPDATE_S = 0.05
_IN_USE_S = 0.12  # a queue that has delivered nothing for longer is idle, and not merely slow
_FRAME_BYTES = 1514
_FRAMING = _FRAME_BYTES / 1448  # tbf counts Ethernet, IP and TCP headers, and rates are of payload
_SLOWEST_BPS = 8000  # tbf cannot stop, so an outage is a trickle
_BURST_S = 0.004
_QUEUE_S = 0.05  # behind a longer queue, TCP's flows take minutes to find equal shares
_SMALLEST_QUEUE_BYTES = 8 * _FRAME_BYTES


class _Entrance(Gate):
    """Gives one viewer its own address, and notes when it last received anything."""

    def __init__(self, host: str) -> None:
        self.host = host
        self.heard = float("-inf")

    def prepare(self, upstream: socket.socket) -> None:
        upstream.bind((self.host, 0))

    async def read(self, upstream: socket.socket) -> bytes:
        data = await super().read(upstream)
        self.heard = time.monotonic()
        return data


class KernelLink(Link):
    site: Namespace

    def __init__(self, layout: Layout, burst_s: float, stack: AsyncExitStack) -> None:
        self._layout, self._burst_s, self._stack = layout, burst_s, stack
        self.restart()
        self._rates: dict[int, Rate] = {}  # by veth pair
        self.site = stack.enter_context(contextlib.closing(Namespace("10.0.0.1")))
        self._outside = stack.enter_context(contextlib.closing(Namespace("10.0.0.2")))
        self._entrances: dict[int, _Entrance] = {}
        self._wires: dict[int, float] = {}  # the rate that each veth pair is set to

    async def connect(self, viewer: int, target: Address, listen: Address | None = None) -> str:
        gate = self._entrances.get(viewer) or self._add(viewer)
        entrance = relay(
            target,
            site=self._outside,
            listen=listen,
            gate=lambda: contextlib.nullcontext(gate),
            rtt_s=self._layout.rtt_s_of(viewer),
        )
        return (await self._stack.enter_async_context(entrance)).url

    def _add(self, viewer: int) -> _Entrance:
        wire = viewer if self._layout.kind == "cell" else self._layout.bottleneck_of(viewer)
        host = f"10.1.{viewer // 250}.{viewer % 250 + 1}"
        if wire not in self._wires:
            peer = f"peer name wire{wire} netns {self._outside.thread_id}"
            # One packet at a time: a batch that is queued when the rate falls may exceed the new burst,
            # and would then block the queue until the rate rises again.
            up = f"link set wire{wire} gso_max_segs 1 up"
            self.site.configure("ip", f"link add wire{wire} type veth {peer}", up)
            self._outside.configure(
                "ip",
                f"link set wire{wire} up",
                f"route add {self.site.host} dev wire{wire} table {1000 + wire}",
            )
            self._rates[wire] = self._layout.rate_of(viewer)
            self._wires[wire] = self._rate_bps(wire)
            self.site.configure("tc", _shaping(wire, self._wires[wire], self._burst_s))
        self._outside.configure(
            "ip", f"address add {host}/32 dev wire{wire}", f"rule add from {host} table {1000 + wire}"
        )
        self.site.configure("ip", f"route add {host} dev wire{wire}")
        entrance = self._entrances[viewer] = _Entrance(host)
        return entrance

    def _rate_bps(self, wire: int) -> float:
        rate_bps = self._rates[wire](self.time_s + _UPDATE_S / 2)
        if self._layout.kind != "cell":
            return rate_bps
        # tbf has no notion of shared air time, so each queue is slowed by the number of others in use.
        lately = time.monotonic() - _IN_USE_S
        return rate_bps / (1 + sum(e.heard > lately for i, e in self._entrances.items() if i != wire))

    async def follow(self, tc: IO[bytes]) -> None:
        while True:
            await asyncio.sleep(_UPDATE_S)
            for wire, set_bps in self._wires.items():
                if abs((rate_bps := self._rate_bps(wire)) - set_bps) > 0.01 * set_bps:
                    self._wires[wire] = rate_bps
                    tc.write(_shaping(wire, rate_bps, self._burst_s).encode() + b"\n")


def _shaping(wire: int, payload_bps: float, burst_s: float) -> str:
    rate_bps = max(_SLOWEST_BPS, payload_bps * _FRAMING)
    burst = max(_FRAME_BYTES + 100, rate_bps / 8 * burst_s)
    limit = max(_SMALLEST_QUEUE_BYTES, rate_bps / 8 * _QUEUE_S)
    bucket = f"rate {rate_bps:.0f} burst {burst:.0f} limit {limit:.0f}"
    return f"qdisc replace dev wire{wire} root handle 1: tbf {bucket}"


@asynccontextmanager
async def kernel_link(
    kind: Kind,
    rates: Sequence[Rate],
    *,
    rtt_s: float | Sequence[float] = 0,
    links: Sequence[int] = (0,),
    burst_s: float = _BURST_S,
) -> AsyncIterator[KernelLink]:
    """As `user_space_link`. Raises NoNamespaceError where namespaces are not allowed.

    The link falls short of its rate when timers are later than `burst_s`, and gives that much away at each
    change of rate. So a link that seldom changes is more exact with a longer one.
    """
    async with AsyncExitStack() as stack:
        link = KernelLink(Layout(kind, rates, rtt_s, links), burst_s, stack)
        command = [iproute("tc"), "-force", "-batch", "-"]
        tc = link.site.run(
            # In a session of its own, Ctrl-C spares it; it ends when its input does.
            lambda: subprocess.Popen(command, stdin=subprocess.PIPE, bufsize=0, start_new_session=True)
        )
        stack.enter_context(tc)
        assert tc.stdin
        stack.callback(asyncio.create_task(link.follow(tc.stdin)).cancel)
        yield link
