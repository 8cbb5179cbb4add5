"""Breaks off a browser's first segment where the link turns out far too slow for it, so that it asks again.

video.js gives a segment one and a half times its duration. In Chromium it then consults the browser's idea
of the link, finds no reason to leave the top of a flat ladder, and never starts. It does retry an error.
"""

import asyncio
import time

from steadycast.control import Transfer
from steadycast.server.http.responder import Responder
from steadycast.server.telemetry.tally import Tally
from steadycast.server.viewers.sessions import Binding

# When to look, in segment durations, and the share of the bytes that must have arrived by then.
_LOOKS = ((0.6, 0.3), (1.25, 0.85))
_SOONEST_S = 1.1  # before this, TCP's slow start says more than the link does


def watch_start(
    responder: Responder, binding: Binding, transfer: Transfer, segment: int, tally: Tally
) -> None:
    meter, title = responder.connection.meter, binding.ladder.title
    assert title is not None

    def look(least_share: float) -> None:
        if meter.transfer is transfer:
            meter.look(time.monotonic())
        if meter.transfer is transfer and meter.lacks(least_share * transfer.size_bytes):
            binding.sent.pop(segment, None)  # so that the retry is chosen afresh
            meter.reset_on_close()
            responder.abort()
            tally.fallback("slow_start", f"{binding.ladder.mpd_url}: a first segment was too slow in coming")

    for durations, least_share in _LOOKS:
        if (after_s := durations * title.duration_s(segment)) >= _SOONEST_S:
            asyncio.get_running_loop().call_later(after_s, look, least_share)
