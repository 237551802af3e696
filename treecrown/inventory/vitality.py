"""Each crown's NDVI, and which crowns are weak beside their neighbours. It ranks, and diagnoses nothing."""

import numpy as np

BANDS = ("nir", "red")
# The core reaches this share of a crown's radius.
_CORE = 0.65
# A crown is compared with so many neighbours within so many working pixels, and not with fewer than the last.
_NEIGHBOURS, _REACH, _FEWEST = 24, 48, 4
# It is weak this far below their lower quartile: in their standard deviations, and at least in NDVI. The
# quartile is that of the shaded ones where a shadow's edge runs between them.
_DEVIATIONS, _LEAST_DROP = 3.0, 0.08
# A normal distribution's upper quartile lies so many standard deviations above its median.
_QUARTILE = 0.675
# The least drop that always counts, however much the neighbours differ.
_SURE_DROP = 0.2


def crown_ndvi(nir: np.ndarray, red: np.ndarray, owner: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The mean over the brighter half of each crown's core. ``owner`` numbers the crowns from 1."""
    y, x = np.nonzero(owner)
    crown, count = owner[y, x] - 1, len(centres)
    nir, red = np.maximum(nir[y, x], 0), np.maximum(red[y, x], 0)

    def mean(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return np.bincount(crown, values * chosen, count) / np.maximum(np.bincount(crown, chosen, count), 1)

    away = np.hypot(x - centres[crown, 0], y - centres[crown, 1])
    reach = _CORE * np.sqrt(np.bincount(crown, None, count) / np.pi)
    nearest = np.full(count, np.inf)
    np.minimum.at(nearest, crown, away)
    core = away <= np.maximum(reach, nearest)[crown]
    light = nir + red
    sunlit = core & (light >= 0.9999 * mean(light, core)[crown])
    return mean((nir - red) / np.maximum(light, 1e-12), sunlit)


def weak(ndvi: np.ndarray, centres: np.ndarray, reach: float = 1.0) -> np.ndarray:
    """``centres`` are in pixels, and the largest trees are ``reach`` times as large as the working radius."""
    from scipy.spatial import KDTree

    flags = np.zeros(len(ndvi), bool)
    if len(ndvi) <= _FEWEST:
        return flags
    others = KDTree(centres).query(centres, _NEIGHBOURS + 1, distance_upper_bound=_REACH * reach)[1][:, 1:]
    around = np.sort(np.append(ndvi, np.nan)[others], axis=1)
    counts = np.isfinite(around).sum(axis=1)
    around[counts < _FEWEST] = np.quantile(
        ndvi, np.linspace(0, 1, _NEIGHBOURS)
    )  # a lone tree has all the others
    last = np.where(counts < _FEWEST, _NEIGHBOURS, counts) - 1
    low, middle, high = (
        around[np.arange(len(ndvi)), np.rint(share * last).astype(int)] for share in (0.25, 0.5, 0.75)
    )
    spread = np.minimum(high - middle, middle - low) / _QUARTILE
    return ndvi < low - np.clip(_DEVIATIONS * spread, _LEAST_DROP, _SURE_DROP)
