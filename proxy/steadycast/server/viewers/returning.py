"""Knows a live player again when it ignores Location and asks for the original URL, tokens changed or not."""

from collections.abc import Hashable
from typing import NamedTuple


class Fingerprint(NamedTuple):
    lasting: Hashable  # its address, user agent and CMCD session, and the URL less its tokens
    tokens: Hashable  # the rest of the URL, and its credentials
    connection: Hashable  # None where a hop in front shares connections between players
    named: bool  # it has a CMCD session, which no other player has
    browser: bool

    def continues(self, earlier: "Fingerprint", is_due: bool) -> bool:
        """Given that `lasting` is the same. `is_due` says that the earlier one's refresh is expected now."""
        if self.browser and not is_due:  # those do heed Location, so an early request is another tab
            return False
        same_connection = self.connection is not None and self.connection == earlier.connection
        return is_due or self.tokens == earlier.tokens or self.named or same_connection
