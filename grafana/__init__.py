"""Generates the JSON in dashboards/: `python -m grafana.generate`.

Queries use the proxy's own metrics and no recording rule, so a dashboard works on any Prometheus that
scrapes it.
"""
