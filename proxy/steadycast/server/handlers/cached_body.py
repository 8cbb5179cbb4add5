"""Readies a whole cached body to be written, from the kernel's pages once it is popular."""

from collections.abc import Sequence

from steadycast.formats.mp4.boxes import Buffer
from steadycast.server.http.responder import Responder
from steadycast.server.http.slabs import LEAST_BYTES, KeptBody, Pages
from steadycast.server.origin.shared_response import SharedResponse


def kept_body(
    responder: Responder, pages: Pages, answer: SharedResponse, parts: Sequence[Buffer]
) -> KeptBody:
    """`parts` is the very list that `answer` keeps."""
    if (body := answer.bodies.get(id(parts))) is None:
        body = answer.bodies[id(parts)] = KeptBody(parts)
    if (
        body.slab is None
        and body.size_bytes >= LEAST_BYTES
        and responder.wants_body
        and responder.connection.bare
    ):
        pages.note(body, responder.began_s)
    return body
