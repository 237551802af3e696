"""The radii to work at, from a person's labels and from what the teacher sees."""

from collections.abc import Sequence

import numpy as np

from treecrown.ground import Ground, centres, extent
from treecrown.layers.labels import Trees

FEW = 150
"""From so many labels on, they speak for the whole imagery."""
# The radius that is seen in the image is worth this many labels.
_WORTH = 40
# A grid finds crowns within this factor of its radius.
_REACH = 2.2
# The trees of a stand are some so many crown radii apart.
_SPACING = 2.6


def label_radii(trees: Trees) -> np.ndarray:
    """Those of polygons, or of the ellipses in boxes."""
    areas = Ground(trees.layer.crs, extent(trees.shapes)).areas(trees.shapes)
    return np.sqrt(areas / (4 if trees.kind == "boxes" else np.pi))


def typical_radius(trees: Trees, seen: Sequence[float]) -> float:
    """The median labelled crown's.

    A few neighbours may all be small or large. So the radius ``seen`` in the whole image counts too, as far
    as the labels hold crowns of that size. Points have no size of their own.
    """
    if trees.kind == "points":
        return seen[0] if seen else _rounded(_spacing(trees) / _SPACING)
    radii = label_radii(trees)
    median = float(np.median(radii))
    if len(radii) >= FEW or not seen:
        return _rounded(median)
    nearest = min(seen, key=lambda radius: abs(np.log(radius / median)))
    return _rounded(
        median * (np.clip(nearest, radii.min(), radii.max()) / median) ** min(_WORTH / len(radii), 1)
    )


def radii_for(
    seen: Sequence[float], labelled: float, labels: int, sizes: tuple[float, float]
) -> tuple[float, ...]:
    """The main one first: those ``seen`` whose size is a tree's, drawn towards the ``labelled``."""
    radii = [radius for radius in seen if sizes[0] <= radius <= sizes[1]]
    if not labels:
        return tuple(radii)
    distances = np.abs(np.log(np.divide(radii, labelled)))
    if not radii or distances.min() > np.log(_REACH):
        return (*radii, labelled) if labels < FEW else (labelled, *radii[1:])
    nearest = radii.pop(int(distances.argmin()))
    moved = _rounded(nearest * (labelled / nearest) ** (labels / (labels + _WORTH)))
    return (moved, *radii) if labels >= FEW or nearest == seen[0] else (*radii, moved)


def _spacing(trees: Trees) -> float:
    from scipy.spatial import KDTree

    places = Ground(trees.layer.crs, extent(trees.shapes)).positions(centres(trees.shapes))
    return float(np.median(KDTree(places).query(places, 2)[0][:, 1]))


def _rounded(radius: float) -> float:
    return float(f"{radius:.3g}")
