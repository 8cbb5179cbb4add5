"""What has been learned of a viewer, in a form that another controller on the same clock can go on from."""

from typing import Any, NamedTuple

from steadycast.control.delays import Delays
from steadycast.control.state import Viewer

# All that does not refer to its group, its title or its open transfers.
_OWN = (
    *("aim", "aim_weight", "decision", "duty", "last_allowed", "least_rtt_s", "load_bits", "load_bps"),
    *("load_since_s", "mode", "moments", "playback", "rate", "regret", "reported_bps", "score", "segment"),
    "stalls_at_report",
)


class Record(NamedTuple):
    """It can be pickled."""

    id: str
    home: str
    client: str | None
    learned: dict[str, Any]
    delays: Delays | None  # its row of a `DelayBook`


def record_of(viewer: Viewer, delays: Delays | None) -> Record:
    learned = {name: getattr(viewer, name) for name in _OWN}
    return Record(viewer.id, viewer.home, viewer.client.key, learned, delays)


def restore(viewer: Viewer, record: Record) -> None:
    for name, value in record.learned.items():
        setattr(viewer, name, value)
