"""Signs that a count may be wrong, summed over small squares so that any tile or stand can be judged."""

from dataclasses import replace

import numpy as np

from treecrown.model import scoring
from treecrown.model.detect import Candidates
from treecrown.model.likelihood import Maps
from treecrown.params import Weights

X, Y, CROWNS, BORDERLINE, CANOPY, UNCLAIMED = range(6)
COLUMNS = 6
"""A square's place; its crowns; its near misses and narrow passes; the pixels that look like crown; and those
of them that no crown holds."""
_SIDE = 16


def signs_of(
    found: Candidates,
    scores: np.ndarray,
    accepted: np.ndarray,
    maps: Maps,
    cover: np.ndarray,
    weights: Weights,
) -> np.ndarray:
    """A row for each square that has any."""
    rows, columns = (-(-n // _SIDE) for n in cover.shape)
    table = np.zeros((rows * columns, COLUMNS))
    table[:, Y], table[:, X] = (np.indices((rows, columns)).reshape(2, -1) + 0.5) * _SIDE - 0.5
    canopy = (maps.odds[::2, ::2] > 0.5) & (cover[::2, ::2] >= 0.5)
    for column, mask in (
        (CANOPY, canopy),
        (UNCLAIMED, canopy & ~np.append(False, accepted)[found.owner[::2, ::2]]),
    ):
        y, x = np.nonzero(mask)
        table[:, column] = 4 * np.bincount(
            y // (_SIDE // 2) * columns + x // (_SIDE // 2), None, rows * columns
        )
    x, y = (found.centres // _SIDE).clip(0, (columns - 1, rows - 1)).astype(int).T
    least = float(np.clip(weights.min_score, 0.05, 0.95))
    odds = scores * (1 - least) / np.maximum(least * (1 - scores), 1e-9)
    borderline = 4 * odds / (1 + odds) ** 2 * scoring.accepted(found.traits, replace(weights, min_score=0.0))
    for column, values in ((CROWNS, accepted), (BORDERLINE, borderline)):
        table[:, column] = np.bincount(y * columns + x, values, rows * columns)
    return table[table[:, CROWNS:].any(axis=1)]
