"""The streams that players are tried on. Each is a folder with a `manifest.mpd`."""

import shlex
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lxml import etree

from tests import needs
from tests.players.studio import (
    FRAMEMD5,
    KEY,
    KEY_ID,
    LADDERS,
    SEGMENTS,
    Frame,
    bandwidth_bps,
    ffmpeg,
    packager,
    read_framemd5,
)

TIMESCALES, TRACK_IDS = (600, 90000, 10_000_000, 15360), (7, 1, 3, 2)
FAR_S = 1_000_000_001  # at ten million ticks a second, times are beyond 2^53


@dataclass(frozen=True)
class Stream:
    mpd: Path
    frames: dict[str, list[Frame]]  # by Representation, lowest first
    segment_s: int = 1

    @property
    def duration_s(self):
        return int(next(iter(self.frames.values()))[-1].time_s) + 1

    def pictures(self, named):
        """The frames of the Representation that is named for each segment."""
        return [
            frame
            for segment, name in enumerate(named)
            for frame in self.frames[name]
            if int(frame.time_s + 0.001) // self.segment_s == segment
        ]


def document(
    periods, attributes=f'type="static" mediaPresentationDuration="PT{SEGMENTS}S"', head="", tail=""
):
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" minBufferTime="PT1S" '
        f'profiles="urn:mpeg:dash:profile:isoff-live:2011" {attributes}>\n{head}{periods}{tail}</MPD>\n'
    )


def video_set(cuts, own=lambda at: "", shared=""):
    """`own` gives what goes inside each Representation, and `shared` what they inherit."""
    representations = []
    for at, cut in enumerate(cuts):
        profile = cut.init[cut.init.index(b"avcC") + 5 :][:3].hex()
        representations.append(
            f'<Representation id="v{at}" bandwidth="{bandwidth_bps(at)}" codecs="avc1.{profile}" '
            f'width="{cut.rung.width}" height="{cut.rung.height}" frameRate="{cut.rung.fps}">'
            f"{own(at)}</Representation>\n"
        )
    return (
        '<AdaptationSet id="1" contentType="video" mimeType="video/mp4" segmentAlignment="true">\n'
        f"{shared}{''.join(representations)}</AdaptationSet>\n"
    )


def _write(folder, cuts, name, mpd, moved_s=lambda at, segment: 0):
    for at, cut in enumerate(cuts):
        (folder / f"v{at}.mp4").write_bytes(cut.init)
        for segment in range(SEGMENTS):
            (folder / name(at, segment)).write_bytes(cut.segment(segment, moved_s(at, segment)))
    (folder / "manifest.mpd").write_text(mpd)


def _template(more="", inside="", media="$RepresentationID$-$Number$.m4s"):
    names = f'initialization="$RepresentationID$.mp4" media="{media}"'
    return f"<SegmentTemplate {names} {more}>{inside}</SegmentTemplate>"


def _numbered(ladder, studio, folder, **cutting):
    cuts = studio.cut(ladder, **cutting)
    shared = _template('duration="1"')
    mpd = document(f"<Period>{video_set(cuts, shared=shared)}</Period>")
    _write(folder, cuts, lambda at, segment: f"v{at}-{segment + 1}.m4s", mpd)


def _tagged(ladder, studio, folder):
    """Width tags, $$ and $Bandwidth$, with the template's attributes spread over three levels."""
    cuts = studio.cut(ladder)
    shared = _template(media="$Bandwidth%08d$$$-$Number%04d$.m4s")
    video = video_set(cuts, lambda at: f'<SegmentTemplate startNumber="{10 * at + 1}"/>', shared)
    mpd = document(f'<Period><SegmentTemplate timescale="10" duration="10"/>{video}</Period>')
    _write(folder, cuts, lambda at, segment: f"{bandwidth_bps(at):08}$-{10 * at + 1 + segment:04}.m4s", mpd)


def _timed(ladder, studio, folder, offsets_s=(0,) * 4, repeats=SEGMENTS - 1, timescales=TIMESCALES):
    cuts = studio.cut(ladder, timescales, TRACK_IDS)

    def own(at):
        ticks, start = timescales[at], offsets_s[at] * timescales[at]
        timeline = f'<SegmentTimeline><S t="{start}" d="{ticks}" r="{repeats}"/></SegmentTimeline>'
        more = f'timescale="{ticks}" presentationTimeOffset="{start}"'
        return _template(more, timeline, "$RepresentationID$-$Time$.m4s")

    _write(
        folder,
        cuts,
        lambda at, segment: f"v{at}-{(offsets_s[at] + segment) * timescales[at]}.m4s",
        document(f"<Period>{video_set(cuts, own)}</Period>"),
        lambda at, segment: offsets_s[at],
    )


