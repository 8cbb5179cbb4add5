"""Files whose index must be found or followed, numbers that jump, and remote periods."""

import re
import shutil
import struct

import pytest

from steadycast.formats.mp4.boxes import make_box
from steadycast.testbed.origin import serve_origin
from tests.players.native import new_ffmpeg
from tests.players.stage import TOUR, proxied, staged
from tests.players.streams import _template, document, make_stream, video_set
from tests.players.studio import SEGMENTS

TICKS = 12288
XLINK = 'xmlns:xlink="http://www.w3.org/1999/xlink" xlink:actuate="onLoad" xlink:href'


def sidx(references):
    """Each is what it covers, in how many seconds, and whether that starts with an index."""
    rows = [
        struct.pack(">III", nested << 31 | len(data), s * TICKS, 9 << 28) for data, s, nested in references
    ]
    return make_box(b"sidx", struct.pack(">5I2H", 0, 1, TICKS, 0, 0, 0, len(rows)), *rows)


def indexed(references):
    return sidx(references) + b"".join(data for data, _, _ in references)


def flat(segments):
    return indexed([(data, 1, False) for data in segments])


def tree(segments):
    return indexed([(flat(part), len(part), True) for part in (segments[:5], segments[5:9], segments[9:])])


def chain(segments):
    rest = [(chain(segments[2:]), len(segments[2:]), True)] if segments[2:] else []
    return indexed([*((data, 1, False) for data in segments[:2]), *rest])


def one_each(segments):
    return b"".join(flat([data]) for data in segments)


def write_files(studio, folder, layout, how=""):
    cuts = studio.cut("h264")

    def own(at):
        cut, base = cuts[at], ""
        init = cut.init + make_box(b"free", bytes(5000 * (at % 2)))  # beyond the first look
        body = layout([cut.segment(segment) for segment in range(SEGMENTS)])
        size = int.from_bytes(body[:4])
        if how == "range":
            base = f'<SegmentBase indexRange="{len(init)}-{len(init) + size - 1}"/>'
        elif how == "apart":
            (folder / f"{at}.sidx").write_bytes(body[:24] + len(init).to_bytes(4) + body[28:size])
            base, body = (
                f'<SegmentBase><RepresentationIndex sourceURL="{at}.sidx"/></SegmentBase>',
                body[size:],
            )
        (folder / f"{at}.mp4").write_bytes(init + body)
        return f"<BaseURL>{at}.mp4</BaseURL>{base}"

    (folder / "manifest.mpd").write_text(document(f"<Period>{video_set(cuts, own)}</Period>"))


@pytest.mark.parametrize(("layout", "how"), [(flat, ""), (flat, "apart"), (tree, "range"), (chain, "")])
async def test_a_file_is_switched_wherever_its_index_is(studio, tmp_path, layout, how):
    write_files(studio, tmp_path, layout, how)
    async with staged(tmp_path) as stage:
        frames = await new_ffmpeg(f"{stage.url}/manifest.mpd")
    rungs = studio.frames("h264")
    expected = [frame.md5 for at, rung in enumerate(TOUR) for frame in rungs[rung][12 * at : 12 * at + 12]]
    assert ([frame.md5 for frame in frames], stage.fallbacks) == (expected, {})


@pytest.mark.parametrize("layout", [one_each, b"".join])
async def test_a_file_with_no_index_of_all_of_it_is_passed(studio, tmp_path, layout):
    write_files(studio, tmp_path, layout)
    async with staged(tmp_path) as stage:
        assert await stage.treatment("/manifest.mpd") == "pass;cause=no_index"


async def base_of(stage):
    mpd = (await stage.get("/manifest.mpd")).body.decode()
    return re.findall(r"<BaseURL>http://[^/]*([^<]*)", mpd)[-1], mpd


