"""How sure a crown is: a logistic function of a few traits of its outline and of the image."""

from collections.abc import Sequence

import numpy as np

from treecrown.contour.filters import interpolate
from treecrown.rings import Rings
from treecrown.settings import TRAITS, Weights
from treecrown.util.compiled import kernel

# How far beyond an outline its surroundings are read, in crown radii.
_OUTSIDE = 1.35
# A crown that the edge of the imagery cuts is larger than it looks.
_CUT_ALLOWANCE = 0.3
_VALLEY_REACHES = (0.9, 1.15, 1.4, 1.7)  # in a crown's radii: where a valley around it is sought
_DEEP_VALLEY = 0.25  # the drop of the signal beyond which a valley tells no more
_VALLEY_LINES = 8  # the directions in which it is sought


def traits(
    rings: Rings,
    shape: tuple[np.ndarray, np.ndarray, np.ndarray],
    cut: np.ndarray,
    seeds: np.ndarray | None,
    signal: np.ndarray,
    odds: np.ndarray,
    radius: float,
) -> np.ndarray:
    """Return a row for each crown, with the columns of ``TRAITS``.

    ``shape`` is the rings' ``shape_of``.
    """
    area, centre, circularity = shape
    size = np.log(np.sqrt(area / np.pi) / radius).clip(-2, 2)
    inside, contrast, unevenness = _along_spokes(rings.points, rings.starts, centre, signal, odds).T
    columns = {
        "base": np.ones(len(rings)),
        "seed": np.zeros(len(rings)) if seeds is None else np.log(2 * seeds[:, 3].clip(1e-3, 1)),
        "evidence": inside.clip(-1.5, 1.5),
        "size": size,
        "size2": size**2,
        "roundness": circularity - 0.9,
        "contrast": contrast.clip(-1, 1.5) - 0.5,
        "unevenness": unevenness.clip(0, 1),
        "growth2": np.zeros(len(rings))
        if seeds is None
        else (size - np.log(seeds[:, 2] / radius)) ** 2,
        "cut": cut,
        "valley": (_valleys(centre, np.sqrt(area / np.pi), signal) / _DEEP_VALLEY).clip(0, 1) - 1,
    }
    return np.column_stack([columns[name] for name in TRAITS])


def score(table: np.ndarray, coefficients: Sequence[float] | np.ndarray) -> np.ndarray:
    """Return a score from 0 to 1 for each row of traits."""
    return 0.5 + 0.5 * np.tanh((table * np.asarray(coefficients)).sum(axis=1) / 2)


def accepted(table: np.ndarray, weights: Weights) -> np.ndarray:
    """Return which rows of traits count as crowns."""
    size = np.exp(table[:, TRAITS.index("size")])
    uncut_size = size * (1 + _CUT_ALLOWANCE * table[:, TRAITS.index("cut")])
    fits = (uncut_size >= weights.min_size) & (size <= weights.max_size)
    return fits & (score(table, weights.score) >= weights.min_score)


@kernel
def _valleys(centres: np.ndarray, radii: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """Return the signal's drop along the most level line through each crown.

    Along a road there is next to none.
    """
    depths = np.empty(len(centres))
    cos = np.cos(np.arange(_VALLEY_LINES) * np.pi / _VALLEY_LINES)
    sin = np.sin(np.arange(_VALLEY_LINES) * np.pi / _VALLEY_LINES)
    for n in range(len(centres)):
        x = centres[n, 0]
        y = centres[n, 1]
        top = 0.0
        floor = -np.inf
        for k in range(_VALLEY_LINES):
            lowest = np.inf
            for side in (radii[n], -radii[n]):
                dx = side * cos[k]
                dy = side * sin[k]
                top += interpolate(signal, x + 0.4 * dx, y + 0.4 * dy) / (2 * _VALLEY_LINES)
                for reach in _VALLEY_REACHES:
                    lowest = min(lowest, interpolate(signal, x + reach * dx, y + reach * dy))
            floor = max(floor, lowest)
        depths[n] = top - floor
    return depths


@kernel
def _along_spokes(
    points: np.ndarray,
    starts: np.ndarray,
    centres: np.ndarray,
    signal: np.ndarray,
    odds: np.ndarray,
) -> np.ndarray:
    """Sample along the spokes to each vertex.

    Return the mean odds inside, and the mean and spread of the signal's drop.
    """
    table = np.empty((len(centres), 3))
    for r in range(len(centres)):
        cx = centres[r, 0]
        cy = centres[r, 1]
        inside = drops = squares = 0.0
        spokes = range(starts[r], starts[r + 1] - 1, 2)
        for i in spokes:
            dx = points[i, 0] - cx
            dy = points[i, 1] - cy
            inside += interpolate(odds, cx + 0.6 * dx, cy + 0.6 * dy)
            outside = interpolate(signal, cx + _OUTSIDE * dx, cy + _OUTSIDE * dy)
            drop = interpolate(signal, cx + 0.5 * dx, cy + 0.5 * dy) - outside
            drops = drops + drop
            squares = squares + drop * drop
        n = len(spokes)
        table[r, 0] = inside / n
        table[r, 1] = drops / n
        table[r, 2] = np.sqrt(max(squares / n - (drops / n) ** 2, 0.0))
    return table
