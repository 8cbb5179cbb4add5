"""The soak's checks pass what is right, and fail on what is not."""

import random

import pytest

from benchmarks.soak_media import Media, Segment, Title
from benchmarks.soak_readings import ALLOWED, Reading, growth
from steadycast.formats.mp4.fragment import Conversion
from steadycast.formats.mp4.splice import Splicer
from steadycast.formats.mp4.track import read_track

TITLE = Title(0, live=False, rough=False, large=False)


@pytest.fixture(scope="module")
def media():
    return Media()


@pytest.mark.slow
@pytest.mark.parametrize("ts", [False, True])
def test_a_changed_byte_and_another_segment_are_wrong(media, ts):
    segment, init = Segment(TITLE, 0, 7, ts), media.inits[2]
    body = media.body(segment)
    if not ts:
        assert media.fault_in_switched(segment, body, init)  # it lacks its parameter sets
        body = b"".join(Splicer(Conversion(read_track(media.inits[0]), read_track(init))).feed(body))
    assert media.fault_in_switched(segment, body, init) == ""
    for other in ({"rung": 1}, {"number": 11}, {"title": TITLE._replace(serial=1)}):
        assert media.fault_in_switched(segment._replace(**other), body, init)
    for wrong in (body[:-188], body + body[-188:], b""):
        assert media.fault_in_switched(segment, wrong, init)
    places = [at for at in random.Random(1).sample(range(2000, len(body)), 30) if body[at] != 0xFF]
    for at in places:  # but for stuffing, which means nothing
        assert media.fault_in_switched(segment, body[:at] + bytes([body[at] ^ 1]) + body[at + 1 :], init)


@pytest.mark.parametrize("name", ALLOWED)
def test_a_warm_up_is_flat_and_a_leak_is_not(name):
    def is_flat(value_at):
        nothing = Reading(*[0] * len(Reading._fields))
        grown = growth([nothing._replace(time_s=t, **{name: value_at(t)}) for t in range(0, 2700, 10)], name)
        return grown.late <= grown.allowed

    assert is_flat(lambda time_s: min(time_s, 500))
    assert not is_flat(lambda time_s: 500 + time_s / 10)
