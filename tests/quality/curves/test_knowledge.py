import random
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from steadycast.quality.curves.curve import Source
from steadycast.quality.curves.knowledge import TitleCurves
from steadycast.quality.curves.observation import Effort
from steadycast.quality.curves.prior import prior_quality
from steadycast.quality.curves.table import Row, TableError
from tests.quality.ladders import RUNGS, SIZES, FakeMedia, flat_ladder, seen

PRIOR = np.array(prior_quality(RUNGS))


def test_with_nothing_known_curves_are_the_prior_and_keep_their_identity():
    title = TitleCurves(FakeMedia())
    curve, version = title.curve(5), title.version
    assert (curve.source, curve.size_bytes) == (Source.PRIOR, SIZES)
    assert curve.quality == pytest.approx(PRIOR)
    title.served(0.0, 5, 1, 0)
    assert title.curve(5) is curve and title.version == version
    assert title.curve(100) is None and title.curve(-1) is None


def test_a_measurement_sets_its_own_curve_and_moves_near_segments_more_than_far_ones():
    title = TitleCurves(FakeMedia())
    version = title.version
    title.observe(50, seen((20, 40, 60, 90)))
    assert title.version > version
    own, near, far = map(title.curve, (50, 51, 90))
    assert (own.quality, own.source, far.source) == ((20, 40, 60, 90), Source.MEASURED, Source.MODEL)
    assert 40 < near.quality[1] < far.quality[1] < PRIOR[1] - 10
    assert title.segments_by_source() == {"prior": 0, "model": 99, "measured": 1, "table": 0}


def test_the_version_grows_whenever_a_curve_changes():
    draw, title = random.Random(1), TitleCurves(FakeMedia(segment_count=30))
    for _ in range(150):
        before, version = [title.curve(at) for at in range(30)], title.version
        if draw.random() < 0.5:
            title.observe(draw.randrange(30), seen(sorted(draw.uniform(0, 100) for _ in RUNGS)))
        else:
            title.served(0.0, draw.randrange(30), 0, draw.choice([SIZES[0]] * 9 + [50_000]))
        assert title.version > version or before == [title.curve(at) for at in range(30)]


def test_a_gradual_update_ends_where_an_immediate_one_does():
    slow, quick = TitleCurves(FakeMedia()), TitleCurves(FakeMedia())
    before = [slow.curve(at) for at in range(100)]
    slow.observe(50, seen(), gradually=True)
    quick.observe(50, seen())
    assert slow.curve(50).quality == seen().quality and slow.curve(10) is before[10]
    version, steps = slow.version, 0
    while slow.refresh(10):
        steps += 1
    assert steps >= 9 and slow.version > version
    assert all(slow.curve(at).quality == quick.curve(at).quality for at in range(100))


def test_a_probe_of_one_rung_moves_the_others_and_gives_way_to_a_better_measurement():
    title = TitleCurves(FakeMedia())
    probe = seen((None, 35, None, 90), (None, SIZES[1], None, SIZES[3]), Effort.PROBE)
    title.observe(3, probe)
    assert title.curve(3).quality[1] == pytest.approx(35, abs=3)
    assert title.curve(3).quality[2] < PRIOR[2] - 15
    title.observe(3, seen())
    title.observe(3, probe)
    assert title.curve(3).quality == seen().quality


def test_a_glance_is_trusted_more_on_the_steps_between_rungs_than_on_their_level():
    def believed(*surprises):
        """The share of each surprise, in one segment of a well-known title, that its curve takes on."""
        title, usual = TitleCurves(FakeMedia()), seen().quality
        title.restore((at, seen()) for at in range(20, 80))
        scores = (usual[0], *(usual[rung] + by for rung, by in enumerate(surprises, 1)), usual[3])
        title.observe(3, seen(scores, effort=Effort.GLANCE))
        return (title.curve(3).quality[1] - usual[1]) / surprises[0]

    assert believed(4, -4) > believed(4, 4) - 0.1 > 0.5


