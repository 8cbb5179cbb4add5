"""OPTAVR against cvxpy with Clarabel, on the same problems of 1,000 viewers with nine rungs each.

Times are CPU time, so that other work on the machine disturbs them less.
"""

import sys
import time
from statistics import median

import cvxpy as cp
import numpy as np

from steadycast.avr import PiecewiseLinear, TimeShare, Utility, optavr
from tests.avr.problems import ladders

VIEWERS = 1000
PROBLEMS, TURNS = 7, 5
LEAST_SPEEDUP = 200
MOST_ERROR = 1e-6


def timed(function, *arguments, repeats):
    seconds = []
    for _ in range(repeats):
        start = time.process_time()
        result = function(*arguments)
        seconds.append(time.process_time() - start)
    return median(seconds), result


def with_cvxpy(m, weight, link):
    """The same envelopes, as the usual epigraph: a viewer's share lies above each of its pieces."""
    qualities, shares = link.curves.qualities, link.curves.rates / link.peak[:, None] * VIEWERS
    viewer, piece = np.nonzero(np.diff(qualities) > 0)
    slope = np.diff(shares)[viewer, piece] / np.diff(qualities)[viewer, piece]
    r, share = cp.Variable(VIEWERS), cp.Variable(VIEWERS)
    problem = cp.Problem(
        cp.Maximize(cp.sum(r) - weight @ cp.square(r - m)),
        [
            share[viewer] >= shares[viewer, piece] + cp.multiply(slope, r[viewer] - qualities[viewer, piece]),
            cp.sum(share) <= VIEWERS,
            r >= qualities[:, 0],
            r <= qualities[:, -1],
        ],
    )
    problem.solve(solver=cp.CLARABEL)
    return problem


def main():
    utility, rows = Utility(), []
    for seed in range(PROBLEMS):
        rng = np.random.default_rng(seed)
        envelope_s, curves = timed(PiecewiseLinear, *ladders(rng, VIEWERS), repeats=5)
        link = TimeShare(VIEWERS * rng.uniform(0.7, 3, VIEWERS), curves)
        m, v = rng.uniform(50, 90, VIEWERS), rng.uniform(10, 200, VIEWERS)
        weight = utility.penalty_slope(v)
        turns = []  # turn about, since the machine's speed drifts
        for _ in range(TURNS):
            their_s, theirs = timed(with_cvxpy, m, weight, link, repeats=1)
            our_s, ours = timed(optavr, m, v, link, utility, repeats=101)
            turns.append((our_s, their_s))
        our_s, their_s = np.median(turns, axis=0)
        value = np.sum(ours.reward - weight * (ours.reward - m) ** 2)
        assert ours.price > 0 and link(ours.reward) < 1e-9
        error = abs(value / theirs.value - 1)
        rows.append((our_s, their_s, envelope_s, their_s / our_s, error))
    our_s, their_s, envelope_s, speedup, _ = np.median(rows, axis=0)
    error = max(row[-1] for row in rows)
    print(f"optavr                  {our_s * 1e3:8.3f} ms")
    print(f"cvxpy with Clarabel     {their_s * 1e3:8.3f} ms")
    print(f"envelopes, for either   {envelope_s * 1e3:8.3f} ms")
    print(f"speed-up                {speedup:8.0f}    (target: at least {LEAST_SPEEDUP})")
    print(f"objectives differ by    {error:8.1e}    (target: at most {MOST_ERROR:.0e})")
    return speedup >= LEAST_SPEEDUP and error <= MOST_ERROR


if __name__ == "__main__":
    sys.exit(0 if main() else "A target was missed.")
