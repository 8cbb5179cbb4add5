"""Remembers each curve's increasing concave envelope, for as long as the curve lives."""

from weakref import WeakKeyDictionary

import numpy as np

from steadycast.avr.arrays import Floats
from steadycast.avr.curves import envelope
from steadycast.quality.curves.curve import Curve

Allowed = tuple[int, ...] | None

_CORNER_BYTES = 16  # a bitrate and a quality, as doubles


class Envelopes:
    """Envelopes are kept as bytes, because joining thousands is far quicker than stacking arrays."""

    def __init__(self) -> None:
        self._known: WeakKeyDictionary[Curve, dict[Allowed, bytes]] = WeakKeyDictionary()

    def look_up(self, rows: list[tuple[Curve, Allowed]]) -> list[bytes]:
        known = self._known
        try:
            return [known[curve][allowed] for curve, allowed in rows]
        except KeyError:
            self._learn(list({row for row in rows if row[1] not in known.get(row[0], ())}))
            return [known[curve][allowed] for curve, allowed in rows]

    def _learn(self, rows: list[tuple[Curve, Allowed]]) -> None:
        width = max(len(curve.quality) for curve, _ in rows)
        table = []
        for curve, allowed in rows:
            rungs = allowed or range(len(curve.quality))
            points = [(8 * curve.size_bytes[k] / curve.duration_s, curve.quality[k]) for k in rungs]
            table.append(points + points[-1:] * (width - len(points)))
        ladders = np.array(table, dtype=np.float64)
        corners = np.stack(envelope(ladders[..., 0], ladders[..., 1]), axis=-1)
        for (curve, allowed), row in zip(rows, corners, strict=True):
            self._known.setdefault(curve, {})[allowed] = row[: len(curve.quality)].tobytes()


def stack(packed: list[bytes]) -> tuple[Floats, Floats]:
    """The corners' bitrates and qualities, one column for each envelope."""
    widths = set(map(len, packed))
    if len(widths) > 1:
        width = max(widths)
        packed = [row + row[-_CORNER_BYTES:] * ((width - len(row)) // _CORNER_BYTES) for row in packed]
    corners = np.frombuffer(b"".join(packed)).reshape(len(packed), -1, 2)
    bitrates_bps, qualities = np.ascontiguousarray(corners.T)
    return bitrates_bps, qualities
