"""Curves, a listening observer, and small replays for the controller's tests."""

import math
from collections import defaultdict
from dataclasses import replace

from steadycast.control import Controller, SilentObserver
from steadycast.quality.curves.curve import Curve, Rung, Source
from steadycast.replay import Scenario, Title, Trace
from steadycast.replay.scenario import ViewerPlan
from steadycast.replay.simulator import simulate_proxied
from steadycast.replay.title import Looped

RUNGS = tuple(Rung(str(kbps), kbps * 1e3) for kbps in (200, 350, 600, 1000, 1700, 2800, 4500))


def curve(knee_bps=8e5, source=Source.TABLE):
    """Two seconds of video that reaches VMAF 63 at `knee_bps`."""
    qualities = tuple(100 * -math.expm1(-rung.bitrate_bps / knee_bps) for rung in RUNGS)
    return Curve(2.0, tuple(rung.bitrate_bps / 4 for rung in RUNGS), qualities, source)


class Steady:
    """Curves that are the same for every segment, until `become` changes them."""

    rungs = RUNGS

    def __init__(self, shape=None):
        self.version, self.shape = 0, shape or curve()

    def become(self, shape):
        self.version, self.shape = self.version + 1, shape

    def curve(self, segment):
        return self.shape


class Listener(SilentObserver):
    def __init__(self):
        self.heard = defaultdict(list)

    def segment_sent(self, viewer, quality, bitrate_bps, duration_s, source, switched):
        self.heard["switched"].append(switched)

    def playback_started(self, viewer, startup_s):
        self.heard["started"].append(startup_s)

    def stall_started(self, viewer, reported):
        self.heard["stall"].append(reported)

    def stalled(self, viewer, seconds, reported):
        self.heard["stalled"].append(seconds)

    def solved(self, group_name, viewers, price, feasible):
        self.heard["solved"].append((group_name, viewers))

    def viewer_left(self, viewer):
        self.heard["left"].append(viewer.id)


def fetch(controller, viewer, curves, segment, start_s, seconds, rung=None):
    """One request, whose body keeps the link busy for `seconds`."""
    decision = controller.choose(start_s, viewer, curves, segment)
    rung = decision.rung if rung is None else rung
    size_bytes = curves.curve(segment).size_bytes[rung]
    transfer = controller.begin(start_s, viewer, size_bytes, curves, segment, rung)
    controller.delivered(start_s + seconds, transfer, seconds)
    return decision


def watch(knees_bps, steps, controller=None, duration_s=120, first_mbps=None, **options):
    """The sessions of a viewer for each knee, on a link of (seconds, Mbit/s) steps."""
    trace = Trace.from_steps("link", [(seconds, 1e6 * mbps) for seconds, mbps in steps])
    titles = [Title("title", RUNGS, (curve(knee_bps),)) for knee_bps in knees_bps]
    options = {"link": "shared", "rtt_s": 0.02} | options
    scenario = Scenario(traces=[trace], titles=titles, duration_s=duration_s, **options)
    apart = scenario.link == "separate"
    plans = [
        ViewerPlan(0.3 * k, duration_s, title, Looped(title), 0, trace, k * apart, scenario.rtt_s)
        for k, title in enumerate(titles)
    ]
    if first_mbps:
        plans[0] = replace(plans[0], trace=Trace.from_steps("own", [(1, 1e6 * first_mbps)]))
    return simulate_proxied(scenario, plans, Controller() if controller is None else controller)


def mean(session, field, after_s=30, before_s=math.inf):
    values = [
        getattr(record, field) for record in session.segments if after_s < record.requested_s < before_s
    ]
    return sum(values) / len(values)
