"""Sabre's JSON: a list of steps."""

from steadycast.replay.jsonfile import amount, parse_json
from steadycast.replay.sheet import InputError
from steadycast.replay.traces.steps import Reading
from steadycast.replay.traces.units import KBPS, MILLISECONDS, Units


def sabre(text: str, where: str, units: Units) -> Reading:
    entries = parse_json(text, where)
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f'{where}: a JSON trace is a list of {{"duration_ms": …, "bandwidth_kbps": …}}')
    time, rate = units.time or MILLISECONDS, units.rate or KBPS
    steps = [
        (
            amount(entry.get("duration_ms"), f"{where} entry {number}: duration_ms") * time.factor,
            amount(entry.get("bandwidth_kbps"), f"{where} entry {number}: bandwidth_kbps") * rate.factor,
        )
        for number, entry in enumerate(entries, 1)
    ]
    return Reading(steps, [f"steps are in {time.name} and {rate.name}; latency_ms is not used"])
