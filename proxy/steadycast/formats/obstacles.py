"""What speaks against switching a set, where several kinds of manifest or segment can show the same."""

Obstacle = tuple[str, str]  # a cause, fit for a metric label, and a reason

UNALIGNED = "unaligned", "segments start at different times in different rungs"
SAMPLES_ENCRYPTED = "encrypted", "the samples are encrypted inside the MPEG-TS packets"
