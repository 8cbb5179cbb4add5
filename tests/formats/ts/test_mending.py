from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from steadycast.formats.ts.mending import common_delay_ticks, mend
from steadycast.formats.ts.packets import Packets, TsError
from steadycast.formats.ts.stream import read_stream
from steadycast.formats.ts.swapping import obstacle
from tests.formats.ts.muxing import AUDIO, VIDEO, adts, segment


def pictures(data):
    packets = Packets(data)
    for unit in packets.pes(VIDEO):
        whole = packets.payload(unit.rows)
        assert int.from_bytes(whole[4:6]) in (0, len(whole) - 6)
        yield unit.pts, unit.dts, whole[unit.header_bytes :]


def packets_of(data, pid):
    packets = (data[at : at + 188] for at in range(0, len(data), 188))
    return [packet for packet in packets if int.from_bytes(packet[1:3]) & 0x1FFF == pid]


@given(
    start=st.sampled_from([0, 2000, 2**32, 2**33 - 1]),
    delay=st.sampled_from([0, 3000]),
    sizes=st.lists(st.integers(0, 400) | st.integers(155, 170), min_size=1, max_size=20),
    bounded=st.booleans(),
    first_bytes=st.just(184) | st.integers(1, 184),
    clock=st.none() | st.just(100),
)
def test_only_decode_times_and_the_clock_change(delay, clock, **rest):
    before = segment(delay=delay, sound=adts(12), clock=clock, **rest)
    after, earlier = mend(before, 6000), 6000 - delay
    assert list(pictures(after)) == [
        (pts, (dts - earlier) % 2**33, body) for pts, dts, body in pictures(before)
    ]
    assert [one[12:] for one in packets_of(after, AUDIO)] == [one[12:] for one in packets_of(before, AUDIO)]
    video = packets_of(after, VIDEO)
    assert all((later[3] - one[3]) % 16 == 1 for one, later in pairwise(video))
    if clock:
        clocks = {int.from_bytes(one[6:12]) for one in video if one[1] & 0x40}
        assert clocks == {(clock - earlier) % 2**33 << 15 | 0x7E00}


def test_a_mended_ladder_has_no_obstacle_and_its_slowest_rung_is_not_copied():
    rungs = [segment(delay=delay) for delay in (0, 6000, 3000)]
    mended = [mend(rung, common_delay_ticks(map(read_stream, rungs))) for rung in rungs]
    assert obstacle([read_stream(rung) for rung in mended]) is None
    assert mended[1] is rungs[1]


def test_stuffing_takes_the_added_bytes_where_it_can():
    before = segment(sizes=[500] * 30)
    assert len(mend(before, 6000)) == len(before)


def test_a_delay_cannot_be_shortened():
    with pytest.raises(TsError, match="delay of 6000 ticks is more"):
        mend(segment(delay=6000), 3000)