def test_known_sizes_give_the_other_rungs_sizes_and_hint_at_difficulty():
    sizes = {(at, 3): SIZES[3] // 2 for at in range(100)} | {(7, 3): SIZES[3], (9, 3): SIZES[3] // 4}
    title = TitleCurves(FakeMedia(sizes=sizes))
    assert title.curve(0).size_bytes[0] == pytest.approx(SIZES[0] / 2, rel=0.05)
    assert title.curve(7).size_bytes[0] == pytest.approx(SIZES[0], rel=0.05)
    assert title.curve(7).quality[1] < title.curve(0).quality[1] < title.curve(9).quality[1]


def test_the_model_learns_what_sizes_say_in_this_title():
    """Here, against the usual rule, larger segments look better."""
    scale = [0.6, 1.4] * 50
    sizes = {(at, rung): round(size * scale[at]) for at in range(100) for rung, size in enumerate(SIZES)}
    title = TitleCurves(FakeMedia(sizes=sizes))
    for at in range(40):
        title.observe(
            at, seen([q + 30 * (at % 2) for q in (20, 40, 60, 65)], [sizes[at, r] for r in range(4)])
        )
    assert title.curve(81).quality[1] > title.curve(80).quality[1] + 15


def test_a_served_size_replaces_the_estimate():
    title = TitleCurves(FakeMedia())
    title.curve(4)
    title.served(0.0, 4, 2, 123_456)
    assert title.curve(4).size_bytes[2] == 123_456


def test_gaps_in_a_table_are_modelled_and_left_to_be_measured():
    ladder = flat_ladder()
    low = ladder.rows[0]
    title = TitleCurves(FakeMedia())
    title.use_table(
        replace(ladder, rows=(Row(low.rung, low.size_bytes, (None, *low.quality[1:])), *ladder.rows[1:]))
    )
    assert (title.curve(1).source, title.effort(1)) == (Source.TABLE, Effort.EXACT)
    assert (title.curve(0).source, title.effort(0)) == (Source.MODEL, 0)
    assert title.curve(0).quality == pytest.approx((41, 61, 76, 91), abs=1)
    assert title.segments_by_source()[Source.TABLE] == 99


@pytest.mark.parametrize(
    ("media", "cause"),
    [
        (FakeMedia(segment_count=50), "it has 100 segments, and the MPD has 50"),
        (FakeMedia(segment_s=4.0), "segment 0 lasts 2 s in it and 4 s in the MPD"),
        (FakeMedia(sizes={(0, 1): 5000}), "has two sizes, 5000 and 300000 bytes"),
        (FakeMedia(segment_count=None), "live"),
    ],
)
def test_a_table_for_other_segments_is_refused(media, cause):
    title = TitleCurves(media)
    with pytest.raises(TableError, match=cause):
        title.use_table(flat_ladder())
    assert title.curve(50 - 1).source is Source.PRIOR


@pytest.mark.parametrize(
    "learn", [lambda title: title.use_table(flat_ladder()), lambda title: title.observe(3, seen())]
)
def test_another_size_at_the_origin_drops_all_that_was_known(learn):
    causes = []
    title = TitleCurves(FakeMedia(), causes.append)
    learn(title)
    title.served(0.0, 3, 0, SIZES[0] + 24)  # a styp box more
    assert causes == []
    title.served(0.0, 3, 1, SIZES[1] + 9000)
    assert causes == ["segment 3 of Representation 'mid' had 300000 bytes and now has 309000"]
    assert title.curve(50).source is Source.PRIOR and title.effort(3) == 0


def test_a_live_title_holds_bounded_memory(monkeypatch):
    monkeypatch.setattr("steadycast.quality.curves.knowledge._KEPT_SEGMENTS", 64)
    monkeypatch.setattr("steadycast.quality.curves.knowledge._KEPT_CURVES", 64)
    monkeypatch.setattr("steadycast.quality.curves.knowledge._KEPT_REQUESTS", 64)
    title = TitleCurves(FakeMedia(segment_count=None))

    def play(segments):
        for segment in segments:
            title.served(0.0, segment, 0, SIZES[0])
            title.observe(segment, seen())
            title.curve(segment)
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = play(range(10**9, 10**9 + 300)), play(range(10**9 + 300, 10**9 + 1300))
    finally:
        tracemalloc.stop()
    assert late - early < 100_000  # keeping them all takes 700 kB


def test_a_live_title_forgets_what_has_left_its_window_but_not_what_it_taught():
    title, window = TitleCurves(FakeMedia(segment_count=None)), 300
    for segment in range(1000):
        title.served(0.0, segment, 0, SIZES[0])
        title.observe(segment, seen())
        title.window_starts_at(segment - window)
    assert all(title.curve(segment).source is Source.MEASURED for segment in range(1000 - window, 1000))
    assert title.segments_by_source()[Source.MEASURED] < window + 150
    title.window_starts_at(10**6)
    title.observe(10**6, seen())
    assert 64 < title.segments_by_source()[Source.MEASURED] < 150
    assert title.curve(10**6 + 100).source is Source.MODEL