def _gap(ladder, studio, folder):
    """The seventh second is missing."""
    cuts = studio.cut(ladder)
    timeline = '<SegmentTimeline><S t="0" d="1" r="5"/><S t="7" d="1" r="5"/></SegmentTimeline>'
    shared = _template('timescale="1"', timeline, "$RepresentationID$-$Time$.m4s")
    mpd = document(f"<Period>{video_set(cuts, shared=shared)}</Period>")
    _write(folder, cuts, lambda at, segment: f"v{at}-{segment}.m4s", mpd)


def _periods(ladder, studio, folder):
    """The middle period starts its media times afresh, as an advertisement does."""
    cuts, periods = studio.cut(ladder), ""
    for first, count, offset in ((0, 5, 0), (5, 4, 0), (9, 4, 9)):
        shared = _template(f'duration="1" startNumber="{first + 1}" presentationTimeOffset="{offset}"')
        periods += (
            f'<Period id="from-{first}" duration="PT{count}S">{video_set(cuts, shared=shared)}</Period>'
        )
    _write(
        folder,
        cuts,
        lambda at, segment: f"v{at}-{segment + 1}.m4s",
        document(periods),
        lambda at, segment: -5 if 5 <= segment < 9 else 0,
    )


def _by_ffmpeg(ladder, studio, folder, options="", sounds=1):
    paths = [*studio.encoded(ladder), *[studio.sound(SEGMENTS)] * sounds]
    inputs = " ".join(f"-i {shlex.quote(str(path))}" for path in paths)
    maps = " ".join(f"-map {at} -b:{at} {bandwidth_bps(at % 4)}" for at in range(len(paths)))
    sets = "id=0,streams=v id=1,streams=a" if sounds else "id=0,streams=v"
    ffmpeg(
        f"{inputs} {maps} -c copy -f dash -seg_duration 1 -adaptation_sets '{sets}' {options} manifest.mpd",
        folder,
    )


def _by_packager(ladder, studio, folder, options="", template="", suffix="mp4", more=()):
    def descriptor(path, kind, name, rest):
        files = f"output={name}.{suffix}"
        if template:
            files = f"init_segment={name}.{suffix},segment_template={name}-${template}$.m4s"
        return shlex.quote(f"in={path},stream={kind},{files},{rest}")

    paths = enumerate(studio.encoded(ladder))
    streams = [descriptor(path, "video", f"v{at}", f"bandwidth={bandwidth_bps(at)}") for at, path in paths]
    if suffix == "mp4":
        streams.append(
            descriptor(studio.sound(LADDERS[ladder][0].duration_s), "audio", "sound", "bandwidth=16000")
        )
    static = "--generate_static_live_mpd" if template else ""
    packager(f"{' '.join(streams)} {shlex.join(more)} {static} {options}", folder)


def _extras(ladder, studio, folder):
    """With subtitles, a trick-mode set and thumbnails."""
    (folder / "in.vtt").write_text("WEBVTT\n\n00:00.000 --> 00:13.000\nGrüße\n")
    top = studio.encoded(ladder)[-1]
    more = [
        "in=in.vtt,stream=text,language=de,init_segment=text.mp4,segment_template=text-$Number$.m4s",
        f"in={top},stream=video,trick_play_factor=1,init_segment=trick.mp4,segment_template=trick-$Number$.m4s",
    ]
    _by_packager(ladder, studio, folder, template="Number", more=more)
    ffmpeg(f"-i {shlex.quote(str(top))} -vf fps=1,scale=32:18,tile=13x1 -frames:v 1 tiles-1.jpg", folder)
    thumbnails = (
        '<AdaptationSet id="9" contentType="image" mimeType="image/jpeg">'
        '<SegmentTemplate media="tiles-$Number$.jpg" duration="13"/>'
        '<Representation id="tiles" bandwidth="1000" width="416" height="18"><EssentialProperty '
        'schemeIdUri="http://dashif.org/guidelines/thumbnail_tile" value="13x1"/>'
        "</Representation></AdaptationSet>"
    )
    mpd = folder / "manifest.mpd"
    mpd.write_text(mpd.read_text().replace("</Period>", f"{thumbnails}</Period>"))


