"""Draws moving landscapes, so that a title of any complexity needs no footage.

A frame is a field of palette indices: sky, clouds, three ridges that slide past at different speeds, water
and snow. An encoder predicts the ridges well. Crossing waves and snow are what cost bits.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Field = NDArray[np.float32]
Colour = tuple[int, int, int]

_HORIZON = 0.68  # of the height, from the top
_RIDGES = ((0.34, 120.0, 0.25), (0.46, 80.0, 0.55), (0.57, 42.0, 1.0))  # crest, palette index, speed
_PAN_WIDTHS_PER_S = 0.08


@dataclass(frozen=True, slots=True)
class Shot:
    """A stretch of one complexity, from 0 (smooth and nearly still) to 1 (snow over rough water)."""

    duration_s: float
    complexity: float


@dataclass(frozen=True, slots=True)
class Scenery:
    """A synthetic title. The shots repeat for as long as frames are asked for."""

    shots: tuple[Shot, ...]
    palette: tuple[Colour, ...]  # darkest first
    seed: int = 0


DUSK = ((18, 12, 40), (64, 32, 92), (168, 64, 112), (244, 132, 96), (255, 208, 136), (255, 250, 224))
FJORD = ((4, 22, 30), (12, 70, 76), (44, 132, 132), (120, 190, 196), (200, 230, 232), (255, 255, 244))
NIGHT = ((6, 8, 24), (22, 36, 78), (56, 84, 142), (112, 144, 196), (186, 204, 234), (255, 255, 255))
DESERT = ((36, 16, 10), (110, 48, 24), (190, 104, 48), (232, 168, 96), (248, 220, 168), (255, 252, 240))

SIMPLE = Scenery((Shot(8, 0.10), Shot(8, 0.25), Shot(8, 0.15)), DUSK, seed=1)
CHANGING = Scenery((Shot(6, 0.15), Shot(6, 0.80), Shot(6, 0.35), Shot(6, 0.65)), FJORD, seed=2)
COMPLEX = Scenery((Shot(8, 0.75), Shot(8, 1.00), Shot(8, 0.60)), NIGHT, seed=3)
MODERATE = Scenery((Shot(10, 0.45), Shot(6, 0.25), Shot(8, 0.60)), DESERT, seed=4)


def draw(scenery: Scenery, width: int, height: int, fps: int, count: int) -> Iterator[bytes]:
    """`count` frames as planar YUV 4:2:0, BT.709. The same arguments give the same frames."""
    luma, blue, red = _yuv_palette(scenery.palette)
    random = np.random.default_rng(scenery.seed)
    drawn = 0
    while True:
        for shot in scenery.shots:
            view = _View(random, width, height, shot.complexity)
            for frame in range(max(1, round(shot.duration_s * fps))):
                if drawn == count:
                    return
                index = view.at(frame / fps)
                half = index[::2, ::2]
                yield luma.take(index).tobytes() + blue.take(half).tobytes() + red.take(half).tobytes()
                drawn += 1


class _View:
    """One shot's layers. Each wraps around, so moving it is a roll."""

    def __init__(self, random: np.random.Generator, width: int, height: int, complexity: float) -> None:
        self._width, self._complexity = width, complexity
        self._horizon = horizon = round(height * _HORIZON)
        y, x = np.mgrid[:horizon, :width].astype(np.float32) / height
        from_sun = np.hypot(x - random.uniform(0.2, 0.8) * width / height, y - random.uniform(0.14, 0.24))
        sun = 60 * np.exp(-from_sun * 5) + 60 * np.clip((0.055 - from_sun) * height / 2, 0, 1)
        self._sky: Field = (105 + 190 * y + sun).astype(np.float32)
        self._clouds = _noise(random, horizon, width, 1.9 - 0.2 * complexity, 4) * (5 + 10 * complexity)
        self._ridges = []
        for crest, shade, speed in _RIDGES:
            depth = y - crest - 0.045 * _noise(random, 1, width, 1.6, 1)
            rock = _noise(random, horizon, width, 1.35, 1) * (1 + 10 * complexity)
            cover = np.clip(depth * height, 0, 1).astype(np.float32)
            self._ridges.append((1 - cover, ((shade + 110 * depth + rock) * cover).astype(np.float32), speed))
        swell = 1 + 11 * complexity
        self._waves = [_noise(random, height - horizon, width, 1.15, 5) * swell for _ in range(2)]
        flakes = round(300 * max(0.0, complexity - 0.4))
        self._flakes = random.random((2, flakes)) * [[height], [width]]
        self._drift = random.uniform([[0.15], [-0.35]], [[0.55], [0.1]], (2, flakes)) * height
        self._flake_size = max(1, round(height / 180))

    def at(self, time_s: float) -> NDArray[np.uint8]:
        pan = time_s * self._width * _PAN_WIDTHS_PER_S * (0.5 + self._complexity)
        land = self._sky + np.roll(self._clouds, round(pan * 0.2), axis=1)
        for clear, ridge, speed in self._ridges:
            land *= np.roll(clear, -round(pan * speed), axis=1)
            land += np.roll(ridge, -round(pan * speed), axis=1)
        rows = len(self._waves[0])
        water = land[np.linspace(self._horizon - 1, 0, rows).astype(int)] * 0.7
        water += np.roll(self._waves[0], (round(pan * 0.3), round(pan)), axis=(0, 1))
        water += np.roll(self._waves[1], (round(pan * -0.2), round(pan * -1.3)), axis=(0, 1))
        index = np.clip(np.vstack([land, water]), 0, 255).astype(np.uint8)
        top, left = (self._flakes + self._drift * time_s).astype(int)
        for down, across in np.ndindex(self._flake_size, self._flake_size):
            index[(top + down) % len(index), (left + across) % self._width] = 235
        return index


def _noise(random: np.random.Generator, rows: int, columns: int, smoothness: float, stretch: float) -> Field:
    """Noise of unit deviation whose amplitude falls as frequency^-smoothness, drawn out sideways."""
    frequency = np.hypot(np.fft.fftfreq(rows)[:, None], np.fft.rfftfreq(columns) * stretch)
    spectrum = np.fft.rfft2(random.standard_normal((rows, columns)))
    spectrum *= np.maximum(frequency, 3 / columns) ** -smoothness
    spectrum[0, 0] = 0
    field = np.fft.irfft2(spectrum, (rows, columns))
    return np.asarray(field / field.std(), dtype=np.float32)


def _yuv_palette(colours: tuple[Colour, ...]) -> NDArray[np.uint8]:
    stops = np.linspace(0, 255, len(colours))
    red, green, blue = (np.interp(np.arange(256), stops, row) / 255 for row in np.transpose(colours))
    luma = 0.2126 * red + 0.7152 * green + 0.0722 * blue
    planes = [16 + 219 * luma, 128 + 224 * (blue - luma) / 1.8556, 128 + 224 * (red - luma) / 1.5748]
    return np.asarray(np.round(planes), dtype=np.uint8)
