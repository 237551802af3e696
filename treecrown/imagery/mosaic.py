"""Rasters that touch, and the working grid that they share."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import shapely
from affine import Affine

from treecrown.errors import TreecrownError
from treecrown.ground import (
    Ground,
    extent,
    lon_lat,
    middle_of,
    move_points,
    move_shapes,
    same_crs,
    unit_of,
)
from treecrown.imagery.features import shared_bands
from treecrown.imagery.raster import Raster


class Box(NamedTuple):
    """Pixels of a grid, from (left, top) up to but not including (right, bottom)."""

    left: int
    top: int
    right: int
    bottom: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    def grown(self, margin: int) -> "Box":
        return Box(self.left - margin, self.top - margin, self.right + margin, self.bottom + margin)

    def clipped(self, other: "Box") -> "Box":
        left = max(self.left, other.left)
        top = max(self.top, other.top)
        return Box(left, top, min(self.right, other.right), min(self.bottom, other.bottom))

    def cut_to(self, chosen: np.ndarray) -> "Box":
        """Return the least box that holds its ``chosen`` pixels, of which there must be one."""
        rows = self.top + np.flatnonzero(chosen.any(axis=1))
        columns = self.left + np.flatnonzero(chosen.any(axis=0))
        return Box(int(columns[0]), int(rows[0]), int(columns[-1]) + 1, int(rows[-1]) + 1)

    def aligned(self, step: int) -> "Box":
        """Return the smallest box around this one whose sides are on multiples of ``step``."""
        return Box(*(v // step * step for v in self[:2]), *(-(-v // step) * step for v in self[2:]))

    def within(self, outer: "Box") -> tuple[slice, slice]:
        """Return its rows and columns in an array that covers ``outer``."""
        rows = slice(self.top - outer.top, self.bottom - outer.top)
        return rows, slice(self.left - outer.left, self.right - outer.left)

    def parts(self, longest: int, points: np.ndarray | None = None) -> list["Box"]:
        """Cut the box into equal parts, so that none is a sliver.

        If ``points`` are given, keep only the parts that hold one.
        """
        counts = -(-np.array(self.shape[::-1]).clip(1) // longest)
        step = -(-np.array(self.shape[::-1]).clip(1) // counts)
        every = np.ndindex(*counts)
        if points is None:
            cells: Iterable[Any] = every
        else:
            cells = np.unique((points // step).clip(0, counts - 1), axis=0)
        corners = [(self[:2] + np.multiply(cell, step)).astype(int) for cell in cells]
        return [Box(*corner.tolist(), *(corner + step).tolist()) for corner in corners]

    def tiles(self, side: int) -> Iterator["Box"]:
        """Yield the squares of ``side`` pixels, on the grid's own lattice, that the box touches."""
        whole = self.aligned(side)
        for top in range(whole.top, whole.bottom, side):
            for left in range(whole.left, whole.right, side):
                yield Box(left, top, left + side, top + side)


@dataclass(frozen=True)
class Grid:
    """Pixels that are square on the ground.

    They are counted from the origin of the CRS, so no pixel moves when tiles are added or cut up.
    """

    crs: str | None
    dx: float
    dy: float

    @property
    def unit(self) -> str:
        """The unit of radii on it: "m", or "px" without georeferencing."""
        return unit_of(self.crs)

    def scaled(self, factor: float) -> "Grid":
        """Return the grid whose pixels are ``factor`` times as large."""
        return Grid(self.crs, self.dx * factor, self.dy * factor)

    def to_map(self, points: np.ndarray, box: Box) -> np.ndarray:
        """Return map coordinates of (x, y) rows that count pixel centres from the corner of
        ``box``.
        """
        out = points.astype(float)
        for axis, step in enumerate((self.dx, self.dy)):
            out[:, axis] += box[axis] + 0.5
            out[:, axis] *= step
        return out

    def to_pixels(self, points: np.ndarray, box: Box) -> np.ndarray:
        return points / (self.dx, self.dy) - (box.left + 0.5, box.top + 0.5)

    def box_around(self, bounds: Sequence[float] | Sequence[np.ndarray] | np.ndarray) -> Box:
        (left, right), (top, bottom) = np.sort(
            np.reshape(bounds, (2, 2)) / (self.dx, self.dy), axis=0
        ).T
        return Box(math.floor(left), math.floor(top), math.ceil(right), math.ceil(bottom))

    def polygon(self, box: Box) -> shapely.Polygon:
        return shapely.box(
            box.left * self.dx, box.top * self.dy, box.right * self.dx, box.bottom * self.dy
        )


