"""Knows who is watching: tickets, sessions, and the bridge to the controller.

May import `titles`, `origin`, `http`, `settings`, and `telemetry`'s tally and journal.
"""
