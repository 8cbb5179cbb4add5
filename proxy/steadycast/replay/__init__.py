"""Replays bandwidth traces against the proxy's own controller and against client-side algorithms.

May import `testbed`, `control`, `avr`, `quality` and `formats`, and never `server`.

A `Scenario` holds `Trace`s and `Title`s and says how viewers share them. `replay` runs each policy on the
same random runs, and gives `Results`. A `Policy` of your own needs two methods:

>>> from steadycast.replay import Scenario, replay
>>> class Lowest:
...     def choose(self, request):
...         return 0
...     def delivered(self, download):
...         pass
>>> results = replay(Scenario(viewers=2, runs=2, duration_s=60), {"avr": "avr", "lowest": Lowest})
>>> results.difference("avr", "lowest", "qoe").mean > 0
True
"""

from steadycast.control import ControlSettings
from steadycast.replay.policy import Download, Policy, Request
from steadycast.replay.results import Results
from steadycast.replay.runner import POLICIES, replay
from steadycast.replay.scenario import Scenario
from steadycast.replay.title import Title
from steadycast.replay.title_reader import read_titles
from steadycast.replay.traces import Trace, read_trace, read_traces

__all__ = [
    "POLICIES",
    "ControlSettings",
    "Download",
    "Policy",
    "Request",
    "Results",
    "Scenario",
    "Title",
    "Trace",
    "read_titles",
    "read_trace",
    "read_traces",
    "replay",
]
