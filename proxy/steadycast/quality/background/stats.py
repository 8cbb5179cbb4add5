"""What measuring has done, for the metrics."""

from dataclasses import dataclass, field

from steadycast.quality.measure.confinement import Cause


@dataclass(slots=True)
class CatalogStats:
    """This process's totals since the start, but for `store_bytes`."""

    segments_measured: int = 0
    failures: dict[str, int] = field(default_factory=lambda: {cause.value: 0 for cause in Cause})
    cpu_s: float = 0.0
    fetched_bytes: int = 0
    tables_refused: int = 0
    content_changes: int = 0
    store_errors: int = 0
    store_bytes: int = 0
