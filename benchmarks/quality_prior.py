"""Fits the prior on half of the public titles, and checks it on the other half and on another ladder.

python -m benchmarks.quality_prior
"""

import sys
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from steadycast.quality.curves.prior import PriorShape, prior_quality
from steadycast.replay import read_titles
from tests.needs import DATA

# The tables have one ladder, where bitrate and picture size rise together, so `coding_power` is not fitted.
FITTED = ("coding", "scaling", "scaling_power")
ENVIVIO_PICTURES = (
    (320, 180),
    (640, 360),
    (768, 432),
    (1024, 576),
    (1280, 720),
    (1920, 1080),
)  # from its MPD


def scores(titles):
    return np.array([curve.quality for title in titles for curve in title.segments])


def fit(titles):
    def shape(values):
        return PriorShape(**dict(zip(FITTED, map(float, values), strict=True)))

    mean = scores(titles).mean(axis=0)
    best = least_squares(lambda values: prior_quality(titles[0].rungs, shape(values)) - mean, [0.1, 0.1, 2])
    return shape(best.x)


def check(name, truth, guess):
    of_mean, of_segments = np.abs(truth.mean(axis=0) - guess).mean(), np.abs(truth - guess).mean()
    print(f"{name:52}{of_mean:12.1f}{of_segments:12.1f}")


def main():
    if not (DATA / "videos").exists():
        sys.exit("this benchmark needs the public quality tables")
    titles = [title for title in read_titles(DATA / "videos") if len(title.rungs) == 9]
    tuning, held_out = titles[::2], titles[1::2]
    print(f"Fitted on {len(tuning)} titles: {fit(tuning)}\nIn use: {PriorShape()}\n")
    print(f"{'Mean absolute error, in VMAF':52}{'mean curve':>12}{'segments':>12}")
    check(f"{len(held_out)} held-out titles", scores(held_out), prior_quality(titles[0].rungs))
    check(
        "  against the fitted titles' mean curve, as a floor", scores(held_out), scores(tuning).mean(axis=0)
    )
    (envivio,) = read_titles(DATA / "videos" / "envivio")
    rungs = [
        replace(rung, width=w, height=h) for rung, (w, h) in zip(envivio.rungs, ENVIVIO_PICTURES, strict=True)
    ]
    check("Envivio, another ladder", scores([envivio]), prior_quality(rungs))


if __name__ == "__main__":
    main()
