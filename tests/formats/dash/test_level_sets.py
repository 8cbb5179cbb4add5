import pytest
from lxml import etree

from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.showing import Offer
from tests.formats.comparing import OWN_URL, rewritten
from tests.formats.mpds import TEMPLATE, mpd, period, rung, video

BY_RATE = TEMPLATE.replace("$RepresentationID$", "$Bandwidth$")
AUDIO = '<AdaptationSet mimeType="audio/mp4"><Representation id="a" bandwidth="64000"/></AdaptationSet>'


def as_videojs_reads(data):
    """Each Representation's id and bandwidth in the document's order, with its templates' laid over them."""
    found = []
    for one in etree.fromstring(data).iter("{*}Representation"):
        said = dict(one.attrib)
        for level in (*reversed(list(one.iterancestors())), one):
            for template in level.iterchildren("{*}SegmentTemplate"):
                said |= template.attrib
        found.append((said["id"], int(said["bandwidth"])))
    return found


def as_others_read(data):
    sets = parse_mpd(data, OWN_URL).sets
    return [(it.id, it.bandwidth_bps, it.segments.locator(1)) for one in sets for it in one.representations]


@pytest.mark.parametrize(
    "inside",
    [
        (video(),),
        (video(BY_RATE),),
        (video("", [rung(360, TEMPLATE), rung(720, TEMPLATE)]),),
        (BY_RATE, video(""), AUDIO),
        (TEMPLATE, video(""), AUDIO),
    ],
)
def test_only_videojs_sees_one_bandwidth(inside):
    data = mpd(period(*inside))
    flat, level = (rewritten(data, offer=Offer.FLAT, level=level)[0] for level in (False, True))
    sound = [("a", 64_000)] * (AUDIO in inside)
    assert as_videojs_reads(level) == [("r720", 360_000), ("r360", 360_000), *sound]
    assert as_others_read(level) == as_others_read(flat)


@pytest.mark.parametrize(
    ("other", "offer"),
    [
        (video(rungs=[rung(1080), rung(2160)]), Offer.FLAT),
        (video(rungs=[rung(400)]), Offer.FLAT),
        ("", Offer.DECLARED),
    ],
    ids=["dearer", "unsteered", "declared"],
)
def test_nothing_is_levelled_where_a_player_needs_the_bandwidths_of_some_set(other, offer):
    data = mpd(period(video(), other))
    assert rewritten(data, offer=offer, level=True)[0] == rewritten(data, offer=offer)[0]
