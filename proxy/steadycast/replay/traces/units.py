"""Units of time and rate, as people write them in column names and on the command line."""

import re
from typing import NamedTuple

from steadycast.replay.sheet import InputError

_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_RATE = re.compile(
    r"(?<![a-z])(k|m|g|kilo|mega|giga)?[ _]?(bits?|bytes?|b)"
    r"[ _]?(?:ps|/ ?s(?:ec)?|per[ _]s(?:ec(?:ond)?)?|_s)(?![a-z])"
    r"|(?<![a-z])(k|m|g)(bits?)(?![a-z])",
    re.IGNORECASE,
)
_TIMES = {
    1.0: ("s", "sec", "secs", "second", "seconds"),
    1e-3: ("ms", "msec", "millis", "millisecond", "milliseconds"),
    1e-6: ("us", "usec", "microseconds"),
    1e-9: ("ns", "nanoseconds"),
    60.0: ("min", "minute", "minutes"),
    3600.0: ("h", "hr", "hour", "hours"),
}


class Unit(NamedTuple):
    name: str
    factor: float  # to seconds, or to bit/s


SECONDS = Unit("s", 1.0)
MILLISECONDS = Unit("ms", 1e-3)
KBPS = Unit("kbit/s", 1e3)
MBPS = Unit("Mbit/s", 1e6)


class Units(NamedTuple):
    """What the user has said. None leaves it to the file."""

    time: Unit | None = None
    rate: Unit | None = None

    @classmethod
    def parse(cls, text: str | None) -> "Units":
        time = rate = None
        for part in (text or "").split(","):
            if found := rate_unit(part):
                rate = found
            elif len(words(part)) == 1 and (found := time_unit(part)):
                time = found
            elif part.strip():
                raise InputError(
                    f"unknown unit {part!r}: give a rate unit (bps, kbps, Mbps, Gbps, B/s, kB/s, MB/s), "
                    "a time unit (s, ms), or both, as in ms,kbps"
                )
        return cls(time, rate)


def words(name: str) -> list[str]:
    name = name.replace("μ", "u")
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower())


def time_unit(name: str) -> Unit | None:
    for word in reversed(words(name)):
        for factor, spellings in _TIMES.items():
            if word in spellings:
                return Unit(spellings[0], factor)
    return None


def rate_unit(name: str) -> Unit | None:
    """None if the name has no unit, or has one such as MB/S, where capitals hide bits from bytes."""
    match = _RATE.search(name) or _RATE.search(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))
    if not match:
        return None
    prefix, base = (match[1] or match[3] or "")[:1].lower(), match[2] or match[4]
    in_bytes = base.lower().startswith("byte")
    if base == "B":
        written = match[0]
        if written.isupper() and not written.endswith("PS"):
            return None
        in_bytes = not written.isupper() and written != "Bps"
    shown = prefix if prefix == "k" else prefix.upper()
    return Unit(f"{shown}{'B' if in_bytes else 'bit'}/s", _PREFIXES[prefix] * (8 if in_bytes else 1))
