"""Which rungs may be sent in answer to a request."""

from steadycast.formats.caps import Caps
from steadycast.server.titles.ladder import AskedSegment
from steadycast.server.viewers.sessions import Binding


def allowed_rungs(binding: Binding, asked: AskedSegment, caps: Caps, now_s: float) -> tuple[int, ...]:
    """Those behind the rung that was asked for, less any that failed lately."""
    if asked.time_s is None:
        return (asked.rung,)
    if not binding.allowed or binding.allowed[-1] != asked.rung:
        binding.allowed = binding.ladder.behind(caps, asked.rung)
    if not binding.avoided:
        return binding.allowed
    binding.avoided = {rung: until_s for rung, until_s in binding.avoided.items() if until_s > now_s}
    return tuple(rung for rung in binding.allowed if rung not in binding.avoided) or binding.allowed
