"""Crowns that were found on several grids, brought together so that each tree appears once."""

from collections.abc import Sequence

import numpy as np
import shapely

from treecrown.rings import Rings

# Gaps between small crowns do not count against them, as long as they fill this share of a large
# one.
_FILLED = 0.5


def merged(rings: Sequence[Rings], scores: Sequence[np.ndarray]) -> tuple[Rings, np.ndarray]:
    """Return the crowns that stay, and their rows.

    The grids come finest first, in the same coordinates.

    A large crown stays if it scores more than the smaller ones in its place. Those then give way to
    it.
    """
    kept = rings[0]
    rows = np.arange(len(rings[0]))
    all_scores = np.concatenate(scores)
    before = len(kept)
    for coarse, own in zip(rings[1:], scores[1:], strict=True):
        large = coarse.polygons()
        small = kept.polygons()
        big, little = shapely.STRtree(small).query(large, "intersects")
        shared = shapely.area(shapely.intersection(large[big], small[little]))
        filled, support = (
            np.bincount(big, shared * by, len(large)) for by in (1, all_scores[rows[little]])
        )
        wins = own * np.maximum(filled, _FILLED * shapely.area(large)) >= support
        kept, stay = kept.yielding(little[wins[big]], large[big[wins[big]]])
        kept = Rings.join([kept, coarse.take(wins)])
        rows = np.concatenate([rows[stay], before + np.flatnonzero(wins)])
        before = before + len(coarse)
    return kept, rows
