"""The constants that fit AVR to real players."""

# A player's buffer is assumed to reach this level until the player shows otherwise.
ASSUMED_CEILING_S = 26.0
# Buffer beyond this is not worth saving for.
USEFUL_CEILING_S = 40.0
# Added to buffer and ceiling before dividing, so that a tiny ceiling does not turn jitter into panic.
FILL_PAD_S = 2.0

FAST_MEMORY_S = 3.0
SLOW_MEMORY_S = 15.0
LOOKAHEAD_SEGMENTS = 10
TARGET_FILL = 0.65
BUDGET_GAIN = 0.7
OWN_FILL_GAIN = 1.5
MEMORY_S = 160.0
NEW_VARIANCE = 200.0
SAFE_SHARE = 0.5
START_S = 2.0
HOLD_MARGIN_S = 3.0
HOLD_FLOOR_S = 10.0
HOLD_STEP_S = 0.5
