"""Crowns on their way from a window to the layer."""

from dataclasses import dataclass, field, replace

import numpy as np
import shapely

from treecrown.contour.signs import COLUMNS
from treecrown.formats.canopy import Mask
from treecrown.rings import Rings


@dataclass(frozen=True)
class Found:
    """Crowns; and on the map, the imaged part of the window's core, its canopy and its signs of
    trouble.
    """

    rings: Rings
    columns: dict[str, np.ndarray]
    """A value for each ring, by the name of its field."""
    footprint: shapely.Geometry = field(default_factory=shapely.MultiPolygon)
    canopy: Mask | None = None
    signs: np.ndarray = field(default_factory=lambda: np.empty((0, COLUMNS)))
    """``contour.signs`` has the columns."""
    pieces: int = 0
    """How many of the rings are pieces of a region that the window's edge cut."""
    unseen: shapely.Geometry = field(default_factory=shapely.MultiPolygon)
    """On the map: the part of the core that has pixels, but no detail at the scale of a crown."""
    copies: dict[str, str] = field(default_factory=dict)
    """The checksum of each raster whose time stamps were not those of the plan."""

    def take(self, which: np.ndarray, rings: Rings | None = None) -> "Found":
        """Return some of the crowns, with new ``rings`` if those are given."""
        columns = {name: values[which] for name, values in self.columns.items()}
        return replace(
            self, rings=self.rings.take(which) if rings is None else rings, columns=columns
        )
