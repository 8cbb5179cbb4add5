import random
from dataclasses import replace

import numpy as np
import pytest

from steadycast.quality.background.measure_settings import MeasureSettings
from steadycast.quality.background.simulated import SimulatedCatalog
from steadycast.quality.curves.curve import Curve, Source
from tests.quality.ladders import RUNGS, SIZES


def title(seed):
    draw = random.Random(seed)
    levels = [draw.uniform(15, 70) for _ in range(60)]
    return [Curve(4.0, SIZES, (level, level + 10, level + 20, 95.0), Source.TABLE) for level in levels]


def watch(knowledge, viewers=2, **settings):
    """The catalog, and what each viewer's curves said against the truth at the moment of each request."""
    catalog = SimulatedCatalog(knowledge, 1, MeasureSettings(**settings))
    titles = [title(seed) for seed in range(viewers)]
    views = [catalog.view(RUNGS, segments, first=50) for segments in titles]
    errors, sources = [], []
    for segment in range(50):
        catalog.advance(4.0 * segment)
        for view, segments in zip(views, titles, strict=True):
            errors.append(abs(view.curve(segment).quality[1] - segments[(50 + segment) % 60].quality[1]))
            sources.append(view.curve(segment).source)
            view.served(4.0 * segment, segment, 1)
    return catalog, np.mean(errors), sources


def test_measured_starts_cold_and_ends_between_the_prior_and_the_truth():
    _, exact, _ = watch("exact")
    idle, prior, prior_sources = watch("prior")
    _, measured, sources = watch("measured")
    assert exact == 0 and 0.5 < measured < prior / 5
    assert idle.cpu_s == 0 and set(prior_sources) == {Source.PRIOR}
    assert sources[:2] == [Source.PRIOR] * 2 and set(sources[10:]) == {Source.MEASURED}
    assert watch("measured")[1] == measured


def test_errors_are_largest_mid_scale_and_mostly_shared_by_a_segments_rungs():
    segments = [Curve(4.0, SIZES, (45.0, 55.0, 96.0, 99.0), Source.TABLE)] * 200
    catalog = SimulatedCatalog("measured")
    view, found = catalog.view(RUNGS, segments), []
    for segment in range(200):
        view.served(4.0 * segment, segment, 1)
        catalog.advance(4.0 * segment)
        found.append(view.curve(segment).quality)
    low, middle, high, _ = np.transpose(found[40:])
    assert low.std() == pytest.approx(2, rel=0.2) and high.std() < low.std() / 2
    assert np.corrcoef(low, middle)[0, 1] == pytest.approx(0.7, abs=0.12)


def test_an_index_tells_the_sizes_before_a_segment_is_served():
    segments = [
        replace(one, size_bytes=tuple(size * (1 + at % 2) for size in SIZES))
        for at, one in enumerate(title(0))
    ]
    view = SimulatedCatalog("indexed").view(RUNGS, segments)
    assert view.curve(1).size_bytes == segments[1].size_bytes
    assert view.curve(1).quality[1] < view.curve(2).quality[1] - 5


def test_a_small_budget_is_kept_and_leaves_segments_to_the_model():
    catalog, _, sources = watch("measured", cpu_cores=0.1)
    assert catalog.cpu_s == pytest.approx(0.1 * 200, rel=0.15)
    assert sources.count(Source.MODEL) > len(sources) / 3


def test_viewers_of_one_title_share_what_is_measured():
    catalog, segments = SimulatedCatalog("measured"), title(0)
    first, second = catalog.view(RUNGS, segments, 10), catalog.view(RUNGS, segments, 12, count=3)
    first.served(0.0, 0, 0)
    catalog.advance(20.0)
    assert second.curve(0) is first.curve(2) and second.curve(0).source is Source.MEASURED
    assert second.curve(3) is None
