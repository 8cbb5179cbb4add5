"""What players report (CMCD, CTA-5004 versions 1 and 2), and the hint sent back (CMSD, CTA-5006)."""

import math
import re
from decimal import Decimal
from typing import NamedTuple
from urllib.parse import unquote

import http_sf

_MAX_CHARACTERS = 4096  # a report with every key is under 1,000
_MAX_BUFFER_MS = 86_400_000
_MAX_THROUGHPUT_KBPS = 100_000_000

# Members are split here and parsed one by one, so a bad one costs only itself and unused ones cost nothing.
_MEMBER = re.compile(
    r'(?:^|,)\s*+([\w.*-]*+)(?:=([0-9]{1,14})(?![^,])|((?:[^,"]++|"(?:[^"\\]++|\\.)*+"?)*+))'
)  # its key, and then its digits if it is a plain integer, else all that follows the key


class Cmcd(NamedTuple):
    buffer_s: float | None = None
    throughput_bps: float | None = None
    starved: bool = False
    startup: bool = False
    session_id: str = ""


def split_query(query: str) -> tuple[str, str]:
    """The query without its CMCD parameter and otherwise byte for byte, and that parameter's text."""
    if "&" not in query and query.startswith("CMCD="):
        kept, text = "", query[5:]
    else:
        parameters = query.split("&")
        kept = "&".join([one for one in parameters if not one.startswith("CMCD=")])
        text = ",".join([one[5:] for one in parameters if one.startswith("CMCD=")])
    # Nearly all the escapes are these three, and `unquote` is slow.
    text = text.replace("%3D", "=").replace("%2C", ",").replace("%22", '"')
    return kept, unquote(text) if "%" in text else text


def parse_cmcd(text: str) -> Cmcd:
    """Never raises: whatever is malformed or out of range counts as not reported."""
    buffer_s = throughput_bps = None
    starved = startup = False
    session_id = ""
    for key, digits, rest in _MEMBER.findall(text[:_MAX_CHARACTERS]):
        if key == "bl":
            buffer_ms = int(digits) if digits else _video_number(_value(key, rest))
            buffer_s = buffer_ms / 1000 if 0 <= buffer_ms <= _MAX_BUFFER_MS else None
        elif key == "mtp":
            kbps = int(digits) if digits else _video_number(_value(key, rest))
            throughput_bps = kbps * 1000 if 0 < kbps <= _MAX_THROUGHPUT_KBPS else None
        elif key == "bs":
            starved = not digits and _value(key, rest) is True
        elif key == "su":
            startup = not digits and _value(key, rest) is True
        elif key == "sid":
            session_id = name[:64] if isinstance(name := _value(key, rest), str) else ""
    return Cmcd(buffer_s, throughput_bps, starved, startup, session_id)


def _value(key: str, rest: str) -> object:
    if not rest:
        return True
    if rest[:2] == '="' and rest.count('"') == 2 and rest[-1] == '"' and "\\" not in rest:
        return rest[2:-1]
    try:
        parsed = http_sf.parse((key + rest).encode("ascii"), tltype="dictionary")
    except (ValueError, IndexError, OverflowError, OSError):  # the last two from a date out of range
        return None
    member = parsed.get(key) if isinstance(parsed, dict) else None
    return member[0] if isinstance(member, tuple) else None


def _video_number(value: object) -> float:
    """A number, or from a version 2 list the entry marked as video, else an unmarked one. Else NaN."""
    if isinstance(value, list):
        marked = [number for number, marks in value if "v" in marks or "av" in marks]
        value = next(iter(marked + [number for number, marks in value if not marks]), None)
    if isinstance(value, bool) or not isinstance(value, int | float | Decimal):
        return math.nan
    return float(value)


def cmsd_dynamic(max_bitrate_kbps: int) -> str:
    """The CMSD-Dynamic member that caps video plus audio."""
    return f'"steadycast";mb={max_bitrate_kbps}'
