"""Answers requests: one handler each for a manifest, a switched segment, a hinted segment and the rest.

May import `viewers`, `titles`, `origin`, `http`, `settings` and `telemetry.tally`. Handlers share `steps`
and `passthrough`, and do not import each other.
"""
