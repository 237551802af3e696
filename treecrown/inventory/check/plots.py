"""Drawing a probability sample of plots: squares of one grid over all imaged ground.

Each draw takes the square under a random place, or under a random crown. Draws go on until there
are enough different squares, so the first few plots are a sample too, and a review can stop at any
time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from treecrown.formats.answers import Plot
from treecrown.ground import Ground, polygonal

_TREES_A_PLOT = 10  # that a plot is sized for
_NEIGHBOURS = 8  # from whose distance the density around a tree is taken
# A plot's side in metres or pixels: its limits, and what it is without any crown to go by.
_SIDES = {True: (4.0, 80.0, 25.0), False: (16.0, 2000.0, 100.0)}
# The share of the draws that go by area, so that ground where we found nothing is looked at too.
_BY_AREA = 0.65
_ANYWHERE_SHARE = 0.1  # with stands: the share of the draws for all imaged ground
_EVEN_SHARE = 0.4  # with stands: the share that is split evenly between them
# The most that squares without a crown get of the draws, so that a blank tile cannot escape.
_BLANK_SHARE = 0.15
_MUCH_BLANK = 0.04  # they get all of that once they are this share of the ground
_BLANK_SIDE = 0.5
"""Of those squares, as a share of a plot's."""
_MOST_DRAWS_A_PLOT = 60  # after which the imagery is taken to hold no further plot
_MOST_SQUARES = 200_000  # beyond which the squares without a crown are made larger


@dataclass(frozen=True)
class _Zone:
    """Ground and its crowns' centres, with the share of the draws that fall there."""

    shape: shapely.Geometry
    centres: np.ndarray
    share: float

    @cached_property
    def _triangles(self) -> tuple[np.ndarray, np.ndarray]:
        parts = shapely.get_parts(shapely.constrained_delaunay_triangles(self.shape))
        return shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3], np.cumsum(
            shapely.area(parts)
        )

    @property
    def by_area(self) -> float:
        if len(self.centres):
            return _BY_AREA
        return 1.0

    def point(self, rng: np.random.Generator) -> np.ndarray:
        if rng.random() >= self.by_area:
            return self.centres[rng.integers(len(self.centres))]
        corners, areas = self._triangles
        return rng.dirichlet((1, 1, 1)) @ corners[np.searchsorted(areas, rng.random() * areas[-1])]

    def chance(self, square: shapely.Polygon) -> float:
        """Return the probability that a draw from this zone hits ``square``."""
        if not square.intersects(self.shape):
            return 0.0
        low, high = np.reshape(square.bounds, (2, 2))
        crowns = ((self.centres >= low) & (self.centres < high)).all(axis=1).sum() / max(
            len(self.centres), 1
        )
        ground = self.by_area * square.intersection(self.shape).area / self.shape.area
        return ground + (1 - self.by_area) * crowns