async def test_rungs_whose_numbers_jump_differently_are_matched_by_time(studio, tmp_path):
    cuts = studio.cut("h264")
    numbers = [[*range(1, 6), *range(100 * at + 50, 100 * at + 58)] for at in range(4)]
    for at, cut in enumerate(cuts):
        (tmp_path / f"v{at}.mp4").write_bytes(cut.init)
        for segment, number in enumerate(numbers[at]):
            (tmp_path / f"v{at}-{number}.m4s").write_bytes(cut.segment(segment))

    def own(at):
        entries = f'<S d="1" r="4"/><S n="{numbers[at][5]}" d="1" r="7"/>'
        return _template(inside=f"<SegmentTimeline>{entries}</SegmentTimeline>")

    (tmp_path / "manifest.mpd").write_text(document(f"<Period>{video_set(cuts, own)}</Period>"))
    async with staged(tmp_path) as stage:
        base, _ = await base_of(stage)
        for segment, (number, rung) in enumerate(zip(numbers[3], TOUR, strict=True)):
            assert (await stage.get(f"{base}v3-{number}.m4s")).body.endswith(
                cuts[rung].segment(segment)[-40:]
            )
        assert (await stage.get(f"{base}v3-6.m4s")).status == 404


@pytest.fixture
def remote(studio, tmp_path):
    """Makes the MPD's period a link. `ads/a.xml` leads on to the period itself."""
    shutil.copytree(make_stream(studio, "clocks").mpd.parent, tmp_path, dirs_exist_ok=True)
    mpd = tmp_path / "manifest.mpd"
    period = re.search("<Period.*</Period>", mpd.read_text(), re.DOTALL)[0]
    (tmp_path / "ads").mkdir()
    (tmp_path / "ads/a.xml").write_text(f'<Period {XLINK}="b.xml"/>')
    (tmp_path / "ads/b.xml").write_text(f'<?xml version="1.0" encoding="UTF-16"?>\n{period}', "utf-16")
    return lambda href: mpd.write_text(document(f'<Period {XLINK}="{href}"/>'))


async def test_a_remote_period_is_put_in_place_and_outlives_a_restart(remote, tmp_path):
    remote("ads/a.xml")
    async with serve_origin(tmp_path) as origin:
        async with proxied(origin.url) as stage:
            base, mpd = await base_of(stage)
            assert "href" not in mpd
            assert "href" in (await stage.get("/manifest.mpd?steer=pass")).body.decode()
        async with proxied(origin.url) as stage:
            reply = await stage.get(f"{base}v3-15360.m4s")
    assert (reply.headers["Steadycast-Representation"], stage.fallbacks) == ("v1", {})


@pytest.mark.parametrize(
    "content",
    [
        None,
        "Not found",
        "<html/>",
        '<!DOCTYPE a [<!ENTITY b "c">]><Period id="&b;"/>',
        f'<Period {XLINK}=""/',
    ],
)
async def test_a_remote_period_that_cannot_be_had_is_left_to_the_player(remote, tmp_path, content):
    remote("bad.xml")
    if content:
        (tmp_path / "bad.xml").write_text(content)
    async with staged(tmp_path) as stage:
        reply = await stage.get("/manifest.mpd")
    assert (reply.body, stage.fallbacks) == ((tmp_path / "manifest.mpd").read_bytes(), {"remote_element": 1})


async def test_a_remote_period_is_fetched_only_from_a_configured_origin(remote, tmp_path):
    async with serve_origin(tmp_path) as other:
        remote(f"{other.url}/ads/a.xml")
        async with staged(tmp_path) as stage:
            assert await stage.treatment("/manifest.mpd") == "pass;cause=not_video"
        async with staged(tmp_path, extra_origins=[other.url]) as stage:
            assert await stage.treatment("/manifest.mpd") == "switch;cause=aligned"


async def test_a_link_to_itself_comes_to_an_end(remote, tmp_path):
    remote("loop.xml")
    (tmp_path / "loop.xml").write_text(f'<Period {XLINK}="loop.xml"/>' * 20)
    async with staged(tmp_path) as stage:
        assert (await stage.get("/manifest.mpd")).status == 200
    assert stage.fallbacks == {"remote_element": 1}
