"""The packet path's queues and plan, without a clock or a kernel."""

import pytest

from steadycast.errors import SteadycastError
from steadycast.testbed.network import Access, Conditions, Network
from steadycast.testbed.packet_mover import Queue, share_time

PACKET = bytes(1500)
PACKET_BITS = 8 * 1448


def filled(packets_per_s, packets):
    queue = Queue([(1, packets_per_s * PACKET_BITS)], 1e9)
    for _ in range(packets):
        queue.offer(PACKET, 0.5)
    return queue


def test_packets_leave_at_the_rate_of_their_payload_however_time_is_cut():
    queue = filled(10, 3)
    arrivals = [due_s for tick in range(50) for due_s, _ in share_time([queue], tick * 0.007, 0.007)]
    assert arrivals == pytest.approx([0.6, 0.7, 0.8])


def test_a_full_queue_drops_the_newcomer_and_an_outage_sends_nothing():
    queue = Queue([(1, 0), (1, 1e6)], 3000)
    assert [queue.offer(PACKET, 0) for _ in range(3)] == [True, True, False]
    assert share_time([queue], 0, 1) == []
    queue.follow(99)
    assert len(share_time([queue], 99, 1)) == 2


def test_a_cell_shares_time_and_hands_on_what_a_queue_does_not_need():
    slow, fast, brief, dead = filled(100, 1000), filled(400, 1000), filled(100, 10), filled(0, 1)
    share_time([slow, fast, brief, dead], 0, 1.001)
    assert [queue.size_bytes // 1500 for queue in (slow, fast, brief, dead)] == [970, 880, 0, 1]


@pytest.mark.parametrize(("cell", "queues"), [(False, [1, 1] * 2), (True, [3, 2] * 2)])
def test_twins_share_no_queue_and_each_bottleneck_has_its_bulk(cell, queues):
    viewers = [Access([(1, 1e6)], 0.05, link) for link in (0, 0, 1)]
    plan = Network(viewers, Conditions(bulk=1), cell).plan(twins=2)
    assert [len(members) for members in plan["bottlenecks"]] == queues
    assert len({host["address"].rpartition(".")[0] for host in plan["hosts"]}) == 10


def test_one_prefix_holds_every_viewer_or_says_why_not():
    viewer, nat = Access([(1, 1e6)], 0.05), Conditions(one_prefix=True)
    addresses = {host["address"] for host in Network([viewer] * 250, nat).plan(1)["hosts"]}
    assert (len(addresses), len({one.rpartition(".")[0] for one in addresses})) == (250, 1)
    with pytest.raises(SteadycastError, match="at most 250"):
        Network([viewer] * 251, nat).plan(1)
