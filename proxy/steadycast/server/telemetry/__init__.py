"""Metrics, logs, the admin API and the status page."""
