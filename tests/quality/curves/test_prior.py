from dataclasses import replace

import numpy as np

from steadycast.quality.curves.curve import Rung
from steadycast.quality.curves.prior import prior_quality
from steadycast.replay.title_reader import read_titles
from tests import needs
from tests.quality.ladders import RUNGS


def test_quality_grows_with_bitrate_picture_size_and_a_newer_codec():
    plain = prior_quality(RUNGS)
    assert list(plain) == sorted(plain) and plain[0] > 20 and plain[-1] < 100
    assert prior_quality([replace(RUNGS[0], bitrate_bps=800e3), RUNGS[-1]])[0] > plain[0]
    assert prior_quality([replace(RUNGS[0], codec="av01.0.04M.08"), RUNGS[-1]])[0] > plain[0]
    assert prior_quality(RUNGS[:1])[0] > plain[0] + 10  # it need not be scaled up


def test_rungs_without_a_picture_size_still_get_a_rising_curve():
    quality = prior_quality([Rung(rung.id, rung.bitrate_bps) for rung in RUNGS])
    assert np.diff(quality).min() > 3


def test_the_prior_is_near_the_mean_of_public_titles_that_it_was_not_fitted_on():
    titles = [title for title in read_titles(needs.data("videos"))[1::2] if len(title.rungs) == 9]
    mean = np.mean([curve.quality for title in titles for curve in title.segments], axis=0)
    assert np.abs(mean - prior_quality(titles[0].rungs)).mean() < 5
