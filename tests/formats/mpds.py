"""Small MPDs, written inline."""

from steadycast.formats.dash.mpd import parse_mpd

URL = "http://origin/a/b.mpd"
STATIC = 'type="static" mediaPresentationDuration="PT20S"'
TEMPLATE = (
    '<SegmentTemplate initialization="$RepresentationID$.mp4" media="$RepresentationID$-$Number$.m4s" '
    'duration="2"/>'
)


def on_origin(url):
    return url.startswith("http://origin/")


def mpd(inside, attributes=STATIC):
    common = 'profiles="urn:mpeg:dash:profile:isoff-live:2011" minBufferTime="PT2S"'
    spaces = 'xmlns="urn:mpeg:dash:schema:mpd:2011" xmlns:xlink="http://www.w3.org/1999/xlink"'
    return f"<MPD {spaces} {common} {attributes}>{inside}</MPD>".encode()


def rung(height, inside="", **given):
    usual = {"id": f"r{height}", "bandwidth": 1000 * height, "codecs": "avc1.64001f", "width": 2 * height}
    attributes = " ".join(f'{name}="{value}"' for name, value in (usual | given).items())
    return f'<Representation height="{height}" {attributes}>{inside}</Representation>'


def video(inside=TEMPLATE, rungs=None, attributes='mimeType="video/mp4"'):
    return f"<AdaptationSet {attributes}>{inside}{''.join(rungs or [rung(360), rung(720)])}</AdaptationSet>"


def period(*inside, attributes=""):
    return f"<Period {attributes}>{''.join(inside)}</Period>"


def timed(entries, attributes="", media="$RepresentationID$-$Time$.m4s"):
    names = f'initialization="$RepresentationID$.mp4" media="{media}" {attributes}'
    return f"<SegmentTemplate {names}><SegmentTimeline>{entries}</SegmentTimeline></SegmentTemplate>"


def first_set(*inside, attributes=STATIC):
    return parse_mpd(mpd(period(*inside), attributes), URL, on_origin).sets[0]
