"""What every likelihood offers, and the paper's own: two Gaussians."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from treecrown.contour.likelihood import Maps, feature_image, gaussian_maps
from treecrown.evidence.ladder import Field, Ladder
from treecrown.evidence.views import Imagery
from treecrown.imagery.mosaic import Box, Grid
from treecrown.settings import Gaussians
from treecrown.util.files import PathLike

_CANOPY_SEPARATION = 1.5  # Gaussians this far apart tell crown from ground at nearly every pixel

Tables = dict[str, Any]
"""The contents of a params file, or some of its tables."""


class Resources(NamedTuple):
    """What the teacher needs of the machine. It never changes a result."""

    model: PathLike | None = None
    jobs: int | None = None
    keep_features: bool = False
    """True if several heads will look at the same views."""


@dataclass(frozen=True)
class Patch:
    """A box of imagery on a working grid."""

    bands: dict[str, np.ndarray]
    cover: np.ndarray
    grid: Grid
    box: Box
    imagery: Imagery
    scale: float
    """The log of its grid's radius over the model's first."""


@dataclass(frozen=True)
class Likelihood(ABC):
    """Turns a patch of imagery into evidence. After that, all likelihoods look alike."""

    bands: tuple[str, ...]
    """The bands that every raster must have. With none named, it takes those that there are."""
    ladder: Ladder | None = field(default=None, kw_only=True)
    """With a ladder, each place gets its own scale. Without one, the model names the radii."""

    name: ClassVar[str]
    """As ``--likelihood`` spells it."""
    reads_any_range: ClassVar[bool] = True
    """True if it sees only ratios, so that no bit depth needs rescaling for it."""
    looks_around: ClassVar[bool] = False
    """True if it reads imagery beyond the patch."""
    stride: ClassVar[int] = 8
    """The sides of a patch lie on multiples of so many pixels."""

    @abstractmethod
    def evidence(self, patch: Patch, resources: Resources) -> Maps:
        """Apply the likelihood to a patch."""

    def evidence_from(self, scales: Field, patch: Patch, resources: Resources) -> Maps:
        """Do the same, for a caller that has this likelihood's ``scale_field`` already."""
        return self.evidence(patch, resources)

    def bands_to_read(self, available: Sequence[str]) -> tuple[str, ...]:
        """Return the bands that a patch must hold."""
        return self.bands

    def scale_field(self, imagery: Imagery, bounds: Sequence[float], resources: Resources) -> Field:
        """Return the rung of each place within ``bounds``, which are in map coordinates."""
        return Field.even(0, bounds, imagery.unit_grid)

    def fixed_at(self, radius: float) -> Self:
        """Return the likelihood as it works under ``--radius``."""
        return self

    def depends_on(self, grid: Grid, box: Box, imagery: Imagery) -> object:
        """Return whatever changes the evidence in ``box``, other than the pixels."""
        return None

    @property
    def crowns_are_canopy(self) -> bool:
        """True if it has no canopy of its own, but its crowns leave out no tree."""
        return False

    def tables(self) -> Tables:
        """Return what a params file holds of it, beyond the Gaussians that every file may have."""
        return {}


@dataclass(frozen=True)
class GaussianLikelihood(Likelihood):
    """The paper's likelihood, on one band or index."""

    gaussians: Gaussians
    edge_level: float

    name = "gaussian"
    reads_any_range = False
    stride = 4

    def evidence(self, patch: Patch, resources: Resources) -> Maps:
        image = feature_image(patch.bands, self.gaussians.band)
        return gaussian_maps(image, self.gaussians, self.edge_level)

    @property
    def crowns_are_canopy(self) -> bool:
        return self.gaussians.separation >= _CANOPY_SEPARATION