@dataclass(frozen=True)
class Mosaic:
    """Rasters that touch or overlap, with the outline of each in ``crs``."""

    rasters: tuple[Raster, ...]
    outlines: np.ndarray
    crs: str | None
    focus: shapely.Geometry | None = None
    """If only some of its ground is wanted, that."""

    @cached_property
    def grounds(self) -> np.ndarray:
        """The wanted part of each raster's outline."""
        if self.focus is None:
            return self.outlines
        return shapely.intersection(self.outlines, self.focus)

    @property
    def area(self) -> float:
        """Of the wanted ground, in square map units."""
        return float(shapely.area(self.grounds).sum())

    @property
    def name(self) -> str:
        others = len(self.rasters) - 1
        return self.rasters[0].path + (f" (and {others} touching)" if others else "")

    @cached_property
    def bounds(self) -> np.ndarray:
        return shapely.total_bounds(self.grounds)

    @cached_property
    def scale(self) -> tuple[float, float]:
        """Metres in a map unit at the middle, along x and y; rounded, so that it seldom changes."""
        along_x, along_y = Ground(self.crs, self.bounds).scale(*middle_of(self.bounds))
        return float(f"{along_x:.4g}"), float(f"{along_y:.4g}")

    @cached_property
    def pixel_sizes(self) -> np.ndarray:
        """The ground size of each raster's pixels: the side of a square of the same area."""
        counts = np.array([float(r.width * r.height) for r in self.rasters])
        return np.sqrt(shapely.area(self.outlines) * self.scale[0] * self.scale[1] / counts)

    @cached_property
    def bands(self) -> list[str]:
        return shared_bands(self.rasters)

    @cached_property
    def _index(self) -> shapely.STRtree:
        return shapely.STRtree(self.grounds)

    def grid(self, pixel: float) -> Grid:
        """Return the grid with pixels of ``pixel`` metres: north up, or as the file lies if it has
        no CRS.
        """
        return Grid(
            self.crs, pixel / self.scale[0], pixel / self.scale[1] * (-1 if self.crs else 1)
        )

    @cached_property
    def unit_grid(self) -> Grid:
        """The grid with pixels of a metre, to within 1 %. The rounding keeps it still as the mosaic
        grows.
        """
        along_x, along_y = (2 ** (round(32 * math.log2(scale)) / 32) for scale in self.scale)
        return Grid(self.crs, 1 / along_x, (-1 if self.crs else 1) / along_y)

    def in_own_crs(self) -> "Mosaic":
        """Return it in the commonest CRS of its rasters, which no other mosaic has a say in."""
        crs = Counter(raster.crs for raster in self.rasters).most_common(1)[0][0]
        if same_crs(crs, self.crs):
            return self
        outlines = outlines_of(self.rasters, crs)
        if self.focus is None:
            return Mosaic(self.rasters, outlines, crs)
        focus = move_shapes(shapely.union_all(self.grounds), self.crs, crs)
        return Mosaic(self.rasters, outlines, crs, shapely.make_valid(focus))

    def touching(self, shape: shapely.Geometry) -> tuple[Raster, ...]:
        return tuple(self.rasters[n] for n in sorted(self._index.query(shape, "intersects")))

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Return which rows of (x, y) lie on a raster."""
        return np.isin(
            np.arange(len(points)), self._index.query(shapely.points(points), "intersects")[0]
        )

    def bounds_near(self, shape: shapely.Geometry) -> np.ndarray:
        """Return the bounds of the rasters that touch ``shape``."""
        return extent(self.grounds[self._index.query(shape, "intersects")])

    def tiles(self, grid: Grid, side: int) -> list[Box]:
        """Return the squares of the grid that hold part of a raster, row by row."""
        parts = shapely.get_parts(self.grounds)
        around = map(grid.box_around, shapely.bounds(parts[shapely.area(parts) > 0]))
        boxes = {tile for box in around for tile in box.tiles(side)}
        return sorted(boxes, key=lambda box: (box.top, box.left))


def outline_of(raster: Raster, crs: str | None) -> shapely.Polygon:
    """Return the raster's border in ``crs``."""
    return shapely.Polygon(_border(raster.transform, raster.width, raster.height, raster.crs, crs))


def outlines_of(rasters: Sequence[Raster], crs: str | None) -> np.ndarray:
    return np.array([outline_of(raster, crs) for raster in rasters], object)


@lru_cache(maxsize=1024)
def _border(
    transform: Affine, width: int, height: int, source: str | None, target: str | None
) -> np.ndarray:
    border = shapely.box(0, 0, width, height)
    if not same_crs(source, target):
        border = shapely.segmentize(border, max(width, height) / 8)
    return move_points(
        np.column_stack(transform @ tuple(shapely.get_coordinates(border).T)), source, target
    )


def common_crs(rasters: Sequence[Raster], preferred: str | None = None) -> str | None:
    """Return the CRS for a run's layer.

    It is ``preferred``, or else the commonest. Where that cannot hold all rasters, it is degrees.
    """
    loose = [r for r in rasters if r.crs is None]
    if loose and len(rasters) > 1:
        raise TreecrownError(
            f"{loose[0].path}: has no georeferencing, so it cannot share a layer with other "
            "rasters. Run it on its own, or give it a world file and --crs."
        )
    if loose:
        return None
    crs = preferred or Counter(r.crs for r in rasters).most_common(1)[0][0]
    try:
        for raster in {r.crs: r for r in rasters if not same_crs(r.crs, crs)}.values():
            own = outline_of(raster, raster.crs)
            moved = outline_of(raster, crs)
            if (
                not 0.5
                < Ground(crs, moved.bounds).area(moved) / Ground(raster.crs, own.bounds).area(own)
                < 2
            ):
                return lon_lat()
    except TreecrownError:
        return lon_lat()
    return crs


def form_mosaics(
    rasters: Sequence[Raster], crs: str | None, focus: shapely.Geometry | None = None
) -> list[Mosaic]:
    """Group rasters that lie within a few pixels of each other."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    outlines = outlines_of(rasters, crs)
    pixels = np.sqrt(shapely.area(outlines) / [float(r.width * r.height) for r in rasters])
    pairs = shapely.STRtree(outlines).query(outlines, "dwithin", 8 * pixels)
    count, group = connected_components(
        coo_array((np.ones(pairs.shape[1]), tuple(pairs))), directed=False
    )
    groups = (np.flatnonzero(group == n).tolist() for n in range(count))
    return [Mosaic(tuple(rasters[n] for n in rows), outlines[rows], crs, focus) for rows in groups]


def finest_pixel(rasters: Sequence[Raster], grid: Grid) -> float:
    """Return the side of the rasters' smallest pixel in the grid's own; infinite without any."""
    areas = (outline_of(r, grid.crs).area / (float(r.width) * r.height) for r in rasters)
    return float(np.sqrt(min(areas, default=np.inf) / abs(grid.dx * grid.dy)))
