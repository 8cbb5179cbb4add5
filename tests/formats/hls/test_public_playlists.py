import re

import pytest

from steadycast.formats.limits import ManifestError
from tests import needs
from tests.formats.hls.playlists import ORIGIN, PROXY, URL, own_url, rewritten, skeleton, urls_in

PATHS = sorted(needs.DATA.glob("hls/*/*"))
# Each breaks the specification, but for the delta update, which the proxy never asks for.
REFUSED = {
    "bad-media-playlist-with-gap.m3u8": "no EXTINF",
    "byteRange.m3u8": "no offset",
    "emptyMediaSequence.m3u8": "not a whole number",
    "extinf.m3u8": "no duration",
    "invalidMediaSequence.m3u8": "not a whole number",
    "liveMissingSegmentDuration.m3u8": "no EXTINF",
    "llhls-delta-byte-range.m3u8": "delta update",
    "media-playlist-with-iframes-only.m3u8": "no EXTINF",
    "missingSegmentDuration.m3u8": "no EXTINF",
    "multipleTargetDurations.m3u8": "no EXTINF",
    "negativeMediaSequence.m3u8": "not a whole number",
    "start.m3u8": "#EXTM3U",
    "streamInfInvalid.m3u8": "BANDWIDTH",
    "test_multivariant_bandwidth.m3u8": "BANDWIDTH",
}


def test_the_public_playlists_are_there():
    assert len(list(needs.data("hls").glob("*/*"))) >= 78


@pytest.mark.parametrize("path", PATHS, ids=lambda path: path.name)
@pytest.mark.parametrize("form", ["as it is", "BOM and CRLF"])
def test_a_rewritten_playlist_keeps_all_else_and_leads_to_the_same_files(path, form):
    data = path.read_bytes()
    if form != "as it is":
        data = b"\xef\xbb\xbf" + re.sub(rb"\r?\n", b"\r\n", data)
    if path.name in REFUSED:
        with pytest.raises(ManifestError, match=REFUSED[path.name]):
            rewritten(data)
        return
    before, after = data.decode(), rewritten(data).decode()
    assert skeleton(after) == skeleton(before)
    meant = urls_in(before.replace("{$Define1}", "Value1"), URL)
    got = urls_in(after.replace("{$Define1}", "Value1"), own_url(data))
    assert [re.sub(rf"^{PROXY}/T/\w+", ORIGIN, url) for url in got] == meant
    assert not any(url.startswith(ORIGIN) for url in got)
