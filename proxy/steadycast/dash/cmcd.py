"""What players report (CMCD, CTA-5004 versions 1 and 2), and the hint sent back (CMSD, CTA-5006)."""

import re
from decimal import Decimal
from typing import NamedTuple
from urllib.parse import unquote

import http_sf

CMCD_HEADERS = ("CMCD-Request", "CMCD-Object", "CMCD-Status", "CMCD-Session")
_MAX_CHARACTERS = 4096  # a report with every key is under 1,000
_MAX_BUFFER_MS = 86_400_000
_MAX_THROUGHPUT_KBPS = 100_000_000

# Members are split here and parsed one by one, so a bad one costs only itself and unused ones cost nothing.
_MEMBER = re.compile(r'(?:^|,)\s*([\w.*-]*)((?:[^,"]++|"(?:[^"\\]|\\.)*+"?)*+)')
_USED = frozenset(("bl", "mtp", "bs", "su", "sid"))


class Cmcd(NamedTuple):
    buffer_s: float | None = None
    throughput_bps: float | None = None
    starved: bool = False
    startup: bool = False
    session_id: str = ""


def split_query(query: str) -> tuple[str, str]:
    """The query without its CMCD parameter and otherwise byte for byte, and that parameter's text."""
    kept, found = [], []
    for parameter in query.split("&"):
        if parameter.startswith("CMCD="):
            found.append(parameter[5:])
        else:
            kept.append(parameter)
    # Nearly all the escapes are these two, and `unquote` is slow.
    text = ",".join(found).replace("%3D", "=").replace("%2C", ",")
    return "&".join(kept), unquote(text) if "%" in text else text


def parse_cmcd(text: str) -> Cmcd:
    """Never raises: whatever is malformed or out of range counts as not reported."""
    values = {}
    for key, rest in _MEMBER.findall(text[:_MAX_CHARACTERS]):
        if key in _USED:
            values[key] = _value(key, rest)
    buffer_ms = _video_number(values.get("bl"), _MAX_BUFFER_MS)
    throughput_kbps = _video_number(values.get("mtp"), _MAX_THROUGHPUT_KBPS)
    session_id = values.get("sid")
    return Cmcd(
        None if buffer_ms is None else buffer_ms / 1000,
        throughput_kbps * 1000 if throughput_kbps else None,
        values.get("bs") is True,
        values.get("su") is True,
        session_id[:64] if isinstance(session_id, str) else "",
    )


def _value(key: str, rest: str) -> object:
    if not rest:
        return True
    if rest[0] == "=" and rest[1:].isdecimal() and len(rest) < 16:
        return int(rest[1:])
    if rest[:2] == '="' and rest.count('"') == 2 and rest[-1] == '"' and "\\" not in rest:
        return rest[2:-1]
    try:
        parsed = http_sf.parse((key + rest).encode("ascii"), tltype="dictionary")
    except (ValueError, IndexError, OverflowError, OSError):  # the last two from a date out of range
        return None
    member = parsed.get(key) if isinstance(parsed, dict) else None
    return member[0] if isinstance(member, tuple) else None


def _video_number(value: object, most: int) -> float | None:
    """A number, or from a version 2 list the entry marked as video, else an unmarked one."""
    if type(value) is int:
        return value if 0 <= value <= most else None
    if isinstance(value, list):
        marked = [number for number, marks in value if "v" in marks or "av" in marks]
        value = next(iter(marked + [number for number, marks in value if not marks]), None)
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal):
        return None
    return float(value) if 0 <= float(value) <= most else None


def cmsd_dynamic(max_bitrate_kbps: int) -> str:
    """The CMSD-Dynamic member that caps video plus audio."""
    return f'"steadycast";mb={max_bitrate_kbps}'
