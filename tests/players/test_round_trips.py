"""Low-latency chunks over a link with a round trip. Loopback has none, so the counters are scripted."""

import socket
import struct
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from steadycast.server.http import delivery

CHUNKS, CHUNK_BYTES, GAP_US, ROUND_TRIP_US = 25, 4000, 40_000, 50_000


class Kernel:
    """Stands in for a socket, with the fields of `struct tcp_info` at their offsets."""

    def __init__(self, queueing_us, unsent):
        self.rtt_us, self.unsent, self.acked, self.busy_us = ROUND_TRIP_US + queueing_us, unsent, 0, 0

    def getsockopt(self, level, option, size):
        assert (level, option) == (socket.IPPROTO_TCP, 11)
        info = bytearray(256)
        struct.pack_into("=I", info, 68, self.rtt_us)
        struct.pack_into("=Q", info, 120, self.acked)
        struct.pack_into("=II", info, 144, self.unsent, ROUND_TRIP_US)
        struct.pack_into("=Q", info, 168, self.busy_us)
        return bytes(info[:size])


@pytest.mark.parametrize(
    ("queueing_us", "unsent", "busy_s"),
    [(10_000, 0, 0.25), (0, 0, 1 / 6), (200_000, 0, 1.0), (0, 9000, 1.0)],
    ids=["room-to-spare", "too-fast-to-tell", "a-queue-builds", "a-backlog-builds"],
)
def test_a_second_of_chunks_always_in_flight_counts_only_the_links_time(
    monkeypatch, queueing_us, unsent, busy_s
):
    kernel, steering = Kernel(queueing_us, unsent), Mock()
    monkeypatch.setattr(delivery, "_Borrowed", lambda fileno: kernel)
    meters = SimpleNamespace(method="kernel", steering=steering, watch=Mock(), open=set())
    measuring = delivery.Meter(meters, Mock())
    measuring.start(0.0, Mock(), False, False)
    for _ in range(CHUNKS):
        kernel.acked += CHUNK_BYTES
        kernel.busy_us += GAP_US
        measuring.more()
    kernel.unsent = 0
    measuring.written(kernel.acked)
    measuring.look(1.0)
    assert steering.delivered.call_args.args[2] == pytest.approx(busy_s, abs=0.001)