class Frame:
    """All the plots that could be drawn."""

    def __init__(
        self,
        footprint: shapely.Geometry,
        centres: np.ndarray,
        ground: Ground,
        stands: Sequence[shapely.Geometry] = (),
    ) -> None:
        self._footprint = footprint
        self._corner = np.array(footprint.bounds[:2])
        self._step = _step(footprint, centres, ground)
        self.blank = blank_ground(footprint, centres, ground)
        self._known: dict[tuple[int, ...], tuple[shapely.Geometry, float]] = {}
        imaged = [shape for stand in stands if (shape := polygonal(stand & footprint)).area > 0]
        shares = [(footprint, _ANYWHERE_SHARE if imaged else 1.0)]
        shares += [(shape, _EVEN_SHARE / len(imaged)) for shape in imaged]
        shares += [(shapely.union_all(imaged), 1 - _ANYWHERE_SHARE - _EVEN_SHARE)] if imaged else []
        if more := _BLANK_SHARE * min(self.blank.area / footprint.area / _MUCH_BLANK, 1):
            shares = [*((shape, share * (1 - more)) for shape, share in shares), (self.blank, more)]
        shapely.prepare([shape for shape, _ in shares])
        self._zones = [
            _Zone(s, centres[shapely.intersects_xy(s, *centres.T)], share) for s, share in shares
        ]

    def draw(self, count: int, rng: np.random.Generator) -> list[Plot]:
        """Draw ``count`` plots, or fewer if the imagery does not hold so many."""
        draws: dict[tuple[int, ...], int] = {}
        shares = np.cumsum([zone.share for zone in self._zones])
        for _ in range(count * _MOST_DRAWS_A_PLOT):
            zone = self._zones[np.searchsorted(shares, rng.random() * shares[-1])]
            cell = tuple(((zone.point(rng) - self._corner) // self._step).astype(int).tolist())
            if cell not in draws and not self._plot(cell)[0].is_empty:
                if len(draws) == count:
                    break
                draws[cell] = 0
            # A plot counts the draws up to the next new one: stopping at a hit would overrate it.
            if draws:
                draws[next(reversed(draws))] += 1
        return [
            Plot(n, *self._plot(cell), waited) for n, (cell, waited) in enumerate(draws.items(), 1)
        ]

    def _plot(self, cell: tuple[int, ...]) -> tuple[shapely.Geometry, float]:
        if cell not in self._known:
            low = self._corner + self._step * cell
            high = self._corner + self._step * np.add(cell, 1)
            square = shapely.box(*low, *high)
            chance = sum(zone.share * zone.chance(square) for zone in self._zones)
            self._known[cell] = polygonal(square & self._footprint), float(chance)
        return self._known[cell]


def blank_ground(
    footprint: shapely.Geometry, centres: np.ndarray, ground: Ground
) -> shapely.MultiPolygon:
    """Return the imaged part of the squares that hold no crown.

    They are smaller than plots, if they can be.
    """
    step = _BLANK_SIDE * _step(footprint, centres, ground)
    corner = np.array(footprint.bounds[:2])
    boxes = []
    spans = shapely.bounds(shapely.get_parts(footprint)).reshape(-1, 2, 2)
    step = step * np.ceil(
        np.sqrt(np.ptp(spans, axis=1).prod(axis=1).sum() / step.prod() / _MOST_SQUARES)
    )
    taken = np.append(np.unique(((centres - corner) // step) @ (1, 1j)), np.inf)
    for low, high in ((spans - corner) // step).astype(int):
        rows, columns = np.mgrid[low[1] : high[1] + 1, low[0] : high[0] + 1]
        cells = columns + 1j * rows
        empty = taken[np.searchsorted(taken, cells)] != cells
        row, edge = np.nonzero(np.diff(empty, axis=1, prepend=False, append=False))
        first = np.column_stack([edge[::2], row[::2]])
        last = np.column_stack([edge[1::2], row[::2] + 1])
        boxes += list(
            shapely.box(*(corner + step * (low + first)).T, *(corner + step * (low + last)).T)
        )
    return polygonal(shapely.union_all(boxes) & footprint)


def _step(footprint: shapely.Geometry, centres: np.ndarray, ground: Ground) -> np.ndarray:
    """Return a plot's sides in map units."""
    scale = np.array(ground.scale(*footprint.centroid.coords[0]))
    return _side(centres * scale, bool(ground.crs)) / scale


def _side(centres: np.ndarray, in_metres: bool) -> float:
    """Return the side of a square that holds about ten trees where a typical tree stands."""
    from scipy.spatial import KDTree

    least, most, usual = _SIDES[in_metres]
    if len(centres) <= _NEIGHBOURS:
        return usual
    reach = np.median(
        KDTree(centres).query(centres[:: len(centres) // 5000 + 1], _NEIGHBOURS + 1)[0][:, -1]
    )
    return float(
        f"{np.clip(reach * np.sqrt(np.pi * _TREES_A_PLOT / _NEIGHBOURS), least, most):.2g}"
    )
