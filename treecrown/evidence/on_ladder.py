"""The likelihoods that look at each place from its own scale: the teacher and the student."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Self

import numpy as np

from treecrown.contour.likelihood import Maps, network_maps
from treecrown.evidence.blending import FINER_REACH, IsNeeded, blended_outputs
from treecrown.evidence.crown_sums import student_sums, teacher_sums
from treecrown.evidence.download import backbone_for
from treecrown.evidence.inward import inward_outputs
from treecrown.evidence.ladder import Field, Ladder
from treecrown.evidence.likelihood import Likelihood, Patch, Resources, Tables
from treecrown.evidence.probe import Probe
from treecrown.evidence.top_down import TopDown
from treecrown.evidence.views import Imagery, student_outputs
from treecrown.imagery.mosaic import Box, Grid
from treecrown.networks.backbone import Backbone
from treecrown.networks.teacher import Network
from treecrown.networks.unet import OUTPUTS, weights_of

_HANDING_OVER = (FINER_REACH, 1.0)
"""In rungs under ``Student.probe_under``: where the probe's network starts to give the evidence,
and where it gives all. A place that stops on a rung may have a scale ``FINER_REACH`` under it.
"""


@dataclass(frozen=True)
class LadderNetwork(Likelihood):
    """A network whose evidence is a blend of the rungs around each place's scale."""

    weights: bytes = field(repr=False)
    ladder: Ladder = field(kw_only=True)

    looks_around = True

    @abstractmethod
    def runnable(self, resources: Resources) -> Network:
        """Make the network ready to look at views."""

    @abstractmethod
    def _scales(self, imagery: Imagery, bounds: Sequence[float], resources: Resources) -> Field:
        """Return the field of scale, on a ladder of several rungs."""

    @abstractmethod
    def _look(
        self,
        imagery: Imagery,
        resources: Resources,
        rung: int,
        grid: Grid,
        box: Box,
        is_needed: IsNeeded,
    ) -> np.ndarray:
        """Return the outputs from one rung."""

    def evidence(self, patch: Patch, resources: Resources) -> Maps:
        bounds = patch.grid.polygon(patch.box).bounds
        scales = self.scale_field(patch.imagery, bounds, resources)
        return self.evidence_from(scales, patch, resources)

    def evidence_from(self, scales: Field, patch: Patch, resources: Resources) -> Maps:
        return self.evidence_at(scales.on(patch.grid, patch.box), patch, resources)

    def evidence_at(
        self,
        scales: np.ndarray,
        patch: Patch,
        resources: Resources,
        wanted: np.ndarray | None = None,
    ) -> Maps:
        """Return the evidence if each pixel's rung is that of ``scales``.

        It holds at the ``wanted`` pixels.
        """
        return network_maps(self._outputs_at(scales, patch, resources, wanted))

    def _outputs_at(
        self, scales: np.ndarray, patch: Patch, resources: Resources, wanted: np.ndarray | None
    ) -> np.ndarray:
        imagery = self._as_read(patch.imagery)
        look = partial(self._look, imagery, resources)
        return blended_outputs(look, self.ladder, scales, imagery, patch.grid, patch.box, wanted)

    def scale_field(self, imagery: Imagery, bounds: Sequence[float], resources: Resources) -> Field:
        if self.ladder.top == 0:
            return Field.even(0, bounds, imagery.unit_grid)
        return self._scales(self._as_read(imagery), bounds, resources)

    def _as_read(self, imagery: Imagery) -> Imagery:
        return imagery._replace(bands=self.bands, restored=self.ladder.restores)

    def fixed_at(self, radius: float) -> Self:
        return replace(self, ladder=self.ladder.fixed_at(radius))


@dataclass(frozen=True)
class HeadOnLadder(LadderNetwork):
    """A head of ours on DINOv2, however it finds its scale."""

    name = "teacher"

    def runnable(self, resources: Resources) -> Network:
        return network_from(self.weights, backbone_for(resources.model), resources.keep_features)


