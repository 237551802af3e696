"""Each crown's NDVI, and which crowns are weak or dead beside their neighbours.

It diagnoses nothing.
"""

import numpy as np

BANDS = ("nir", "red")
_CORE = 0.65  # of a crown's radius
_NEIGHBOURS = 24  # that a crown is compared with
_REACH = 48  # working pixels within which they must stand
_FEWEST = 4  # with fewer neighbours, it is compared with the whole window
# A crown is compared with its neighbours' lower quartile, which is that of the shaded ones where a
# shadow's edge runs between them.
_DEVIATIONS = 3.0  # it is weak so many of their standard deviations below that
_LEAST_DROP = 0.08  # in NDVI; a smaller drop is never weak
_SURE_DROP = 0.2  # in NDVI; a larger drop is always weak
_DEAD_DROP = 0.3  # in NDVI; from this drop on, a crown without leaves is dead
_LEAFLESS = 0.12  # the NDVI below which a crown has no leaves
_QUARTILE = 0.675  # standard deviations from a normal distribution's median to its quartile


def crown_ndvi(
    nir: np.ndarray, red: np.ndarray, owner: np.ndarray, centres: np.ndarray
) -> np.ndarray:
    """Return the mean NDVI over the brighter half of each crown's core.

    ``owner`` numbers the crowns from 1.
    """
    y, x = np.nonzero(owner)
    crown = owner[y, x] - 1
    count = len(centres)
    nir = np.maximum(nir[y, x], 0)
    red = np.maximum(red[y, x], 0)

    def mean(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return np.bincount(crown, values * chosen, count) / np.maximum(
            np.bincount(crown, chosen, count), 1
        )

    away = np.hypot(x - centres[crown, 0], y - centres[crown, 1])
    reach = _CORE * np.sqrt(np.bincount(crown, None, count) / np.pi)
    nearest = np.full(count, np.inf)
    np.minimum.at(nearest, crown, away)
    core = away <= np.maximum(reach, nearest)[crown]
    light = nir + red
    sunlit = core & (light >= 0.9999 * mean(light, core)[crown])
    return mean((nir - red) / np.maximum(light, 1e-12), sunlit)


def weak_and_dead(
    ndvi: np.ndarray, centres: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return which crowns are weak, and which of those are dead.

    ``centres`` are in pixels, and the typical crown is ``size`` times as large as the working
    radius.
    """
    from scipy.spatial import KDTree

    if len(ndvi) <= _FEWEST:
        return np.zeros(len(ndvi), bool), np.zeros(len(ndvi), bool)
    others = KDTree(centres).query(centres, _NEIGHBOURS + 1, distance_upper_bound=_REACH * size)[1][
        :, 1:
    ]
    around = np.sort(np.append(ndvi, np.nan)[others], axis=1)
    counts = np.isfinite(around).sum(axis=1)
    # A lone tree is compared with all the others.
    around[counts < _FEWEST] = np.quantile(ndvi, np.linspace(0, 1, _NEIGHBOURS))
    last = np.where(counts < _FEWEST, _NEIGHBOURS, counts) - 1
    rows = np.arange(len(ndvi))
    low, middle, high = (
        around[rows, np.rint(share * last).astype(int)] for share in (0.25, 0.5, 0.75)
    )
    spread = np.minimum(high - middle, middle - low) / _QUARTILE
    weak = ndvi < low - np.clip(_DEVIATIONS * spread, _LEAST_DROP, _SURE_DROP)
    return weak, ndvi < np.minimum(low - _DEAD_DROP, _LEAFLESS)