_NUMBER, _LIST = "-use_timeline 0", "-use_template 0 -use_timeline 0"
_ENCRYPT = f"--enable_raw_key_encryption --keys key_id={KEY_ID}:key={KEY} --clear_lead 0"
RECIPES = {
    "number": ("h264", partial(_by_ffmpeg, options=_NUMBER)),
    "tall": ("tall", partial(_by_ffmpeg, options=_NUMBER, sounds=2)),
    "timeline": ("h264", _by_ffmpeg),
    "list": ("h264", partial(_by_ffmpeg, options=_LIST)),
    "ranges": ("h264", partial(_by_ffmpeg, options=f"{_LIST} -single_file 1")),
    "flat-top": ("flat-top", partial(_by_ffmpeg, options=_NUMBER)),
    "moofs": ("h264", partial(_by_ffmpeg, options=f"{_NUMBER} -streaming 1 -frag_type every_frame")),
    "idrs": ("idrs", partial(_by_ffmpeg, options=_NUMBER)),
    "in-band": ("in-band", partial(_by_ffmpeg, options=_NUMBER)),
    "hevc": ("hevc", partial(_by_ffmpeg, options=_NUMBER)),
    "vp9": ("vp9", partial(_by_ffmpeg, options=f"{_NUMBER} -dash_segment_type mp4")),
    "av1": ("av1", partial(_by_ffmpeg, options=f"{_NUMBER} -dash_segment_type mp4")),
    "open-h264": ("open-h264", partial(_by_ffmpeg, options=_NUMBER, sounds=0)),
    "open-hevc": ("open-hevc", partial(_by_ffmpeg, options=_NUMBER, sounds=0)),
    "depths": ("depths", partial(_by_ffmpeg, options=_NUMBER, sounds=0)),
    "anamorphic": ("anamorphic", partial(_by_ffmpeg, options=_NUMBER, sounds=0)),
    "tags": ("h264", _tagged),
    "clocks": ("rates", _timed),
    "negative-r": ("h264", partial(_timed, repeats=-1)),
    "offsets": ("h264", partial(_timed, offsets_s=(30, 0, 7, 20))),
    "far": ("h264", partial(_timed, offsets_s=(FAR_S,) * 4, timescales=(600, 90000, 10**7, 10**7))),
    "gap": ("h264", _gap),
    "signed-offsets": ("h264", partial(_numbered, flags=("", "+negative_cts_offsets", "", ""), chunk_s=0.25)),
    "periods": ("h264", _periods),
    "sidx": ("h264", _by_packager),
    "sidx-flat-top": ("flat-top", _by_packager),
    "packager-time": ("h264", partial(_by_packager, template="Time")),
    "extras": ("h264", _extras),
    "clearkey": ("h264", partial(_by_packager, options=_ENCRYPT, template="Number")),
    "long": ("filled", partial(_by_packager, options="--segment_duration 2", template="Number")),
    "long-clearkey": ("filled", partial(_by_packager, options=f"--segment_duration 2 {_ENCRYPT}")),
    "webm": ("vp9", partial(_by_packager, suffix="webm")),
}


def make_stream(studio, name):
    if name == "gpac":
        return _gpac(studio)
    ladder, recipe = RECIPES[name]
    mpd = studio.once(name, partial(recipe, ladder, studio)) / "manifest.mpd"
    playable = (
        "//*[local-name()='Representation'][starts-with(@codecs, 'mp4a') = false][not(@maxPlayoutRate)]"
    )
    ids = {one.get("height"): one.get("id") for one in etree.parse(mpd).xpath(playable)}
    frames = zip(LADDERS[ladder], studio.frames(ladder), strict=True)
    return Stream(mpd, {ids[str(rung.height)]: its_frames for rung, its_frames in frames})


def _gpac(studio):
    source, names = (
        needs.data("media", "gpac-testpic-low-delay"),
        ("360", "720", "1080", "LD_360", "LD_720", "LD_1080"),
    )

    def make(folder):
        for name in names:
            files = [source / name / "init.mp4", *sorted((source / name).glob("*.m4s"))]
            (folder / "whole.mp4").write_bytes(b"".join(file.read_bytes() for file in files))
            ffmpeg(f"-threads 1 -i whole.mp4 -vf setpts=PTS-STARTPTS {FRAMEMD5} {name}.md5", folder)

    folder = studio.once("gpac", make)
    frames = {name: read_framemd5((folder / f"{name}.md5").read_text()) for name in names}
    return Stream(source / "Manifest.mpd", frames, segment_s=2)
