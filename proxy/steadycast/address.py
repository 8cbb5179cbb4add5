"""HOST:PORT, as flags and settings give it."""

import re
import socket
from typing import NamedTuple

from steadycast.errors import SteadycastError

_FORM = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]*)):([0-9]{1,5})")


class AddressError(SteadycastError, ValueError):
    """The text is not an address."""


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, option: str = "") -> "Address":
        """With no host, as in `:8080`, it is every interface. An error begins with `option`."""
        match = _FORM.fullmatch(text)
        if not match or int(match[3]) > 65535:
            rule = "must be HOST:PORT, such as 127.0.0.1:8080 or [::1]:8080"
            raise AddressError(f"{option}: {rule}, not {text!r}" if option else rule)
        return cls(match[1] or match[2] or "0.0.0.0", int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    @property
    def reachable(self) -> "Address":
        """Where a client on this machine finds a server that listens here."""
        return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)

    @property
    def url(self) -> str:
        return f"http://{self.reachable}"
