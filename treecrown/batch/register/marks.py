"""Telling whether two crowns are the same outline, or the same tree."""

from functools import cached_property
from typing import Any

import numpy as np
import shapely

from treecrown.formats.register import MARK
from treecrown.ground import Ground, centres
from treecrown.inventory.matching import Pairs

_SAME_OUTLINE = 3e-4
"""Of a crown's size. A GIS that rounds coordinates to millimetres changes it by less."""
_NEIGHBOURS = 6  # the nearest crowns that one is compared with


def marks_at(
    middles: np.ndarray, areas: np.ndarray, bounds: np.ndarray, ground: Ground
) -> np.ndarray:
    """Return the marks of crowns with these figures in map units. They have no ids yet."""
    marks = np.zeros(len(areas), MARK)
    marks["centre"] = middles
    marks["radius"] = np.sqrt(areas * ground.area_scale(middles) / np.pi)
    marks["area"] = areas
    marks["box"] = bounds - np.tile(middles, 2)
    return marks


def marks_of(shapes: np.ndarray, ground: Ground) -> np.ndarray:
    return marks_at(centres(shapes), shapely.area(shapes), shapely.bounds(shapes), ground)


def are_same_outline(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Compare two arrays of marks, row by row."""
    slack = _SAME_OUTLINE * np.sqrt(first["area"])
    same_place = np.abs(first["centre"] - second["centre"]).max(axis=1, initial=0) <= slack
    same_box = np.abs(first["box"] - second["box"]).max(axis=1, initial=0) <= slack
    same_area = np.abs(first["area"] - second["area"]) <= _SAME_OUTLINE * first["area"]
    return same_place & same_box & same_area


class Discs:
    """Some crowns, each taken as a disc of its own area."""

    def __init__(self, marks: np.ndarray, ground: Ground) -> None:
        self.marks = marks
        self._ground = ground

    @cached_property
    def _index(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._ground.positions(self.marks["centre"]))

    def overlaps(self, others: np.ndarray) -> Pairs:
        """Return the pairs of ``others`` (as crowns) and these (as labels) that overlap.

        A pair's quality is the area that the two share.
        """
        count = min(_NEIGHBOURS, len(self.marks))
        if not (count and len(others)):
            return Pairs.join([])
        places = self._ground.positions(others["centre"])
        distances, own = self._index.query(places, list(range(1, count + 1)))
        other = np.repeat(np.arange(len(others)), count)
        own = own.ravel()
        shared = _lens(others["radius"][other], self.marks["radius"][own], distances.ravel())
        return Pairs(other, own, shared).take(shared > 0)

    def ious(self, others: np.ndarray, pairs: Pairs) -> np.ndarray:
        """Return the intersection over union of each pair that ``overlaps`` gave."""
        both = disc_areas(others[pairs.crowns]) + disc_areas(self.marks[pairs.labels])
        return pairs.quality / (both - pairs.quality)


def disc_areas(marks: np.ndarray) -> np.ndarray:
    return np.pi * marks["radius"].astype(float) ** 2


def _lens(first: np.ndarray, second: np.ndarray, apart: np.ndarray) -> np.ndarray:
    """Return the area that two discs share, from their radii and the distance of their centres."""
    apart = np.maximum(apart, 1e-9)
    area = np.zeros(len(apart))
    for own, other in ((first, second), (second, first)):
        own = np.maximum(own.astype(float), 1e-9)
        cosine = (apart**2 + own**2 - other.astype(float) ** 2) / (2 * apart * own)
        angle = np.arccos(cosine.clip(-1, 1))
        area += own**2 * (angle - np.sin(2 * angle) / 2)
    return np.minimum(area, np.pi * np.minimum(first, second).astype(float) ** 2)
