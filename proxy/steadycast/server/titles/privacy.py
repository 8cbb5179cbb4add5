"""Whether a title is one viewer's own business, and so is not measured."""

from steadycast.server.http.headers import Asker
from steadycast.server.origin.shared_response import SharedResponse


def is_private(asker: Asker, answer: SharedResponse) -> bool:
    return asker.has_credentials and not answer.freshness.public
