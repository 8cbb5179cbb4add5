"""Writes a whole cached body, from the kernel's pages once it is popular."""

from collections.abc import Awaitable, Sequence

from steadycast.formats.mp4.boxes import Buffer
from steadycast.server.http.responder import Responder
from steadycast.server.http.slabs import LEAST_BYTES, Pages, Popular
from steadycast.server.origin.shared_response import SharedResponse


def write_cached(
    responder: Responder, pages: Pages, answer: SharedResponse, parts: Sequence[Buffer], size_bytes: int
) -> Awaitable[None]:
    """`parts` is the very list that `answer` keeps, and the response is unpaced and states its length."""
    if size_bytes >= LEAST_BYTES and responder.wants_body and responder.connection.bare:
        if (popular := answer.popular.get(id(parts))) is None:
            popular = answer.popular[id(parts)] = Popular(parts)
        if popular.slab is None:
            pages.note(popular, size_bytes, responder.began_s)
        if popular.slab is not None:
            return responder.write_from(popular.slab, popular.start, parts, size_bytes)
    return responder.write(parts, size_bytes)
