"""The form of MPD in which steering adds no base URL."""

from itertools import product

import pytest
from lxml import etree

from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.urls import resolve
from tests.formats.comparing import OWN_URL, rewritten, unrouted
from tests.formats.mpds import STATIC, TEMPLATE, mpd, period, rung, video

LIVE = 'type="dynamic" minimumUpdatePeriod="PT2S"'
FALLBACK = ("http://proxy", "http://balancer/in")
TWO = "<BaseURL>http://origin/1/</BaseURL><BaseURL>http://origin/2/</BaseURL>"
LIST = (
    '<SegmentList duration="10"><Initialization sourceURL="i.mp4"/><SegmentURL media="1.m4s"/></SegmentList>'
)
RANGED = video("", [rung(at, f'<BaseURL>{at}.mp4</BaseURL><SegmentBase indexRange="8-9"/>') for at in (1, 2)])


def periods(inside, count=1):
    return period(inside, attributes='duration="PT10S"') * count


def ways_to_top_rung(new):
    """Its base and its init segment's URL, for each way through the BaseURLs above it."""
    top = [*etree.fromstring(new).iter("{*}Representation")][-1]
    levels = top.xpath("ancestor-or-self::*")
    init = top.getparent().xpath(".//@initialization | .//@sourceURL")[-1]
    ways = []
    for way in product(*filter(None, (level.findall("{*}BaseURL") for level in levels))):
        base = OWN_URL
        for element in way:
            base = resolve(base, element.text)
        ways.append((base, resolve(base, init)))
    return ways


@pytest.mark.parametrize(
    ("data", "layout"),
    [
        (mpd(periods(video(), 2)), {}),
        (mpd(periods(video()), LIVE), {}),
        (mpd(periods(video())), {"was_live": True}),
        (mpd(TWO + periods(video())), {}),
        (mpd(TWO + periods("<BaseURL>below/</BaseURL>" + video(), 2)), {}),
        (mpd(TWO + periods(RANGED)), {}),
        (mpd(periods(video("", [rung(1, LIST), rung(2, LIST)]), 2)), {}),
    ],
    ids=["periods", "live", "ended", "two-bases", "period-base", "ranges", "list"],
)
def test_a_browser_gets_the_origins_bases_and_asks_for_the_same_urls(data, layout):
    def urls(new):
        tops = (one.representations[-1] for one in parse_mpd(new, OWN_URL).sets)
        return [(top.init.url, top.segments.locator(0).url) for top in tops]

    kept, usual = (rewritten(data, keep_bases=keep, **layout)[0] for keep in (True, False))
    bases = [base for base, _ in ways_to_top_rung(kept)]
    assert {unrouted(base)[0] for base in bases} == {"plain"}
    assert len(set(bases)) == len(bases) == (2 if TWO.encode() in data else 1)
    assert urls(kept) == urls(usual)


def test_one_period_on_demand_under_one_base_has_one_form():
    data = mpd(periods(video()))
    assert rewritten(data, keep_bases=True)[0] == rewritten(data)[0]


@pytest.mark.parametrize(
    "inside",
    [video(), RANGED, "<BaseURL>http://origin/a/b/</BaseURL>" + video(), video(TWO + TEMPLATE)],
    ids=["template", "ranges", "period-base", "own-failover"],
)
def test_a_browser_finds_each_url_once_at_the_instance_and_once_at_the_fallback(inside):
    data = mpd(periods(inside), STATIC)
    direct = [init for _, init in ways_to_top_rung(rewritten(data)[0])]
    ways = ways_to_top_rung(rewritten(data, keep_bases=True, fallback=FALLBACK)[0])
    assert [init for _, init in ways] == direct + [url.replace(*FALLBACK) for url in direct]


def test_urls_stay_whole_under_bases_of_unlike_depths():
    data = mpd(TWO.replace("/2/", "/2/3/") + periods(video()))
    ways = ways_to_top_rung(rewritten(data, keep_bases=True, fallback=FALLBACK)[0])
    assert {unrouted(init) for _, init in ways} == {("switch", "http://origin/1/$RepresentationID$.mp4")}
