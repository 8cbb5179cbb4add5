"""Chooses every viewer's rungs. No I/O and no clock: the proxy and the simulator send the same events.

A *viewer* plays one video stream. A *group* is the viewers behind one bottleneck. Each segment interval
`tick` solves OPTAVR for a group, which gives a *price* of link time; `choose` answers from that price.
May import `avr`, and the values in `quality.curves.curve`.

One request, with `now_s` from any monotonic clock:

    viewer = controller.viewer(now_s, viewer_id, group_name, client=address, mode=Mode.STEERED)
    controller.report(now_s, viewer, Report(buffer_s=12.0))           # if the player sent CMCD
    decision = controller.choose(now_s, viewer, curves, segment, allowed)
    while decision.hold_s:                                            # the controller bounds the total
        ...wait decision.hold_s, then choose again...
    transfer = controller.begin(now_s, viewer, size_bytes, curves, segment, rung)   # at the first byte
    controller.progress(now_s, transfer, acked_bytes, busy_s, rtt_s)  # about four times a second
    controller.delivered(now_s, transfer, busy_s, rtt_s)              # or controller.abandoned(...)

and, about ten times a second, `controller.tick(now_s)` for as long as `next_due_s()` is past.

- Every `begin` needs one `delivered` or `abandoned`; further calls are ignored. A `choose` needs no `begin`.
- Audio and other load is a `begin` without curves. A viewer counts from its first video segment.
- For an observed viewer, skip `choose` or ignore its answer. `begin` takes the rung that was really sent.
- `busy_s` is the time that the socket had unacknowledged data, counted from `begin`. Give it to `progress`
  too if it is known: it tells a slow origin or live encoder from a slow link.
- `controller.groups()`, `controller.viewers()` and `controller.view()` are snapshots for status pages;
  an `Observer` hears of each event, for metrics.
- Several controllers on one clock find the groups that one would: a `Matchmaker` compares what each has
  `heard`, and a viewer moves by `release` and `admit`.
"""

from steadycast.control.controller import Controller
from steadycast.control.events import Decision, Mode, Observer, Reason, Report, SilentObserver
from steadycast.control.matching import Prefixes
from steadycast.control.matchmaker import Heard, Match, Matchmaker
from steadycast.control.parameters import ControlSettings, Policy, UtilitySettings
from steadycast.control.record import Record
from steadycast.control.state import Transfer, Viewer
from steadycast.control.views import Basis, GroupView, ViewerView

__all__ = [
    "Basis",
    "ControlSettings",
    "Controller",
    "Decision",
    "GroupView",
    "Heard",
    "Match",
    "Matchmaker",
    "Mode",
    "Observer",
    "Policy",
    "Prefixes",
    "Reason",
    "Record",
    "Report",
    "SilentObserver",
    "Transfer",
    "UtilitySettings",
    "Viewer",
    "ViewerView",
]
