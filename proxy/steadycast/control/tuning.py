"""The constants that fit AVR to real players.

Those without a reason of their own were found together, by a search for the best QoE in replays, with extra
weight on stalls. docs/explanation/results.md says which data was used for that, and which for the
published figures.
"""

# Rates. The rate of the next second follows the last one's; that of the next minute returns to its mean.
FAST_MEMORY_S = 1.0
SLOW_MEMORY_S = 10.0
LONG_MEMORY_S = 200.0
# Plans use a rate between the slow estimate (0) and the long one (1), within multiples of the slow one.
PLAN_LONG_POWER = 0.75
PLAN_LEAST = 0.3
PLAN_MOST = 2.5
# A segment's link time is costed between the planned rate (0) and the fast one (1).
COST_FAST_POWER = 0.9
# Within its first segments, a viewer's price is set again whenever its rate has moved by this ratio.
NEW_SEGMENTS = 8
NEW_RATE_RATIO = 1.15

# Buffers. A player is assumed to fill to this level until it shows otherwise.
ASSUMED_CEILING_S = 26.0
# Buffer beyond this is not worth saving for.
USEFUL_CEILING_S = 40.0
# Added to buffer and ceiling before dividing, so that a tiny ceiling does not turn jitter into panic.
FILL_PAD_S = 1.5

# The budget is all of the link at this mean fill. Its logarithm rises above that, and falls ever faster
# below, in proportion to the ceiling: a larger buffer can lend more.
TARGET_FILL = 0.68
BUDGET_RISE = 0.65
BUDGET_FALL = 0.25
BUDGET_FALL_SQUARED = 0.5
# A newcomer's buffer is to fill slowly, or its first minute would be its worst. Its target is lower by this
# much at first, and that fades over so many seconds played.
NEW_FILL = 0.35
NEW_FILL_S = 80.0
# The plan mixes rungs, but a viewer gets one, and on a coarse ladder the rounding can lean one way for long.
# The budget's logarithm repays this share of each segment's overspending, within bounds, and forgets slowly.
REPAY = 0.08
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
OWN_FILL_GAIN = 0.65
# Being fuller earns no more than this, which also bounds what a false report can buy.
MOST_FILL_CREDIT = 0.1

# m and v forget what was played longer ago than this.
MEMORY_S = 200.0
# Segments count less in them until about this much has played, since the first ones are kept small.
WARM_UP_S = 7.0
FIRST_WEIGHT_S2 = 0.01  # so that the very first counts for something
# v is taken to be larger by this over the seconds played: a newcomer's m says little of what it will get.
NEW_VARIANCE_S = 13000.0
# And by this, since no ladder has a rung at exactly m.
LADDER_VARIANCE = 2.0
# While the link has time to spare, the deviation is taken to grow by this many points a second. Otherwise a
# viewer who had been steady on a low rung would never find the next one close enough to m.
SPARE_POINTS_PER_S = 3.0
MOST_SPARE_S = 120.0
SPARE_KEPT = 0.7  # at each solve that finds the link full

# The risk of a stall costs RISK × (download time / (buffer + pad))² points.
RISK = 62.0
RISK_PAD_SEGMENTS = 0.3
# Whatever it is worth, a download must be expected to take no more than this share of the buffer.
MOST_BUFFER_SHARE = 0.75
# QoE ignores start-up time and would gain two or three points from a longer wait, but viewers mind it. So a
# first segment is what players start with: the best rung declared at up to this share of `initial_bps`
# (dash.js and Shaka assume 1 Mbit/s), or the lowest for a player that asks for it.
START_SHARE = 0.5
# After a seek the rate is known, and a segment should take no longer than this, nor this share of its length.
SEEK_S = 2.5
SEEK_SHARE = 0.6
# Plans follow a lower ceiling only once the player has asked for it this often in a row. Requests for the
# lowest rung do not count while the buffer is under this share of full.
DOUBTFUL_FILL = 0.5
LASTING_REQUESTS = 2
# On a full link a change of rung has to gain this many points, less a share of what staying has already cost.
# That loses almost no QoE and saves a quarter of the changes, and a small lasting gain is still taken.
SWITCH_COST = 3.0
REGRET_SHARE = 0.7

# Pacing. A request waits while its buffer leads those of the n viewers now downloading by more than
# margin + few / n. So that the link never idles, it asks again after each step.
HOLD_MARGIN_S = 0.0
HOLD_FEW_S = 8.0
HOLD_STEP_S = 0.5
# TCP is slow to take up what others leave. Under this share of its usual queue, a link is about to idle.
HOLD_QUEUE_SHARE = 0.5
# Nobody waits for viewers who lack less than this share of a full buffer.
HOLD_NEED_FILL = 0.25
# A viewer whose link is e times its usual rate goes first as if its buffer were this much lower.
HOLD_CHANCE_S = 1.2
# A hold leaves this much buffer and this share of the ceiling, whatever the others need or claim. Below 10 of
# its 26 s, a player that works as dash.js does gives up on a silent response and asks for the lowest rung.
HOLD_FLOOR_S = 4.0
HOLD_FLOOR_FILL = 0.42
# It does the same if downloads seem slower than the lowest rung. With its hold, one stays this much faster.
HOLD_SLOWEST = 1.5
