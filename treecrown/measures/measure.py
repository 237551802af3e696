"""What every measure offers: its fields, their values for each crown, and their sums for each
stand.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from treecrown.contour.detect import Candidates
from treecrown.evidence.likelihood import Patch, Resources
from treecrown.evidence.model import Model
from treecrown.evidence.views import Imagery
from treecrown.imagery.mosaic import Box, Grid, Mosaic
from treecrown.imagery.raster import Raster
from treecrown.layers.shapefile import Field
from treecrown.measures.found import Found
from treecrown.rings import Rings

Columns = Mapping[str, np.ndarray]


class Occasion(NamedTuple):
    """What a measure is told of a run, before any work."""

    options: Mapping[str, Any]
    """Those of ``segment`` that ask for measures."""
    rasters: Sequence[Raster]
    crs: str | None
    """The layer's."""
    folder: Path
    """Where it may keep files from run to run."""


class Site(NamedTuple):
    """The window whose crowns are measured."""

    imagery: Imagery
    grid: Grid
    box: Box
    model: Model
    resources: Resources


class Summary(ABC):
    """Sums some fields over each stand's crowns, as they stream past."""

    @abstractmethod
    def add(self, stands: np.ndarray, values: Columns) -> None:
        """Take some crowns: the position of each one's stand, and its fields."""

    @abstractmethod
    def columns(self, stand: int, count: int | None, hectares: float | None) -> dict[str, Any]:
        """Return a stand's statistics. ``count`` is None if it is not imaged."""


class Measure(ABC):
    """An attribute of crowns. It fills its fields in whichever of three steps has what it needs.

    A measure that reads the imagery works on the windows, so that its values are checkpointed. One
    that reads other files works on the finished crowns, so that changing those files repeats no
    window.
    """

    fields: ClassVar[tuple[Field, ...]]
    reads_imagery: ClassVar[bool] = False
    """True if it works on the windows.

    It must then be plain data, which can be sent to a worker.
    """

    @classmethod
    @abstractmethod
    def asked_for(cls, occasion: Occasion) -> Self | None:
        """Return the measure if the run asks for it, or raise an error if it cannot be had."""

    @classmethod
    @abstractmethod
    def summary(cls, fields: Collection[str], stands: int) -> Summary | None:
        """Return what sums a layer with these ``fields``; None if it has none of this measure's."""

    @property
    def mark(self) -> object:
        """Changes with anything that could change its values, other than the crowns and the
        imagery.
        """
        return self.fields

    def bands_to_read(self, available: Sequence[str]) -> Sequence[str]:
        return ()

    def of_regions(self, regions: Candidates, patch: Patch) -> Columns:
        """Step 1: return fields for the regions that an evolution left on one grid."""
        return {}

    def of_window(self, crowns: Found, site: Site) -> Found:
        """Step 2: add fields to a window's crowns, which are in its pixels.

        It may add crowns too.
        """
        return crowns

    def before(self, mosaic: Mosaic, some_crowns: Callable[[], list[Rings]]) -> None:  # noqa: B027
        """Get ready for step 3 on one mosaic."""

    def of_layer(self, crowns: Found, mosaic: Mosaic) -> Found:
        """Step 3: add fields to finished crowns, which are on the map. It may drop crowns too."""
        return crowns

    @abstractmethod
    def of_drawn(self, shapes: np.ndarray, mosaic: Mosaic) -> Columns:
        """Return its fields for outlines that the user drew on the map. It drops none."""

    def doubts(self) -> list[tuple[str, str, str]]:
        """Return the kind, place and text of each doubt, once all crowns are measured."""
        return []
