"""Sets prices: builds each market's OPTAVR from its viewers' state, and solves many markets in one go."""

from array import array
from dataclasses import dataclass, field
from itertools import chain, islice
from math import exp

import numpy as np

from steadycast.avr.curves import Pieces
from steadycast.avr.demand import Gain, LadderDemand, clearing_prices
from steadycast.avr.utility import Utility
from steadycast.control import tuning
from steadycast.control.choice import FAIR_PIVOT, FAIR_SHIFT, take_aim
from steadycast.control.envelopes import Allowed, Envelopes, stack
from steadycast.control.events import Mode
from steadycast.control.parameters import ControlSettings
from steadycast.control.state import Market, Viewer
from steadycast.quality.curves.curve import Curve

# A large group looks less far ahead: its many viewers already average out hard and easy scenes.
_LOOKAHEAD_ROWS = 1000
# Load that the controller does not choose never takes the whole budget; TCP would not let it.
_LEAST_BUDGET = 0.05
# One viewer's overfull buffer makes up for another's empty one only this far.
_MOST_FILL = 1.2
# A segment chosen on a rate that then collapsed is not the ladder's fault beyond this many shares.
_MOST_OVERSPENT = 6.0
# Rates are known to a few per cent at best.
_TOLERANCE = 2e-3
# Audio and other load is averaged over at least this long, since it comes a segment at a time.
_LOAD_WINDOW_S = 6.0


