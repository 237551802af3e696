"""The ladder of radii that a network looks from, and the field that gives each place its own rung.

A network's idea of one tree depends on how closely it looks. Nothing is decided for a whole run, so
a place's scale depends on its own neighbourhood alone.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from treecrown.contour.filters import blur, resampled
from treecrown.imagery.mosaic import Box, Grid, finest_pixel
from treecrown.imagery.raster import Raster
from treecrown.settings import WORKING_RADIUS

FEWEST_PIXELS = 3.0  # a rung is left out where its radius spans fewer of the raster's pixels
_USUAL_FINEST = {"m": 2.0, "px": 4.0}
"""By unit: crowns of this radius are common, so coarse pixels are enlarged to look for them."""
_FEWEST_ENLARGED = 1.4  # but a radius must still span so many pixels
CELL = {"m": 4.0, "px": 32.0}  # by unit: the side of a field's cells


@dataclass(frozen=True)
class Ladder:
    """The radii that a place's scale is chosen among. Each rung is √2 times the one below."""

    smallest: float
    """The radius of rung 0. If it equals ``largest``, the scale is fixed."""
    largest: float
    restores: bool = True
    """True if a network sees the imagery with its haze taken off, and coarse pixels enlarged."""

    @property
    def top(self) -> int:
        """The highest rung."""
        return round(self.rung_of(self.largest))

    @property
    def radii(self) -> tuple[float, ...]:
        return tuple(self.radius_at(rung) for rung in range(self.top + 1))

    def radius_at(self, rung: float) -> float:
        return float(self.smallest * 2 ** (rung / 2))

    def rung_of(self, radius: float) -> float:
        return 2 * math.log2(radius / self.smallest)

    def reaching(self, radius: float) -> "Ladder":
        """Return the ladder with as many more rungs as it takes to come near ``radius``."""
        nearest = self.radius_at(round(self.rung_of(radius)))
        return replace(
            self, smallest=min(self.smallest, nearest), largest=max(self.largest, nearest)
        )

    def fixed_at(self, radius: float) -> "Ladder":
        return replace(self, smallest=radius, largest=radius)

    def table(self) -> dict[str, float]:
        """Return it as a params file holds it."""
        table = {"smallest": self.smallest, "largest": self.largest}
        if self.restores:
            table["restores"] = 1
        return table

    def grid_at(self, rung: int, unit_grid: Grid) -> Grid:
        """Return the grid on which that rung's radius spans the working radius."""
        return unit_grid.scaled(self.radius_at(rung) / WORKING_RADIUS)

    def finest_rung(self, rasters: Sequence[Raster], unit_grid: Grid) -> int:
        """Return the lowest rung that the finest of the rasters has the pixels for; at most the top
        one.
        """
        pixel = finest_pixel(rasters, unit_grid)
        least = FEWEST_PIXELS * pixel
        if self.restores:
            least = np.clip(_USUAL_FINEST[unit_grid.unit], _FEWEST_ENLARGED * pixel, least)
        return int(np.sum(np.array(self.radii[:-1]) < 0.999 * least))


USUAL_LADDERS = {"m": Ladder(1.0, 8.0), "px": Ladder(4.0, 64.0)}
"""By unit."""


@dataclass(frozen=True)
class Cells:
    """A box of the coarse grid that fields lie on."""

    grid: Grid
    box: Box

    @classmethod
    def around(cls, bounds: Sequence[float], unit_grid: Grid, margin: int) -> "Cells":
        """Return the cells within ``bounds``, which are in map coordinates, and ``margin`` more
        around.
        """
        grid = unit_grid.scaled(CELL[unit_grid.unit])
        return cls(grid, grid.box_around(bounds).grown(margin))

    def smoothed_sum(self, places: np.ndarray, values: np.ndarray, sigma: float) -> np.ndarray:
        """Sum the ``values`` at rows of map (x, y) into the cells, and smooth them over ``sigma``
        cells.
        """
        rows, columns = self.box.shape
        y = np.floor(places[:, 1] / self.grid.dy).astype(int) - self.box.top
        x = np.floor(places[:, 0] / self.grid.dx).astype(int) - self.box.left
        within = (y >= 0) & (y < rows) & (x >= 0) & (x < columns)
        sums = np.bincount((y * columns + x)[within], values[within], rows * columns)
        return blur(sums.reshape(rows, columns).astype(float), sigma)

    def bounds_of(self, chosen: np.ndarray) -> tuple[float, ...]:
        """Return the map bounds of the ``chosen`` cells, of which there must be one."""
        return tuple(self.grid.polygon(self.box.cut_to(chosen)).bounds)


@dataclass(frozen=True)
class Field:
    """A value for each cell. In a field of scale it is a fractional rung."""

    cells: Cells
    values: np.ndarray

    @classmethod
    def even(cls, value: float, bounds: Sequence[float], unit_grid: Grid) -> "Field":
        cells = Cells.around(bounds, unit_grid, 0)
        return cls(cells, np.full(np.maximum(cells.box.shape, 1), value, np.float32))

    def on(self, grid: Grid, box: Box) -> np.ndarray:
        """Interpolate the field at the pixels of another box."""
        own = self.cells.grid
        corner = own.to_pixels(grid.to_map(np.zeros((1, 2)), box), self.cells.box)[0]
        return resampled(self.values[None], corner, grid.dx / own.dx, box.shape)[0]
