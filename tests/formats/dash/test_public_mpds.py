"""Every public MPD, rewritten as if all of its hosts were origins. No host is contacted."""

import pytest
from lxml import etree

from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.showing import Offer
from steadycast.formats.treatment import Treatment
from tests import needs
from tests.formats.comparing import FOLDER, OWN_URL, changes, rewritten, unrouted
from tests.formats.mpds import URL, on_origin

NAMES = sorted(str(path.relative_to(needs.DATA / "mpd")) for path in needs.DATA.glob("mpd/*/*"))
XLINK = """<schema xmlns="http://www.w3.org/2001/XMLSchema" targetNamespace="http://www.w3.org/1999/xlink">
<attribute name="href" type="anyURI"/><attribute name="actuate" type="token"/>
<attribute name="type" type="token"/><attribute name="show" type="token"/></schema>"""

ROUTING = {
    *("+BaseURL", "BaseURL text", "+Location", "Location text", "-PatchLocation", "-ContentSteering"),
    *(
        "SegmentTemplate@media",
        "SegmentTemplate@initialization",
        "SegmentURL@media",
        "Initialization@sourceURL",
        "RepresentationIndex@sourceURL",
    ),
    *("Period@{http://www.w3.org/1999/xlink}href", "+ServiceDescription", "+ClientDataReporting"),
}
SWITCHING = {
    "-Representation",
    "Representation@codecs",
    "Representation@bandwidth",
    "+SegmentTemplate",
    "AdaptationSet@codecs",
    *(f"AdaptationSet@max{what}" for what in ("Bandwidth", "Width", "Height")),
}
AS_FILES = {"-SegmentBase", "-SegmentList", "-BaseURL", "+SegmentTemplate", "MPD@profiles"}
CASES = {
    "flat": (lambda url: True, Treatment.SWITCH, Offer.FLAT),
    "browser": (lambda url: True, Treatment.SWITCH, Offer.FLAT),
    "hinted": (lambda url: True, Treatment.HINT, Offer.FLAT),
    "one-origin": (on_origin, Treatment.SWITCH, Offer.SINGLE),
}


class StandIn(etree.Resolver):
    def resolve(self, url, public_id, context):
        return self.resolve_string(XLINK, context) if url.endswith("xlink.xsd") else None


@pytest.fixture(scope="module")
def schema():
    parser = etree.XMLParser(no_network=True)
    parser.resolvers.add(StandIn())
    return etree.XMLSchema(etree.parse(needs.data("schema", "DASH-MPD.xsd"), parser))


def locators(rung):
    """Enough of them to show where the Representation leads."""
    last = (rung.segments.count or 1) - 1 if rung.segments else 0
    media = (
        [rung.segments.locator(at) for at in (0, last)] if rung.segments and rung.segments.count != 0 else []
    )
    return [one for one in (rung.init, rung.index, *media) if one]


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", NAMES)
def test_only_what_was_meant_changes_and_every_url_still_leads_to_its_file(schema, name, case):
    data, (reachable, strongest, offer) = needs.data("mpd", name).read_bytes(), CASES[case]
    new, steered = rewritten(data, reachable, strongest, offer=offer, keep_bases=case == "browser")
    if new is None:
        assert not steered
        return
    before, after = etree.fromstring(data), etree.fromstring(new)
    meant = ROUTING | (SWITCHING if any(one.behind for one in steered.values()) else set())
    assert changes(before, after) <= meant | (
        AS_FILES if any(one.folder for one in steered.values()) else set()
    )
    assert schema.validate(after) or not schema.validate(before), schema.error_log

    old_sets = parse_mpd(data, URL, reachable).sets
    for old, shown in zip(old_sets, parse_mpd(new, OWN_URL).sets, strict=True):
        steering = steered.get(old.key)
        single = steering and steering.behind and offer is Offer.SINGLE
        kept = old.representations[-1:] if single else old.representations
        assert [rung.id for rung in shown.representations] == [rung.id for rung in kept]
        for was, rung in zip(kept, shown.representations, strict=True):
            if steering and steering.folder:
                assert all(one.url.startswith(FOLDER) and not one.byte_range for one in locators(rung))
                continue
            role = "plain" if steering is None else "switch" if steering.behind else "hint"
            for original, one in zip(locators(was), locators(rung), strict=True):
                if not steered and one.url.replace("//proxy/", "//origin/") == original.url:
                    continue  # a relative URL reaches the proxy by itself
                assert unrouted(one.url) == (role if reachable(original.url) else None, original.url)
                assert one.byte_range == original.byte_range


def test_the_schema_accepts_most_of_them_and_refuses_a_misplaced_element(schema):
    roots = [etree.parse(needs.data("mpd", name)).getroot() for name in NAMES]
    valid = [root for root in roots if schema.validate(root)]
    assert len(valid) > len(roots) / 2
    etree.SubElement(valid[0], "{urn:mpeg:dash:schema:mpd:2011}BaseURL")
    assert not schema.validate(valid[0])