@dataclass(frozen=True)
class Teacher(HeadOnLadder):
    """The default likelihood.

    It has the first word on each place's scale, and a probe the second.
    """

    top_down: TopDown
    probe: Probe

    def _scales(self, imagery: Imagery, bounds: Sequence[float], resources: Resources) -> Field:
        sums = partial(teacher_sums, self.runnable(resources), imagery, resources.jobs)
        return self.top_down.field(sums, self.probe, self.ladder, imagery, bounds)

    def _look(
        self,
        imagery: Imagery,
        resources: Resources,
        rung: int,
        grid: Grid,
        box: Box,
        is_needed: IsNeeded,
    ) -> np.ndarray:
        teacher = self.runnable(resources)
        return inward_outputs(teacher, imagery, resources.jobs, rung, grid, box, is_needed)

    def tables(self) -> Tables:
        ladder = self.ladder.table() | vars(self.probe) | self.top_down.table()
        return {"ladder": ladder, "teacher": {"bands": self.bands, "network": self.weights}}


@dataclass(frozen=True)
class Student(LadderNetwork):
    """The quick likelihood, which needs no model."""

    probe: Probe
    top_down: TopDown | None = None
    """With this it finds its scale as the teacher does. Without, the probe alone decides."""
    probe_under: float = 0.0
    """Where the scale is under this radius, the probe's network gives the evidence in its place."""

    name = "texture"

    def runnable(self, resources: Resources) -> Network:
        return network_from(self.weights, None)

    def _scales(self, imagery: Imagery, bounds: Sequence[float], resources: Resources) -> Field:
        if self.top_down is None:
            return self.probe.field(self.ladder, imagery, bounds)
        sums = partial(student_sums, self.weights, imagery)
        # Where the probe gives the evidence, it also chooses its scale alone.
        probe_alone = bool(self.probe_under)
        return self.top_down.field(sums, self.probe, self.ladder, imagery, bounds, probe_alone)

    def _look(
        self,
        imagery: Imagery,
        resources: Resources,
        rung: int,
        grid: Grid,
        box: Box,
        is_needed: IsNeeded,
    ) -> np.ndarray:
        return student_outputs(self.weights, imagery, grid, box, is_needed)

    def _outputs_at(
        self, scales: np.ndarray, patch: Patch, resources: Resources, wanted: np.ndarray | None
    ) -> np.ndarray:
        if not self.probe_under:
            return super()._outputs_at(scales, patch, resources, wanted)
        if wanted is None:
            wanted = np.ones(scales.shape, bool)
        rungs_under = self.ladder.rung_of(self.probe_under) - scales
        probes_share = np.interp(rungs_under, _HANDING_OVER, (0, 1)).astype(np.float32)
        shares = ((self.weights, 1 - probes_share), (self.probe.network, probes_share))
        outputs = np.zeros((OUTPUTS, *scales.shape), np.float32)
        for network, share in shares:
            if share.any():
                alone = replace(self, weights=network, probe_under=0.0)
                outputs += share * alone._outputs_at(scales, patch, resources, wanted & (share > 0))
        return outputs

    def fixed_at(self, radius: float) -> Self:
        return replace(
            self, ladder=self.ladder.fixed_at(radius), probe=Probe(network=self.probe.network)
        )

    def tables(self) -> Tables:
        ladder = self.ladder.table() | vars(self.probe)
        if self.top_down:
            ladder |= self.top_down.table()
        if self.probe_under:
            ladder["probe_under"] = self.probe_under
        return {"ladder": ladder, "texture": {"bands": self.bands, "network": self.weights}}


@lru_cache(maxsize=4)
def network_from(
    weights: bytes, backbone: Backbone | None, keeps_features: bool = False
) -> Network:
    """Return the teacher with these stored weights; or, without a backbone, the student."""
    return Network(weights_of(weights), backbone, keeps_features=keeps_features)
