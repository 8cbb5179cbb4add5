"""Reads the JSON that Sabre uses for traces and titles, with errors that say where."""

import json
import math

from steadycast.replay.sheet import InputError


def parse_json(text: str, where: str) -> object:
    """Keys come back in lower case."""
    try:
        return json.loads(text, object_pairs_hook=lambda pairs: {k.strip().lower(): v for k, v in pairs})
    except json.JSONDecodeError as error:
        raise InputError(f"{where} line {error.lineno}: it is not valid JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{where}: its JSON is nested too deeply, or has too long a number") from None


def amount(value: object, where: str) -> float:
    """A number of 0 or more, which may be in quotes."""
    if value is None:
        raise InputError(f"{where} is missing")
    try:
        number = float(value) if isinstance(value, int | float | str) and not isinstance(value, bool) else -1
    except (ValueError, OverflowError):
        number = -1
    if not 0 <= number < math.inf:
        raise InputError(f"{where} must be a number of 0 or more, not {json.dumps(value)[:40]}")
    return number