@dataclass(slots=True)
class Problem:
    """One market's OPTAVR while it is being gathered. A row is one coming segment of one viewer."""

    market: Market
    pending: list[Viewer]
    lookahead: int
    rows: list[tuple[Curve, Allowed]] = field(default_factory=list)
    packed: list[bytes] = field(
        default_factory=list
    )  # the envelopes of rows that have been taken from `rows`
    terms: "array[float]" = field(default_factory=lambda: array("d"))  # six for each viewer: see `add`
    asking: bool = False  # its one viewer is waiting for the answer
    viewers: int = 0
    fixed_share: float = 0.0
    fill_sum: float = 0.0
    target_sum: float = 0.0
    ceiling_sum_s: float = 0.0
    duration_sum_s: float = 0.0

    @classmethod
    def of(cls, market: Market, settings: ControlSettings) -> "Problem":
        viewers = list(market.viewers.values())
        lookahead = 1 if settings.policy == "avr-paper" else tuning.LOOKAHEAD_SEGMENTS
        return cls(market, viewers, max(1, min(lookahead, _LOOKAHEAD_ROWS // max(len(viewers), 1))))

    def add(self, now_s: float, viewer: Viewer, fitted: bool) -> None:
        curves, playback = viewer.curves, viewer.playback
        link = viewer.link_rate()
        peak_bps = viewer.rate.plan_bps = link.expected_bps() if fitted else link.peak_bps
        window_s = now_s - viewer.load_since_s
        if window_s >= _LOAD_WINDOW_S:
            viewer.load_bps = viewer.load_bits / window_s
            viewer.load_bits, viewer.load_since_s = 0.0, now_s
        if curves is None or viewer.id not in self.market.viewers or playback.idle(now_s):
            return
        # However slow its link, a viewer takes no more than TCP's equal share.
        self.fixed_share += min(viewer.load_bps / peak_bps, 1 / len(self.market.viewers))
        if viewer.mode is Mode.OBSERVED:
            return
        if curves.version != viewer.moments.version:
            viewer.moments.rescore(curves)
        take_aim(viewer, fitted)
        first = viewer.segment if viewer.held_s or self.asking else viewer.segment + 1
        rows, allowed, count = self.rows, viewer.allowed, 0
        for segment in range(first, first + self.lookahead):
            curve = curves.curve(segment)
            if curve is None:
                break
            rows.append((curve, allowed))
            count += 1
        if not count:
            return
        others = len(self.market.viewers) - 1
        viewer.hopeless = False
        if fitted and others:
            lowest = rows[-count][0]
            floor_bps = 8 * lowest.size_bytes[allowed[0] if allowed else 0] / lowest.duration_s
            viewer.hopeless = floor_bps > tuning.HOPELESS_SHARE * peak_bps
            most_shares = min(tuning.MOST_FLOOR_SHARES, 1 + (1 - tuning.LEAST_LEFT_SHARE) * others)
            peak_bps = viewer.rate.plan_bps = max(peak_bps, floor_bps * (others + 1) / most_shares)
        # Each row stands for 1/count of the viewer's time, in both its utility and its load.
        priority = viewer.utility.weight / viewer.client.markup / count
        weight, fairness = viewer.aim_weight * priority, viewer.utility.fairness
        self.terms.fromlist([count, 1 / (peak_bps * count), viewer.aim, weight, priority, fairness])
        self.viewers += 1
        buffer_s = playback.credible_s() - playback.playing * (now_s - playback.at_s)
        fill = min(playback.fill(max(buffer_s, 0.0)), _MOST_FILL)
        self.fill_sum += tuning.TARGET_FILL if viewer.hopeless else fill
        self.target_sum += tuning.TARGET_FILL - tuning.NEW_FILL * exp(
            -viewer.score.media_s / tuning.NEW_FILL_S
        )
        self.ceiling_sum_s += playback.ceiling_s
        self.duration_sum_s += playback.duration_s

    def settle_budget(self, settings: ControlSettings) -> float:
        """The share of the link's time to hand out: more than there is while buffers can pay for it."""
        share = 1.0
        if settings.policy != "avr-paper":
            gap = (self.fill_sum - self.target_sum) / self.viewers
            slope = tuning.BUDGET_RISE if gap > 0 else tuning.BUDGET_FALL - tuning.BUDGET_FALL_SQUARED * gap
            share = exp(slope * gap * self.ceiling_sum_s / self.viewers / tuning.ASSUMED_CEILING_S)
        if settings.reserved_share:
            share = min(share, 1.0) * (1 - settings.reserved_share)
        share = max(share - self.fixed_share, _LEAST_BUDGET)
        if settings.policy == "avr-paper":
            return share
        market = self.market
        if market.wanted_share:
            over = min(market.spent / market.wanted_share, _MOST_OVERSPENT * market.chosen) - market.chosen
            debt = (market.debt + tuning.REPAY * over / self.viewers) * tuning.DEBT_KEPT
            market.debt = min(max(debt, -tuning.MOST_REFUND if market.price else 0.0), tuning.MOST_DEBT)
        market.wanted_share, market.spent, market.chosen = share / self.viewers, 0.0, 0
        return share * exp(-market.debt)


def pack_rows(problems: list[Problem], envelopes: Envelopes) -> None:
    """Finds the envelopes of the rows gathered so far, in one batch."""
    found = iter(envelopes.look_up([row for problem in problems for row in problem.rows]))
    for problem in problems:
        problem.packed += islice(found, len(problem.rows))
        problem.rows = []


def set_prices(now_s: float, problems: list[Problem], settings: ControlSettings) -> None:
    """Solves problems that are packed, and that each have at least one viewer."""
    bitrates_bps, qualities = stack(list(chain.from_iterable(problem.packed for problem in problems)))
    terms = np.frombuffer(b"".join(problem.terms for problem in problems)).reshape(-1, 6)
    per_bps, mean, weight, priority, fairness = np.repeat(terms.T[1:], terms[:, 0].astype(np.intp), axis=1)
    if fairness.any():
        scale = (FAIR_PIVOT + FAIR_SHIFT) ** fairness
        utility = Utility(fairness=fairness, shift=FAIR_SHIFT, weight=priority * scale)
        qualities = np.maximum(qualities, 0.0)
    else:
        utility = Utility(weight=priority)
    demand = LadderDemand(
        Gain(utility, mean, weight), Pieces(bitrates_bps, qualities), per_bps, settings.r_min
    )
    prices, feasible = clearing_prices(
        demand,
        np.repeat(np.arange(len(problems)), [len(problem.packed) for problem in problems]),
        np.array([problem.settle_budget(settings) for problem in problems]),
        np.array([problem.market.price for problem in problems]),
        _TOLERANCE,
    )
    for problem, price, fits in zip(problems, prices.tolist(), feasible.tolist(), strict=True):
        market = problem.market
        if price:
            market.spare_s *= tuning.SPARE_KEPT
        elif market.solved_s is not None:
            market.spare_s = min(market.spare_s + now_s - market.solved_s, tuning.MOST_SPARE_S)
        market.price, market.feasible, market.solved_s = price, fits, now_s
        market.fill = problem.fill_sum / problem.viewers
