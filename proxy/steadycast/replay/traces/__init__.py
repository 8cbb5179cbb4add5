"""Bandwidth traces: the `Trace` value, and readers that tell each format from its content.

May import `replay`'s file helpers, and what `replay` may.
"""

from steadycast.replay.traces.reader import FORMATS, parse_trace, read_trace, read_traces
from steadycast.replay.traces.series import Trace

__all__ = ["FORMATS", "Trace", "parse_trace", "read_trace", "read_traces"]
