"""Gets bytes from origins: the one client, its connections, its cache and freshness.

May import `http`, `settings` and `telemetry.tally`.
"""
