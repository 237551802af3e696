"""The networks of params formats 1 to 4, which must keep giving the same crowns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from treecrown.contour.likelihood import Maps, network_maps
from treecrown.evidence.blending import IsNeeded
from treecrown.evidence.download import backbone_for
from treecrown.evidence.ladder import Field
from treecrown.evidence.likelihood import Likelihood, Patch, Resources, Tables
from treecrown.evidence.on_ladder import HeadOnLadder, network_from
from treecrown.evidence.probe import Probe
from treecrown.evidence.views import Imagery, views_from
from treecrown.imagery.mosaic import Box, Grid
from treecrown.legacy import classifier, three_looks
from treecrown.legacy.fixed_views import teacher_outputs
from treecrown.networks import student
from treecrown.networks.planes import PLANES, colour_bands
from treecrown.networks.unet import STUDENT, UNet

STUDENT_OF_FORMAT_2 = UNet(PLANES - 1, STUDENT.widths, outputs=3)
"""It knows neither canopy nor where the imagery ends."""


@dataclass(frozen=True)
class Classifier(Likelihood):
    """Format 1's texture classifier."""

    levels: tuple[float, ...]
    """What each band is divided by."""
    weights: tuple[float, ...] = field(repr=False)

    name = "texture"
    reads_any_range = False
    stride = classifier.STRIDE

    def evidence(self, patch: Patch, resources: Resources) -> Maps:
        bands = [patch.bands[name] for name in self.bands]
        return network_maps(classifier.outputs(bands, self.levels, self.weights))

    def tables(self) -> Tables:
        return {"texture": {"bands": self.bands, "levels": self.levels, "weights": self.weights}}


@dataclass(frozen=True)
class _AtFixedRadius(Likelihood):
    weights: bytes = field(repr=False)

    def bands_to_read(self, available: Sequence[str]) -> tuple[str, ...]:
        return self.bands or tuple(colour_bands(available))


@dataclass(frozen=True)
class FixedStudent(_AtFixedRadius):
    """A student of format 2 or 3, which works at the file's radii."""

    net: UNet

    name = "texture"

    def evidence(self, patch: Patch, resources: Resources) -> Maps:
        bands = {name: patch.bands[name] for name in self.bands_to_read(list(patch.bands))}
        cover = patch.cover
        if self.net == STUDENT_OF_FORMAT_2:
            cover = cover.clip(1)
        return network_maps(student.outputs(bands, cover, self.weights, patch.scale, self.net))

    def tables(self) -> Tables:
        return {"texture": {"bands": self.bands, "network": self.weights}}


@dataclass(frozen=True)
class FixedTeacher(_AtFixedRadius):
    """Format 3's teacher, which looks at up to three scales around the file's radii."""

    looks: int

    name = "teacher"
    looks_around = True

    def evidence(self, patch: Patch, resources: Resources) -> Maps:
        teacher = network_from(self.weights, backbone_for(resources.model))
        bands = self.bands_to_read(list(patch.bands))
        imagery = patch.imagery._replace(bands=bands, restored=False)
        outputs = three_looks.outputs(
            teacher, imagery, patch.grid, patch.box, self.looks, resources.jobs
        )
        return network_maps(outputs)

    def depends_on(self, grid: Grid, box: Box, imagery: Imagery) -> object:
        """Its views move when a small mosaic grows."""
        return three_looks.views_for(grid, box, imagery.bounds, self.looks)

    def tables(self) -> Tables:
        return {"teacher": {"bands": self.bands, "network": self.weights, "looks": self.looks}}


@dataclass(frozen=True)
class ProbedTeacher(HeadOnLadder):
    """Format 4's teacher, whose scale a probe finds, and whose views all stay on the lattice."""

    probe: Probe
    looks: int
    """It changes nothing, but run records hold it in their checksum."""

    def _scales(self, imagery: Imagery, bounds: Sequence[float], resources: Resources) -> Field:
        return self.probe.field(self.ladder, imagery, bounds)

    def _look(
        self,
        imagery: Imagery,
        resources: Resources,
        rung: int,
        grid: Grid,
        box: Box,
        is_needed: IsNeeded,
    ) -> np.ndarray:
        views = [view for view in views_from(rung, grid, box) if is_needed(view.box)]
        return teacher_outputs(self.runnable(resources), imagery, views, box, resources.jobs)

    def fixed_at(self, radius: float) -> Self:
        return replace(
            self, ladder=self.ladder.fixed_at(radius), probe=Probe(network=self.probe.network)
        )

    def tables(self) -> Tables:
        teacher = {"bands": self.bands, "network": self.weights, "looks": self.looks}
        return {"ladder": self.ladder.table() | vars(self.probe), "teacher": teacher}
