import asyncio
import csv
import io
import re
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from steadycast.cli.main import main
from steadycast.quality.background.catalog import Catalog
from steadycast.quality.background.measure_settings import MeasureSettings
from steadycast.quality.curves.curve import Source
from steadycast.quality.curves.table import read_table, table_path
from steadycast.replay.title_reader import read_titles
from steadycast.testbed.origin import serve_origin
from tests.quality.ladders import ffmpeg, real_media, real_title, script, true_quality
from tests.server.hls_titles import playlists_for


@pytest.fixture
def mpd(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return shutil.copytree(real_title(), tmp_path / "it's a $title, 100%") / "manifest.mpd"


@pytest.fixture
def profile(monkeypatch, capsys):
    def run(*arguments, status=0):
        monkeypatch.setattr("steadycast.quality.measure.ffmpeg.find_ffmpeg", lambda *_, **__: ffmpeg())
        monkeypatch.setattr(sys, "argv", ["steadycast", "profile", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        out, err = capsys.readouterr()
        assert (end.value.code or 0) == status, err
        return out, err

    return run


def rows(out):
    assert out.startswith("representation,segment,bytes,quality\n")
    return {
        (name, int(at)): (size, score) for name, at, size, score in list(csv.reader(io.StringIO(out)))[1:]
    }


def errors(out):
    return [abs(float(score) - true_quality(at, int(name))) for (name, at), (_, score) in rows(out).items()]


def test_it_prints_csv_and_writes_a_table_that_replay_reads_and_a_second_run_reuses(profile, mpd, tmp_path):
    out, _ = profile(mpd, "--csv")
    assert len(rows(out)) == 12 and np.mean(errors(out)) < 4
    assert rows(out)["2", 3][0] == str((mpd.parent / "seg-2-4.m4s").stat().st_size)
    (title,) = read_titles(table_path(mpd))
    assert title.segments[3].quality[2] == float(rows(out)["2", 3][1])
    summary, err = profile(mpd, "--plot", tmp_path / "plot.svg")
    assert "4 segments are kept" in err and "used 0.0 s" in err and "320x180" in summary
    assert "it's a $title, 100%" in (tmp_path / "plot.svg").read_text()


def test_exact_scores_against_the_source_are_true_vmaf_and_the_earlier_table_is_kept(profile, mpd):
    table_path(mpd).write_text("not a table")
    out, err = profile(mpd, "--csv", "--exact", "--reference", mpd.parent / "source.mkv")
    assert max(errors(out)) < 0.3  # a segment's first and last frames lack a neighbour for the motion feature
    assert "it is not JSON" in err
    assert mpd.with_name("manifest.quality.json.1.bak").read_text() == "not a table"


def test_a_killed_run_resumes_and_changed_content_does_not(profile, mpd, tmp_path):
    count = tmp_path / "count"
    hang_on_the_third = f'echo >> "{count}"; [ $(wc -l < "{count}") -gt 2 ] && exec sleep 600'
    body = f'case "$*" in *libvmaf*) {hang_on_the_third};; esac'
    slow = script(tmp_path / "ffmpeg", f'{body}\nexec "{ffmpeg().path}" "$@"')
    command = [sys.executable, "-m", "steadycast", "profile", mpd, "-j", "1", "--ffmpeg", slow]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not (count.exists() and count.stat().st_size == 3):
            time.sleep(0.02)
        process.send_signal(signal.SIGTERM)
        assert "Interrupted" in process.communicate(timeout=60)[1] and process.returncode == 130
    out, err = profile(mpd, "--csv")
    assert "2 segments are kept" in err and all(score for _, score in rows(out).values())
    shutil.copy(mpd.parent / "seg-1-2.m4s", mpd.parent / "seg-0-2.m4s")
    shutil.copy(mpd.parent / "init-1.mp4", mpd.parent / "init-0.mp4")
    assert "the content has changed: segment 1 of Representation '0'" in profile(mpd, status=2)[1]


async def test_a_url_is_profiled_into_the_store_where_the_proxy_finds_it(profile, mpd):
    async with serve_origin(mpd.parent) as origin:
        out, _ = await asyncio.to_thread(profile, origin.url + "/manifest.mpd?token=1", "--csv")
        _, err = await asyncio.to_thread(profile, origin.url + "/other.mpd?token=1", status=2)
    assert "other.mpd: the origin answers 404" in err and "token" not in err
    curves = await Catalog(MeasureSettings()).open(real_media(mpd_url=origin.url + "/manifest.mpd"))
    assert (curves.curve(3).source, curves.curve(3).quality[0]) == (Source.TABLE, float(rows(out)["0", 3][1]))


@pytest.mark.parametrize("addressing", ["SegmentList", "SegmentBase"])
def test_byte_ranges_periods_and_awkward_ids_are_read(profile, mpd, addressing):
    def representation(rung, name):
        path = mpd.parent / f"indexed-{rung}.mp4"
        flags = ["-movflags", "dash+global_sidx+frag_keyframe+skip_trailer", "-t", "1.9", "-c", "copy", "-y"]
        subprocess.run(
            [ffmpeg().path, "-v", "error", "-i", mpd.parent / f"whole-{rung}.mp4", *flags, path], check=True
        )
        data = path.read_bytes()
        index, cuts = (
            data.index(b"sidx") - 4,
            [at.start() - 4 for at in re.finditer(b"moof", data)] + [len(data)],
        )
        inside = f'<SegmentBase indexRange="{index}-{cuts[0] - 1}"/>'
        if addressing == "SegmentList":
            urls = "".join(f'<SegmentURL mediaRange="{cuts[at]}-{cuts[at + 1] - 1}"/>' for at in (0, 1))
            inside = f'<SegmentList duration="1"><Initialization range="0-{index - 1}"/>{urls}</SegmentList>'
        inside = f"<BaseURL>{path.name}</BaseURL>{inside}"
        return f'<Representation id="{name}" bandwidth="{rung + 1}00000">{inside}</Representation>'

    both = representation(0, "=1+1") + representation(2, "[bold]a,b")
    video = f'<AdaptationSet mimeType="video/mp4">{both}</AdaptationSet>'
    period = f'<Period duration="PT2S">{video}</Period>'
    mpd.write_text(f'<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static">{period}{period}</MPD>')
    found = rows(profile(mpd, "--csv")[0])
    assert set(found) == {(name, at) for name in ("'=1+1", "[bold]a,b") for at in range(4)}
    assert float(found["'=1+1", 3][1]) == pytest.approx(true_quality(1, 0), abs=5)
    assert "[bold]a,b" in profile(mpd, "--period", "1")[0]
    assert len(read_table(table_path(mpd)).ladders) == 2


def test_libvmafs_json_and_csv_logs_are_imported(profile, mpd):
    for rung, kind in ((0, "json"), (2, "csv")):
        graph = "[0]setpts=N/24/TB,scale=320:180[a];[1]settb=1/24,setpts=N[b];"
        graph += f"[a][b]libvmaf=log_fmt={kind}:log_path=log.{kind}"
        inputs = ["-i", f"whole-{rung}.mp4", "-i", "source.mkv"]
        subprocess.run(
            [ffmpeg().path, "-v", "error", *inputs, "-lavfi", graph, "-f", "null", "-"],
            cwd=mpd.parent,
            check=True,
        )
        out, _ = profile(mpd, "--csv", "--import-log", f"{rung}={mpd.parent}/log.{kind}")
    for at in range(4):
        assert rows(out)["1", at] == ("", "")
        assert [float(rows(out)[name, at][1]) for name in "02"] == pytest.approx(
            [true_quality(at, 0), true_quality(at, 2)], abs=0.02
        )
    assert (
        "no video Representation '9', only '0', '1', '2'" in profile(mpd, "--import-log", "9=x", status=2)[1]
    )


def test_a_missing_segment_leaves_a_gap_and_a_last_one_that_never_existed_is_left_out(profile, mpd):
    for name in ("seg-1-2.m4s", "seg-0-4.m4s", "seg-1-4.m4s", "seg-2-4.m4s"):
        (mpd.parent / name).unlink()
    out, err = profile(mpd, "--csv", status=2)
    assert [bool(score) for (name, _), (_, score) in rows(out).items() if name == "0"] == [True, False, True]
    assert "seg-1-2.m4s: no such file" in err


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('type="static"', 'type="dynamic"', "it is live"),
        ("<Representation", '<ContentProtection schemeIdUri="x"/><Representation', "it is encrypted"),
        ("video", "audio", "no video adaptation set"),
        ("<MPD", "<", "manifest.mpd: "),
    ],
)
def test_an_mpd_that_cannot_be_measured_gets_its_cause_and_no_table(profile, mpd, old, new, cause):
    mpd.write_text(mpd.read_text().replace(old, new))
    out, err = profile(mpd, status=2)
    assert cause in err and out == "" and not table_path(mpd).exists()


async def test_an_mpd_from_an_origin_cannot_name_local_files(profile, mpd):
    mpd.write_text(mpd.read_text().replace("<Period", f"<BaseURL>{real_title().as_uri()}/</BaseURL><Period"))
    async with serve_origin(mpd.parent) as origin:
        _, err = await asyncio.to_thread(profile, origin.url + "/manifest.mpd", status=2)
    assert "only http and https addresses are followed" in err


def test_bad_options_are_refused_before_any_work(profile, mpd, tmp_path):
    notes = tmp_path / "notes.txt"
    notes.write_text("not video")
    for arguments, cause in [
        ((tmp_path / "none.mpd",), "no such file"),
        ((mpd, "--reference", tmp_path / "none"), "is not a file"),
        ((mpd, "--reference", notes), "notes.txt: ffmpeg cannot decode it"),
        ((mpd, "--plot", "plot.xyz"), "must end in .png"),
        ((mpd, "-o", tmp_path / "none" / "t.json"), "a folder that exists"),
        ((mpd, "-o", mpd), "is an input"),
        ((mpd, "--period", "9"), "no period '9'"),
        ((mpd, "--import-log", "log.json"), "must be ID=FILE"),
    ]:
        assert cause in profile(*arguments, status=2)[1]
    assert not table_path(mpd).exists()


def test_a_playlist_of_the_same_files_gives_the_same_csv(profile, mpd):
    for name, data in playlists_for(mpd.read_text()).items():
        (mpd.parent / name).write_bytes(data)
    by_playlist = rows(profile(mpd.with_name("master.m3u8"), "--csv")[0])
    assert {(name.removesuffix(".m3u8"), at): row for (name, at), row in by_playlist.items()} == rows(
        profile(mpd, "--csv")[0]
    )
    assert read_table(mpd.with_name("master.m3u8.quality.json")).ladders
