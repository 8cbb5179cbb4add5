"""Writes PromQL over the series that a dashboard's variables select."""

from dataclasses import dataclass

INSTANCES = 'job=~"$job", instance=~"$instance"'


def ratio(top: str, bottom: str) -> str:
    """A gap, and not NaN, while there is nothing to divide by."""
    return f"({top}) / (({bottom}) > 0)"


@dataclass(frozen=True)
class Scope:
    matchers: str
    by: str = ""  # the labels that sums keep
    window: str = "$__rate_interval"

    def series(self, name: str, only: str = "") -> str:
        name = name if name.startswith("process_") else f"steadycast_{name}"
        return f"{name}{{{', '.join(filter(None, (self.matchers, only)))}}}"

    def sum(self, expression: str, by: str = "") -> str:
        labels = ", ".join(filter(None, (self.by, by)))
        return f"sum by ({labels}) ({expression})" if labels else f"sum({expression})"

    def total(self, name: str, only: str = "", by: str = "") -> str:
        return self.sum(self.series(name, only), by)

    def rate(self, name: str, only: str = "", by: str = "") -> str:
        return self.sum(f"rate({self.series(name, only)}[{self.window}])", by)

    def mean(self, histogram: str) -> str:
        return ratio(self.rate(f"{histogram}_sum"), self.rate(f"{histogram}_count"))

    def quantile(self, share: float, histogram: str) -> str:
        return f"(histogram_quantile({share}, {self.rate(f'{histogram}_bucket', by='le')}) >= 0)"

    def weighted(self, name: str, weights: str) -> str:
        """The mean of a gauge that is itself a mean on each instance."""
        return ratio(self.sum(f"{self.series(name)} * {weights}"), self.sum(weights))
