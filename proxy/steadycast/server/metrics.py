"""Prometheus metrics."""

from steadycast.control import SilentObserver
from steadycast.server.settings import Settings


class Metrics(SilentObserver):
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
