"""Whether the cost of reading and rewriting grows in line with the input, and how soon a refusal comes.

Each case runs at its usual size and at ten times that. Times are CPU time, the least of several runs.
It exits with status 1 if ten times the input costs more than twenty times as much.
"""

import struct
import sys
import time
from dataclasses import replace
from functools import partial

from steadycast.formats.cmcd import parse_cmcd
from steadycast.formats.dash.mpd import parse_mpd
from steadycast.formats.dash.rewrite import rewrite_mpd
from steadycast.formats.dash.sidx import with_index
from steadycast.formats.limits import MAX_MANIFEST_BYTES, ManifestError
from steadycast.formats.mp4.boxes import make_box
from steadycast.formats.mp4.fragment import Conversion
from steadycast.formats.mp4.splice import Splicer
from steadycast.formats.mp4.track import read_track
from steadycast.formats.showing import Layout, SteeredSet
from steadycast.formats.treatment import Treatment, judge_set
from steadycast.testbed.filler import make_tiny_clip

URL = "http://origin/title/manifest.mpd"
RUNS, LEAST_RUN_S, WORST_RATIO = 3, 0.05, 20
NAMES = 'initialization="$RepresentationID$.mp4" media="$RepresentationID$-$Number$.m4s"'


def document(periods):
    return f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static">{periods}</MPD>'.encode()


def period(shared="", own=lambda at: "", rungs=6):
    representations = "".join(
        f'<Representation id="v{at}" bandwidth="{300_000 * (at + 1)}" codecs="avc1.640028">'
        f"{own(at)}</Representation>"
        for at in range(rungs)
    )
    video = f'<AdaptationSet mimeType="video/mp4">{shared}{representations}</AdaptationSet>'
    return f'<Period duration="PT10H">{video}</Period>'


def timeline(count, scale=1):
    """No two neighbours last equally long, so none can be folded into a repeat."""
    entries = "".join(f'<S d="{scale * (2000 + at % 2)}"/>' for at in range(count))
    inside = f"<SegmentTimeline>{entries}</SegmentTimeline>"
    return f'<SegmentTemplate {NAMES} timescale="{1000 * scale}">{inside}</SegmentTemplate>'


def listed(count, rung):
    entries = "".join(f'<SegmentURL media="v{rung}/{at}.m4s"/>' for at in range(count))
    return f'<SegmentList duration="2"><Initialization sourceURL="v{rung}.mp4"/>{entries}</SegmentList>'


def present(data):
    """All that the proxy does with a new MPD: read it, judge its sets and write the viewer's."""

    def route(url):
        return url.replace("//origin/", "//proxy/viewer/")

    mpd = parse_mpd(data, URL)
    assert all(judge_set(one, lambda url: True).treatment is Treatment.SWITCH for one in mpd.sets)
    steered = {one.key: SteeredSet(route, one.representations) for one in mpd.sets}
    assert rewrite_mpd(data, mpd, steered, Layout("http://proxy/title/manifest.mpd", route))


def presenting(periods):
    return partial(present, document(periods))


def indexing(count):
    entries = b"".join(struct.pack(">III", 500_000, 2000 + at % 2, 0x90000000) for at in range(count))
    sidx = make_box(b"sidx", struct.pack(">5IHH", 0, 1, 1000, 0, 0, 0, count), entries)
    mpd = parse_mpd(document(period('<SegmentBase indexRange="800-899"/>')), URL)
    return partial(with_index, mpd.sets[0].representations[0], sidx)


def splicing(clip, fragments, frames):
    """Frames of 20 KB, arriving in pieces of 64 KB, into a track with another timescale."""
    sample = clip.samples[0].ljust(20_000, b"\0")

    def moof(data_offset):
        tfhd = make_box(b"tfhd", struct.pack(">5I", 0x20038, 1, 512, len(sample), 0x10000))
        trun = make_box(b"trun", struct.pack(">4I", 0x5, frames, data_offset, 0))
        traf = make_box(b"traf", tfhd, make_box(b"tfdt", bytes(8)), trun)
        return make_box(b"moof", make_box(b"mfhd", bytes(8)), traf)

    data = (moof(len(moof(0)) + 8) + make_box(b"mdat", sample * frames)) * fragments
    pieces = [data[at : at + 2**16] for at in range(0, len(data), 2**16)]
    track = read_track(clip.init)

    def splice():
        splicer = Splicer(Conversion(track, replace(track, timescale=90_000)))
        for piece in pieces:
            splicer.feed(piece)
        splicer.finish()

    return splice


def reporting(count):
    return partial(
        parse_cmcd, "".join(f'com.example-{at}="x",' for at in range(count)) + "bl=21300,mtp=25400"
    )


def refusing(data):
    def refuse():
        try:
            problem = parse_mpd(data, URL).sets[0].problem
        except ManifestError as error:
            problem = str(error)
        assert "limit" in problem or "entities" in problem, problem

    return refuse


def cost_ms(work):
    times_s = []
    for _ in range(RUNS):
        began_s, calls = time.process_time(), 0
        while not calls or time.process_time() - began_s < LEAST_RUN_S:
            work()
            calls += 1
        times_s.append((time.process_time() - began_s) / calls)
    return 1000 * min(times_s)


def main():
    clip = make_tiny_clip()
    template = f'<SegmentTemplate {NAMES} duration="2"/>'
    cases = (
        ("MPD: entries in one timeline for six rungs", 1800, lambda n: presenting(period(timeline(n)))),
        (
            "MPD: entries in each of six timelines of unlike timescale",
            1800,
            lambda n: presenting(period(own=lambda at: timeline(n, at + 1))),
        ),
        ("MPD: URLs in each of six lists", 1800, lambda n: presenting(period(own=partial(listed, n)))),
        ("MPD: periods of six rungs", 20, lambda n: presenting(period(template) * n)),
        ("MPD: rungs", 6, lambda n: presenting(period(template, rungs=n))),
        ("`sidx`: entries", 1800, indexing),
        ("Segment: frames in one `moof`", 60, partial(splicing, clip, 1)),
        ("Segment: `moof` boxes of one frame", 60, lambda n: splicing(clip, n, 1)),
        ("CMCD: keys", 15, reporting),
    )
    print("| Input | Usual size | ms | ms at ten times the size | Ratio |\n|---|--:|--:|--:|--:|")
    ratios = []
    for name, size, make in cases:
        usual_ms, large_ms = cost_ms(make(size)), cost_ms(make(10 * size))
        ratios.append(large_ms / usual_ms)
        print(f"| {name} | {size:,} | {usual_ms:.3g} | {large_ms:.4g} | {ratios[-1]:.1f} |", flush=True)

    entities = "".join(f'<!ENTITY e{at + 1} "{f"&e{at};" * 10}">' for at in range(12))
    refusals = {
        "Over the size limit": document(" " * MAX_MANIFEST_BYTES),
        "100,000 elements deep": document("<a>" * 10**5 + "</a>" * 10**5),
        "Entities that would expand to 2 TB": f'<!DOCTYPE MPD [<!ENTITY e0 "ha">{entities}]>'.encode()
        + document("&e12;"),
        "A hundred billion segments": document(period(timeline(1).replace("<S ", '<S r="99999999999" '))),
        "3,000 URLs inherited by 3,000 Representations": document(period(listed(3000, 0), rungs=3000)),
        "60,000 Representations": document(period(template, rungs=60_000)),
    }
    print("\n| Refused MPD | ms |\n|---|--:|")
    for name, data in refusals.items():
        print(f"| {name} | {cost_ms(refusing(data)):.2f} |", flush=True)
    return int(max(ratios) > WORST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
