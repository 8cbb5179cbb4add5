"""Which rungs may be sent in answer to a request."""

from steadycast.formats.caps import Caps
from steadycast.server.titles.ladder import AskedSegment
from steadycast.server.viewers.sessions import Binding


def allowed_rungs(binding: Binding, asked: AskedSegment, caps: Caps, now_s: float) -> tuple[int, ...]:
    """Those behind the rung that was asked for and under its key, less any that failed lately."""
    if asked.time_s is None:
        return (asked.rung,)
    allowed = binding.allowed
    if not allowed or allowed[-1] != asked.rung:
        allowed = _move_ceiling(binding, asked, caps)
    if not binding.avoided:
        return allowed
    binding.avoided = {rung: until_s for rung, until_s in binding.avoided.items() if until_s > now_s}
    return tuple(rung for rung in allowed if rung not in binding.avoided) or allowed


def within(binding: Binding, allowed: tuple[int, ...], caps: Caps) -> tuple[int, ...]:
    return tuple(rung for rung in allowed if caps.admit(binding.ladder.rungs[rung])) or allowed[:1]


def _move_ceiling(binding: Binding, asked: AskedSegment, caps: Caps) -> tuple[int, ...]:
    """A segment that is asked for again under another ceiling is no retry, and is chosen afresh."""
    before, binding.allowed = binding.allowed, binding.ladder.stand_ins(caps, asked.rung)
    if before and asked.rung > before[-1]:
        binding.sent.clear()
    elif (abandoned := binding.earlier_rung(asked.segment, partial=False)) is not None:
        del binding.sent[asked.segment]
        # What the player gave up may have been well under the ceiling that it now asks for.
        return tuple(rung for rung in binding.allowed if rung <= abandoned) or binding.allowed[:1]
    return binding.allowed
