import base64
import csv
import io
import re

import lxml.etree
import lxml.html
import pytest
from rich.console import Console

from steadycast.replay import Results, Scenario
from steadycast.replay.measures import score_run
from steadycast.replay.records import SegmentRecord, Session
from steadycast.replay.report.page import render_page
from steadycast.replay.report.segments import write_segments
from steadycast.replay.report.terminal import print_results
from steadycast.replay.results import paired_difference

NASTY = "=<script>[red]$\\x$\x1b[2J"


def session(qualities, played_s, stall_s=0.0):
    records = tuple(
        SegmentRecord(k, q // 20, q * 25e3, 1e5, 4, q, 4 * k, 4 * k + 1, 4) for k, q in enumerate(qualities)
    )
    return Session(NASTY, "trace", records, 1.0, played_s, stall_s, int(stall_s > 0))


def test_measures_by_hand():
    scores = score_run([session([40, 80, 80, 40, 0], 16, stall_s=4), session([20, 20], 8)])
    assert scores["quality_mean"] == (60 + 20) / 2
    assert scores["quality_std"] == (20 + 0) / 2
    assert scores["stall_percent"] == (20 + 0) / 2
    assert (scores["qoe"], scores["worst_viewer_qoe"]) == (10, 0)
    assert scores["quality_change"] == pytest.approx(80 / 3 / 2)
    assert scores["fairness"] == pytest.approx(0.8)
    assert scores["paper_objective"] == pytest.approx(30, abs=0.06)
    assert scores["linear_qoe"] == pytest.approx(((5 - 4.3 * 4 - 2) / 3 + 0.5) / 2)


def test_a_viewer_without_a_picture_scores_worst():
    assert score_run([session([], 0)])["qoe"] == -200


def test_the_interval_is_students():
    assert paired_difference([11, 22, 33], [10, 20, 30]) == pytest.approx((2, -0.484, 4.484), abs=1e-3)
    assert paired_difference([3], [1]) == (2, None, None)


@pytest.fixture(scope="module")
def results():
    runs = {"avr": [[session([60, 60 + k], 8)] for k in (0, 2)], NASTY: [[session([20, 40], 6, 2)]] * 2}
    return Results(Scenario(viewers=1, runs=2, duration_s=10), runs)


def test_the_page_is_self_contained_and_names_stay_text(results):
    page = lxml.html.fromstring(render_page(results))
    assert not page.xpath("//script|//link|//*[@href]")
    assert page.xpath("//tr/th[contains(., '<script>')]")
    images = page.xpath("//*/@src")
    assert len(images) == 3
    for image in images:
        svg = lxml.etree.fromstring(base64.b64decode(image.removeprefix("data:image/svg+xml;base64,")))
        assert "<script>[red]$\\x$" in "".join(svg.itertext())


def test_a_narrow_terminal_cuts_no_figure_and_names_stay_text(results):
    console = Console(file=io.StringIO(), width=44, force_terminal=True, color_system=None)
    print_results(results, console)
    text = console.file.getvalue()
    assert "[red]" in text and "\x1b" not in text and "…" not in text
    assert re.search(r"QoE +60\.0", text) and re.search(r"VMAF +\+33\.8 ±6\.4", text)


def test_the_csv_has_every_segment_and_no_formula(results):
    file = io.StringIO()
    write_segments(results, file)
    rows = list(csv.DictReader(io.StringIO(file.getvalue())))
    assert len(rows) == 8
    assert (rows[-1]["quality"], rows[-1]["played_s"]) == ("40", "2")
    assert rows[-1]["policy"].startswith("'=") and rows[0]["title"].startswith("'=")
