"""Knows what is being watched: the library of manifests, ladders and titles, and what probing them found.

May import `origin`, `http`, `settings` and `telemetry.tally`.
"""
