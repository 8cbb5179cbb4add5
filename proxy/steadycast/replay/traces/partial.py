"""Headers that do not name both a time and a rate. No guess from the numbers may overrule what they say."""

import re

from steadycast.replay.sheet import Row, Sheet
from steadycast.replay.traces.bare import data_rows
from steadycast.replay.traces.headed import names_rate, names_time
from steadycast.replay.traces.steps import ambiguous_rate
from steadycast.replay.traces.units import Units, rate_unit, time_unit, words

_MOST_WORDS = 3  # in a column's name; more make a title
_UNIT_APART = re.compile(r" (?=[(\[])")


def partial_header(sheet: Sheet) -> Row | None:
    """The row just above the numbers, unless it reads as a title."""
    above = sheet.rows[: -len(data_rows(sheet))]
    if not above:
        return None
    (line, names), width = above[-1], sheet.width()
    if sheet.delimiter == " ":
        text = _UNIT_APART.sub("_", " ".join(names))
        names = [name for name in re.split("[,;]" if width == 1 else " ", text) if name]
    known = [names_time(name) or names_rate(name) for name in names]
    if not names or any(len(words(name)) > _MOST_WORDS for name in names):
        return None
    if sheet.delimiter != " ":
        is_header = len(names) == width or (len(names) > 1 and all(known))
    elif width == 1:
        is_header = known[0] or (len(names) == 1 and " " not in names[0])
    else:
        is_header = len(names) == width and any(known)
    return Row(line, names) if is_header else None


def with_stated_time(header: Row, units: Units) -> Units:
    first = header.cells[0]
    return units._replace(time=units.time or (time_unit(first) if names_time(first) else None))


def check_usable(sheet: Sheet, header: Row, units: Units) -> None:
    """Raises InputError unless it is a time and then a column whose unit of rate is known."""
    names = header.cells
    has_time, has_rate = any(map(names_time, names)), any(map(names_rate, names))
    if len(names) > sheet.width():
        raise sheet.error(header, f"it names {len(names)} columns, but rows have {sheet.width()}")
    if len(names) == 2 and not (names_rate(names[0]) or names_time(names[1])):
        if units.rate or rate_unit(names[1]):
            return
        if names_rate(names[1]) or "/" in names[1]:
            raise ambiguous_rate(sheet.where, f"the column {names[1][:40]!r} does not state one clearly")
        hint = f", or say with --unit that {names[1][:40]!r} is one, as in --unit kbps"
    else:
        hint = (
            ". If these are packet times, give --format mahimahi" if len(names) == 1 and not has_rate else ""
        )
    missing = [name for name, there in (("time", has_time), ("rate", has_rate)) if not there]
    what = f"the {' and '.join(missing)} {'columns are' if missing[1:] else 'column is'} missing"
    raise sheet.error(
        header,
        f"the header is {','.join(names)[:80]!r}: {what if missing else 'no column is a download rate'}. "
        f"Name a time and a rate, as in time_s,kbps{hint}",
    )
