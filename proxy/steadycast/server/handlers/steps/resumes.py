"""A segment that is asked for again, or in parts, must get the same rung as before."""

from steadycast.server.http import ranges
from steadycast.server.http.responder import Responder
from steadycast.server.viewers.sessions import Binding

# A player that asks for a whole segment again after this long gave up on it, and may need a smaller one.
_TIMED_OUT_S = 5.0


def is_partial(range_header: str) -> bool:
    return range_header not in ("", ranges.WHOLE)


def after_earlier_answer(
    binding: Binding, segment: int, allowed: tuple[int, ...], partial: bool, now_s: float
) -> tuple[tuple[int, ...], int | None]:
    """The rungs that are still allowed, and the one that must be sent again, if any."""
    earlier = binding.earlier_rung(segment, partial)
    if earlier in allowed and not partial and now_s - binding.answered_s > _TIMED_OUT_S:
        del binding.sent[segment]
        return allowed[: allowed.index(earlier) + 1], None
    return allowed, earlier


def range_to_send(responder: Responder) -> str:
    """Empty for the whole segment: it has no validator that If-Range could match."""
    return "" if "If-Range" in responder.headers else responder.asker.range
