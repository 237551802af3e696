"""A complete model: all that it takes to turn imagery into crowns."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import lru_cache

import numpy as np

from treecrown.contour.likelihood import Maps, network_maps
from treecrown.evidence.ladder import Field
from treecrown.evidence.likelihood import Likelihood, Patch, Resources
from treecrown.evidence.likeness import Likeness
from treecrown.evidence.on_ladder import Teacher
from treecrown.evidence.views import Imagery
from treecrown.settings import Weights
from treecrown.util.files import digest

_FINGERPRINT_VERSION = 1  # it rises with any change of what the same model gives


@dataclass(frozen=True)
class Elsewhere:
    """What takes over from a model that labels have adapted, on ground that looks unlike theirs."""

    likeness: Likeness
    likelihood: Teacher
    weights: Weights


@dataclass(frozen=True)
class Model:
    """``params.resolve`` makes one. Nothing in it is left to be chosen or estimated."""

    likelihood: Likelihood
    radii: tuple[float, ...]
    """The crown radii that it works at, each on a grid of its own."""
    method: str
    weights: Weights
    elsewhere: Elsewhere | None = None

    @property
    def fingerprint(self) -> str:
        """A checksum that keys the checkpoints."""
        return _fingerprint(self)

    def shares(
        self, imagery: Imagery, bounds: Sequence[float], resources: Resources
    ) -> list[tuple["Model", Field]]:
        """List the models that share the ground within ``bounds``, each with a field that is
        positive on its own.

        The first is this one.
        """
        if self.elsewhere is None:
            return [(self, Field.even(1, bounds, imagery.unit_grid))]
        teacher = self.elsewhere.likelihood.runnable(resources)
        like = self.elsewhere.likeness.field(teacher, imagery, bounds, resources.jobs)
        plain = Model(self.elsewhere.likelihood, self.radii, self.method, self.elsewhere.weights)
        return [(self, like), (plain, Field(like.cells, -like.values))]

    def evidence(self, patch: Patch, resources: Resources = Resources()) -> Maps:
        """Return each place's evidence, from the likelihood that holds there."""
        if self.elsewhere is None:
            return self.likelihood.evidence(patch, resources)
        outputs = np.zeros(())
        for model, share in self.shares(
            patch.imagery, patch.grid.polygon(patch.box).bounds, resources
        ):
            own = share.on(patch.grid, patch.box) >= 0
            if own.any():
                outputs = np.where(
                    own, np.asarray(model.likelihood.evidence(patch, resources).outputs), outputs
                )
        return network_maps(outputs.astype(np.float32))


@lru_cache(maxsize=4)
def _fingerprint(model: Model) -> str:
    """Each mosaic has a model of its own, but most are equal, and a network is a megabyte."""
    return digest(_FINGERPRINT_VERSION, model.likelihood.name, astuple(model))
