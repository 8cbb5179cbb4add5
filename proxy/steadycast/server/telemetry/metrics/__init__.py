"""Prometheus metrics. docs/reference/metrics.md lists them.

Events are added to plain *counts* as they happen. What is true of the viewers just now comes from a *census*,
which is taken when somebody asks. `exporter` turns both, and the data path's tally, into a scrape's answer.

May import `app`, and all below it.
"""

from steadycast.server.telemetry.metrics.counts import Metrics

__all__ = ["Metrics"]
