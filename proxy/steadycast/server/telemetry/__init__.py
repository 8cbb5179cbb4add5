"""Tells operators what the proxy does: counts, logs, metrics, the admin API and the status page.

May import by level: `tally` nothing of `server`, since all of it counts there; the logs and `hops` what is
below `handlers`; `metrics` and `admin` anything but `process`.
"""
