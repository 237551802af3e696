"""Signs that a count or an area may be wrong, summed over squares to judge a tile or stand."""

from dataclasses import replace

import numpy as np

from treecrown.contour import scoring
from treecrown.contour.detect import Candidates
from treecrown.settings import TRAITS, Weights

X = 0  # the column with a square's x
Y = 1  # and that with its y
CROWNS = 2  # how many crowns it has
RADII = 3  # the sum of their radii, in metres
BORDERLINE = 4  # how many regions scored about min_score, whether or not they passed
CANOPY = 5  # its pixels of canopy
UNCLAIMED = 6  # those of them that no crown holds
COLUMNS = 7
_SQUARE_SIDE = 16  # working pixels


def count_signs(
    found: Candidates, scores: np.ndarray, accepted: np.ndarray, weights: Weights, radius: float
) -> np.ndarray:
    """Sum the crowns, their radii and the borderline regions in each square.

    ``radius`` is the grid's, in metres.
    """
    radii = radius * np.exp(found.traits[:, TRAITS.index("size")]) * accepted
    least = float(np.clip(weights.min_score, 0.05, 0.95))
    odds = scores * (1 - least) / np.maximum(least * (1 - scores), 1e-9)
    borderline = (
        4 * odds / (1 + odds) ** 2 * scoring.accepted(found.traits, replace(weights, min_score=0.0))
    )
    columns = {CROWNS: accepted, RADII: radii, BORDERLINE: borderline}
    return _table(found.centres.T, found.owner.shape, columns)


def area_signs(canopy: np.ndarray, claimed: np.ndarray) -> np.ndarray:
    """Sum the canopy and its unclaimed part in each square.

    Every other row and column is enough for that.
    """
    y, x = np.nonzero(canopy[::2, ::2])
    columns = {CANOPY: np.full(len(x), 4), UNCLAIMED: 4 * ~claimed[::2, ::2][y, x]}
    return _table(2 * np.array([x, y]), canopy.shape, columns)


def _table(
    points: np.ndarray, shape: tuple[int, ...], columns: dict[int, np.ndarray]
) -> np.ndarray:
    """Return a row for each square that holds any of ``points``, which are x and y."""
    high, wide = (-(-n // _SQUARE_SIDE) for n in shape)
    x, y = (points // _SQUARE_SIDE).astype(int, copy=False)
    square = y.clip(0, high - 1) * wide + x.clip(0, wide - 1)
    table = np.zeros((high * wide, COLUMNS))
    table[:, Y], table[:, X] = (np.indices((high, wide)).reshape(2, -1) + 0.5) * _SQUARE_SIDE - 0.5
    for column, values in columns.items():
        table[:, column] = np.bincount(square, values, len(table))
    return table[table[:, CROWNS:].any(axis=1)]
