"""What a viewer's MPD looks like, for cases that the public MPDs lack."""

import re

import pytest
from lxml import etree

from steadycast.formats.caps import Caps
from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.showing import Offer
from steadycast.formats.treatment import Treatment
from tests.formats.comparing import OWN_URL, changes, rewritten, unrouted
from tests.formats.mpds import TEMPLATE, URL, mpd, period, rung, video

LIVE = 'type="dynamic" minimumUpdatePeriod="PT2S"'


def shown(data, **given):
    return [
        [one.height for one in found.representations]
        for found in parse_mpd(rewritten(data, **given)[0], OWN_URL).sets
    ]


def texts(data, name):
    return [element.text for element in etree.fromstring(data).iter(f"{{*}}{name}")]


def test_prefixes_comments_cdata_and_unknown_elements_stay():
    data = (
        b'<!-- made by us --><d:MPD xmlns:d="urn:mpeg:dash:schema:mpd:2011" xmlns:unused="urn:u" '
        b'xmlns:x="urn:x" x:flag="0" mediaPresentationDuration="PT4.000S">'
        b"<d:Period><?keep this?><x:A><![CDATA[a<b]]></x:A>"
        + video().replace("<", "<d:").replace("<d:/", "</d:").encode()
        + b"</d:Period></d:MPD>"
    )
    new, _ = rewritten(data, ask_for_cmcd=False)
    assert changes(etree.fromstring(data), etree.fromstring(new)) == {
        "+BaseURL",
        "-Representation",
        "Representation@codecs",
    }
    for kept in (
        b"<!-- made by us -->",
        b"<![CDATA[a<b]]>",
        b"<?keep this?>",
        b"<d:BaseURL>",
        b"xmlns:unused=",
    ):
        assert kept in new


def test_a_switched_set_has_no_way_round_the_proxy():
    bases = "<BaseURL>http://cdn/v/</BaseURL><BaseURL><!-- ours -->http://origin/v/</BaseURL>"
    new, _ = rewritten(mpd(period(video(bases + TEMPLATE))))
    assert b"cdn" not in new
    (one,) = parse_mpd(new, OWN_URL).sets[0].representations
    assert unrouted(one.init.url) == ("switch", "http://origin/v/r720.mp4")


def test_an_absolute_template_of_the_period_is_routed_for_each_set_apart():
    shared = TEMPLATE.replace('"$Rep', '"http://origin/x/$Rep')
    new, _ = rewritten(mpd(period(shared, video(""), video("", [rung(1)], 'mimeType="audio/mp4"'))))
    urls = [one.representations[0].segments.locator(0).url for one in parse_mpd(new, OWN_URL).sets]
    assert list(map(unrouted, urls)) == [
        ("switch", "http://origin/x/r720-1.m4s"),
        ("plain", "http://origin/x/r1-1.m4s"),
    ]


@pytest.mark.parametrize(
    ("head", "location"),
    [
        ("", "a/b.mpd"),
        ("<Location>next.mpd?t=1</Location>", "a/next.mpd?t=1"),
        ("<Location>http://cdn/b.mpd</Location>", "a/b.mpd"),
        ("<PatchLocation>p.mpp</PatchLocation><ContentSteering>http://cdn/s</ContentSteering>", "a/b.mpd"),
    ],
)
def test_a_live_player_refreshes_at_the_proxy_alone(head, location):
    new, _ = rewritten(mpd(head + period(video()), LIVE))
    assert list(map(unrouted, texts(new, "Location"))) == [("refresh", f"http://origin/{location}")]
    assert texts(new, "PatchLocation") + texts(new, "ContentSteering") == []


def test_a_set_wholly_above_the_cap_goes_where_another_fits():
    data = mpd(period(video(), video(rungs=[rung(1440), rung(2160)])))
    assert shown(data, caps=Caps(max_height=1080), strongest=Treatment.HINT) == [[360, 720]]
    assert shown(data, caps=Caps(max_height=100), strongest=Treatment.HINT) == [[360], [1440]]


def test_the_main_set_does_not_give_way_to_a_small_one_in_sign_language():
    sign = video('<Role schemeIdUri="urn:mpeg:dash:role:2011" value="sign"/>' + TEMPLATE, [rung(144)])
    assert shown(mpd(period(video(), sign)), caps=Caps(max_height=240)) == [[360], [144]]


def test_a_cap_lowers_what_the_set_says_of_its_largest_rung():
    data = mpd(
        period(video(attributes='mimeType="video/mp4" maxHeight="720" maxWidth="1440" maxBandwidth="5"'))
    )
    element = next(etree.fromstring(rewritten(data, caps=Caps(max_height=400))[0]).iter("{*}AdaptationSet"))
    assert [element.get(f"max{what}") for what in ("Height", "Width", "Bandwidth")] == ["360", "720", "5"]


def test_reports_are_asked_for_only_where_every_request_comes_to_the_proxy():
    elsewhere = video("<BaseURL>http://cdn/</BaseURL>" + TEMPLATE, [rung(1)], 'mimeType="audio/mp4"')
    assert b"CMCDParameters" in rewritten(mpd(period(video())))[0]
    assert b"CMCDParameters" not in rewritten(mpd(period(video(), elsewhere)))[0]


def test_a_flat_ladder_keeps_each_size_and_the_files_that_are_named_by_bandwidth():
    shared = TEMPLATE.replace("$RepresentationID$", "$Bandwidth%09d$$$Bandwidth$$")
    data = mpd(period(shared, video("", [rung(720), rung(180), rung(360)])))
    before = parse_mpd(data, URL).sets[0].representations
    after = parse_mpd(rewritten(data, offer=Offer.FLAT)[0], OWN_URL).sets[0].representations
    lowest_bps = before[0].bandwidth_bps
    assert [(one.height, one.bandwidth_bps - lowest_bps) for one in after] == [(180, 0), (360, 1), (720, 2)]
    for old, new in zip(before, after, strict=True):
        assert unrouted(new.init.url) == ("switch", old.init.url)
        assert unrouted(new.segments.locator(1).url) == ("switch", old.segments.locator(1).url)


@pytest.mark.parametrize(
    ("bases", "ranks"),
    [
        ("", ["1", "2", "1"]),
        ("<BaseURL>http://cdn/</BaseURL><BaseURL>http://origin/</BaseURL>", ["1", "1", "2", "1"]),
        ('<BaseURL dvb:priority="3">http://origin/</BaseURL>', ["3", "6", "3"]),
    ],
)
def test_a_fallback_comes_after_every_other_base_in_priority(bases, ranks):
    declared = ' xmlns:dvb="urn:dvb:dash-extensions:2014-1"' if "dvb" in bases else ""
    data = mpd(bases + period(video()), 'mediaPresentationDuration="PT8S"' + declared)
    new = rewritten(data, fallback=("http://proxy", "http://balancer"))[0].decode()
    assert re.findall(r'<BaseURL [^>]*dvb:priority="(\d+)"', new.partition("<Period")[0]) == ranks
    assert new.count("<BaseURL") == new.count("dvb:priority")
