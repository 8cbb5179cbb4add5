"""How long what was learnt from a ladder's init segments is believed."""

from steadycast.server.titles.ladder import Ladder

_REPROBE_S = 30.0  # for new viewers, in case the title was encoded again
_RETRY_S = 2.0


def probe_is_due(ladder: Ladder, now_s: float, new_viewer: bool) -> bool:
    return now_s - ladder.probed_s > (
        _RETRY_S if ladder.findings.trouble else _REPROBE_S if new_viewer else 1e9
    )
