"""How much a place looks like the ground that was labelled.

What labels teach holds for trees like theirs, and can do harm to others. So a place's *look* is the
mean of DINOv2's features over the canopy around it, less that of trees in general. It is like the
labelled ground if its cosine with one of the labelled looks is high enough.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from treecrown.evidence.ladder import Cells, Field
from treecrown.evidence.views import VIEW_STRIDE, Imagery, View, views_over
from treecrown.imagery.mosaic import Box
from treecrown.networks.backbone import PATCH
from treecrown.networks.teacher import FINE, TURNS, Network
from treecrown.networks.unet import CANOPY, HEAD, OUTPUTS, weights_of
from treecrown.settings import WORKING_RADIUS
from treecrown.util.memo import ArrayCache
from treecrown.util.threads import thread_count, threads

RADIUS = {"m": 4.0, "px": 32.0}
"""By unit, the radius from which ground is compared.

Most stands are looked at from there anyway.
"""
_TURN = TURNS[4]  # that of the usual ladder's views from this radius
_PATCH_SIDE = int(PATCH / FINE)  # in working pixels
_BLOCKS = 2  # along each side of a view
_BLOCK_SIDE = VIEW_STRIDE // _BLOCKS  # in working pixels
_SMOOTHING = 0.9  # in blocks: the standard deviation over which features are averaged
_REACH = 2  # in blocks: where that is cut off
_block_cache = ArrayCache(16 * 2**20)


@dataclass(frozen=True)
class Likeness:
    radius: float
    least: float
    """The cosine from which a place is like the labelled ground."""
    looks: bytes = field(repr=False)
    """Rows of features: the mean of trees in general, their standard deviation, and the labelled
    looks.
    """

    @property
    def rows(self) -> np.ndarray:
        return weights_of(self.looks).reshape(-1, HEAD.features)

    def field(
        self, teacher: Network, imagery: Imagery, bounds: Sequence[float], jobs: int | None
    ) -> Field:
        """Return a field that is positive on ground like the labelled, and negative on the rest."""
        cells, looks = self.looks_within(teacher, imagery, bounds, jobs)
        cosines = (looks @ self.rows[2:].T).max(axis=2)
        return Field(cells, cosines - np.float32(self.least))

    def looks_within(
        self, teacher: Network, imagery: Imagery, bounds: Sequence[float], jobs: int | None
    ) -> tuple[Cells, np.ndarray]:
        """Return cells around ``bounds``, and the look of each as a unit vector: (rows, columns,
        features).

        The look of a place without canopy is 0.
        """
        from scipy.ndimage import gaussian_filter

        grid = imagery.unit_grid.scaled(self.radius / WORKING_RADIUS)
        coarse = grid.scaled(_BLOCK_SIDE)
        box = coarse.box_around(bounds).grown(_REACH + 1).aligned(_BLOCKS)
        around = Box(*(edge * _BLOCK_SIDE for edge in box))
        views = [
            v
            for v in views_over(grid, around, _TURN)
            if v.left >= around.left and v.top >= around.top
        ]
        sums = np.zeros((*box.shape, 1 + HEAD.features), np.float32)
        of_view = partial(
            _block_sums, replace(teacher, keeps_features=True), imagery._replace(bands=())
        )
        with threads(thread_count(jobs)) as pool:
            for view, own in zip(views, pool.map(of_view, views), strict=True):
                row = view.top // _BLOCK_SIDE - box.top
                column = view.left // _BLOCK_SIDE - box.left
                sums[row : row + _BLOCKS, column : column + _BLOCKS] = own
        sums = gaussian_filter(sums, _SMOOTHING, mode="constant", radius=_REACH, axes=(0, 1))
        mean, deviation = self.rows[:2]
        looks = (sums[..., 1:] - sums[..., :1] * mean) / deviation
        return Cells(coarse, box), looks / (
            np.linalg.norm(looks, axis=2, keepdims=True) + np.float32(1e-6)
        )


def _block_sums(teacher: Network, imagery: Imagery, view: View) -> np.ndarray:
    """Return the canopy in each block of a view, and each feature's sum over that canopy."""
    imagery = imagery.showing(view.grid, view.box)

    def compute() -> np.ndarray:
        inputs = view.inputs(teacher, imagery)
        seen = view.seen_by(teacher, imagery)
        if inputs is None or seen is None:
            return np.zeros((_BLOCKS, _BLOCKS, 1 + HEAD.features), np.float32)
        canopy = (0.5 + 0.5 * np.tanh(seen[CANOPY] / 2)) * seen[OUTPUTS]
        count = VIEW_STRIDE // _PATCH_SIDE
        canopy = (
            canopy[:VIEW_STRIDE, :VIEW_STRIDE]
            .reshape(count, _PATCH_SIDE, count, -1)
            .mean(axis=(1, 3))
        )
        features = view.turn.undone(inputs[1])[:, :count, :count]
        planes = np.concatenate([canopy[None], canopy * features])
        blocks = planes.reshape(len(planes), _BLOCKS, count // _BLOCKS, _BLOCKS, -1).sum(
            axis=(2, 4)
        )
        return np.moveaxis(blocks, 0, 2)

    return _block_cache.get((view, teacher.mark, imagery.key), compute)
