"""The unit of work, one square of the working grid, as plain data."""

from dataclasses import dataclass
from typing import NamedTuple

import shapely

from treecrown.contour.detect import HALO
from treecrown.evidence.likelihood import Resources
from treecrown.evidence.model import Model
from treecrown.evidence.views import Imagery
from treecrown.imagery.mosaic import Box, Grid, outlines_of
from treecrown.imagery.raster import Raster
from treecrown.measures.measure import Measure
from treecrown.version import VERSION

WIDEST = HALO - 16
"""No crown is wider than this, in its grid's pixels.

A wider region of the one-level-set methods is cut at seams.
"""
LADDER_HALO = 32
"""The halo on a ladder, in each rung's pixels.

It is the contour's: networks read their own context.
"""


class Scale(NamedTuple):
    """What a window reads for one radius."""

    grid: Grid
    box: Box
    radius: float
    """The crown radius that spans the working radius on ``grid``."""


@dataclass(frozen=True)
class Window:
    """A task, as plain data.

    It owns the crowns whose centres lie in ``core``, which is on its finest grid.
    """

    imagery: Imagery
    scales: tuple[Scale, ...]
    """The finest first."""
    core: Box
    model: Model | None
    """None where there are no trees to look for: only the imaged area is measured."""
    key: str
    """Changes with anything that could change the result."""
    resources: Resources
    wanted: bytes | None = None
    """If only a part of the core is to be worked on, that part as WKB."""
    measures: tuple[Measure, ...] = ()
    """Those that read the imagery."""
    version: str = VERSION

    @property
    def rasters(self) -> tuple[Raster, ...]:
        return self.imagery.rasters

    @property
    def grid(self) -> Grid:
        return self.scales[0].grid

    @property
    def box(self) -> Box:
        return self.scales[0].box

    @property
    def ground(self) -> shapely.Geometry:
        """The part of the map that it is to work on."""
        if self.wanted:
            return shapely.from_wkb(self.wanted)
        return self.grid.polygon(self.core)

    @property
    def imaged_pixels(self) -> float:
        """About how many pixels of its core lie on a raster."""
        outlines = shapely.union_all(outlines_of(self.rasters, self.grid.crs))
        return float((outlines & self.ground).area / abs(self.grid.dx * self.grid.dy))

    @property
    def widest(self) -> int:
        return round(WIDEST * self.scales[-1].grid.dx / self.grid.dx)
