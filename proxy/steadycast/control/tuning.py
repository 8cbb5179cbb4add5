"""The constants that fit AVR to real players.

Those without a reason of their own were found together, by a search for the best QoE in replays, with extra
weight on stalls. docs/explanation/results.md says which data was used for that, and which for the
published figures.
"""

# Rates. The rate of the next second follows the last one's; that of the next minute returns to its mean.
FAST_MEMORY_S = 1.2
SLOW_MEMORY_S = 10.0
LONG_MEMORY_S = 300.0
# Plans use the long estimate, but within these multiples of the slow one, to follow a lasting change.
PLAN_LONG_LEAST = 0.25
PLAN_LONG_MOST = 1.6
# A segment's link time is costed between the planned rate (0) and the fast one (1).
COST_FAST_POWER = 0.5

# Buffers. A player is assumed to fill to this level until it shows otherwise.
ASSUMED_CEILING_S = 26.0
# Buffer beyond this is not worth saving for.
USEFUL_CEILING_S = 40.0
# Added to buffer and ceiling before dividing, so that a tiny ceiling does not turn jitter into panic.
FILL_PAD_S = 1.5

# The budget is all of the link at this mean fill. Its logarithm rises above that, and falls ever faster
# below, in proportion to the ceiling: a larger buffer can lend more.
TARGET_FILL = 0.72
BUDGET_RISE = 0.5
BUDGET_FALL = 0.38
BUDGET_FALL_SQUARED = 0.8
# The plan mixes rungs, but a viewer gets one, and on a coarse ladder the rounding can lean one way for long.
# The budget's logarithm repays this share of each segment's overspending, within bounds, and forgets slowly.
REPAY = 0.12
DEBT_KEPT = 0.985
MOST_DEBT = 0.5
MOST_REFUND = 0.05
LOOKAHEAD_SEGMENTS = 10
# A viewer on a hopeless link could need more than all of its time. Its lowest rung counts for at most this
# many equal shares, and never so much that the others are left less than the second figure of theirs.
MOST_FLOOR_SHARES = 2.0
LEAST_LEFT_SHARE = 0.8
# If it needs more than this share of the link, the others neither wait for it nor save up for its buffer.
HOPELESS_SHARE = 0.7
# A viewer's own price is multiplied by exp(gain × how much emptier it is than its group).
OWN_FILL_GAIN = 1.2
# Being fuller earns no more than this, which also bounds what a false report can buy.
MOST_FILL_CREDIT = 0.1

# m and v forget what was played longer ago than this.
MEMORY_S = 200.0
# v is taken to be larger by this over the seconds played: a newcomer's m says little of what it will get.
NEW_VARIANCE_S = 14000.0
# And by this, since no ladder has a rung at exactly m.
LADDER_VARIANCE = 4.0
# While the link has time to spare, the deviation is taken to grow by this many points a second. Otherwise a
# viewer who had been steady on a low rung would never find the next one close enough to m.
SPARE_POINTS_PER_S = 1.0
MOST_SPARE_S = 120.0
SPARE_KEPT = 0.7  # at each solve that finds the link full

# The risk of a stall costs RISK × (download time / (buffer + pad))² points.
RISK = 70.0
RISK_PAD_SEGMENTS = 0.35
# Whatever it is worth, a download must be expected to take no more than this share of the buffer.
MOST_BUFFER_SHARE = 0.8
# The first segment should take no longer than this, nor this share of its own length. Longer would buy QoE,
# which ignores start-up time.
START_S = 2.5
START_SHARE = 0.6

# Pacing. A request waits while its buffer leads those of the n viewers now downloading by more than
# margin + few / n. So that the link never idles, it asks again after each step.
HOLD_MARGIN_S = -0.4
HOLD_FEW_S = 7.0
HOLD_STEP_S = 0.5
# A viewer whose link is e times its usual rate goes first as if its buffer were this much lower.
HOLD_CHANCE_S = 5.0
# A hold leaves this much buffer and this share of the ceiling, whatever the others need or claim.
HOLD_FLOOR_S = 4.0
HOLD_FLOOR_FILL = 0.12
