"""A network's outputs at each place's own scale: a weighted mean over the rungs nearest to it."""

import numpy as np

from treecrown.contour.filters import resampled
from treecrown.evidence.scale_field import finest_rung, rung_grid, scale_field
from treecrown.evidence.views import Imagery, student_outputs, teacher_outputs, views_over
from treecrown.imagery.mosaic import Box, Grid
from treecrown.networks.teacher import TURNS, Network
from treecrown.networks.unet import OUTPUTS, SIZE
from treecrown.params import Ladder, Student

FINER_REACH = 0.5  # in rungs: a finer rung's weight falls to 0 at this distance from a place's scale
COARSER_REACH = 2.25  # the same for a coarser rung, which costs half as much for each step


def blended_outputs(
    network: Network | Student, ladder: Ladder, imagery: Imagery, grid: Grid, box: Box, jobs: int | None
) -> np.ndarray:
    """Return the outputs over ``box``, as (outputs, rows, columns), with sizes relative to ``grid``.

    The network is run on a rung only where that rung has some weight.
    """
    scales = scale_field(ladder, imagery, grid.polygon(box).bounds).on(grid, box)
    total, weight_sum = np.zeros((OUTPUTS, *box.shape), np.float32), np.zeros(box.shape, np.float32)
    lowest = max(int(scales.min() - FINER_REACH + 1), finest_rung(ladder, imagery.unit_grid, imagery.rasters))
    for rung in range(lowest, int(np.ceil(scales.max() + COARSER_REACH))):
        weight = np.minimum(1 + (rung - scales) / FINER_REACH, 1 - (rung - scales) / COARSER_REACH).clip(0)
        if weight.any():
            total += weight * _rung_outputs(network, ladder, rung, imagery, grid, box, weight > 0, jobs)
            weight_sum += weight
    return total / weight_sum


def _rung_outputs(
    network: Network | Student,
    ladder: Ladder,
    rung: int,
    imagery: Imagery,
    grid: Grid,
    box: Box,
    needed: np.ndarray,
    jobs: int | None,
) -> np.ndarray:
    """Return one rung's outputs, resampled to ``box``. They hold only at the ``needed`` pixels."""
    own = rung_grid(ladder, imagery.unit_grid, rung)
    around = box if own == grid else own.box_around(grid.polygon(box).bounds).grown(1)

    def is_needed(square: Box) -> bool:
        part = grid.box_around(own.polygon(square.grown(1)).bounds).clipped(box)
        return min(part.shape) > 0 and bool(needed[part.within(box)].any())

    if isinstance(network, Student):
        outputs = student_outputs(network, imagery, own, around, is_needed)
    else:  # each rung is seen turned another way, so that their errors differ
        views = [view for view in views_over(own, around, TURNS[rung % len(TURNS)]) if is_needed(view.box)]
        outputs = teacher_outputs(network, imagery, views, around, jobs)
    if own == grid:
        return outputs
    outputs[SIZE] += np.float32(np.log(own.dx / grid.dx))
    corner = own.to_pixels(grid.to_map(np.zeros((1, 2)), box), around)[0]
    return resampled(outputs, corner, grid.dx / own.dx, box.shape)
