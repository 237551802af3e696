"""A network's outputs at each place's own scale: a weighted mean over the rungs nearest to it."""

from collections.abc import Callable

import numpy as np

from treecrown.contour.filters import resampled
from treecrown.evidence.ladder import Ladder
from treecrown.evidence.views import Imagery
from treecrown.imagery.mosaic import Box, Grid
from treecrown.networks.unet import OUTPUTS, SIZE

FINER_REACH = 0.5
"""In rungs: a finer rung's weight falls to 0 at this distance from a place's scale."""
COARSER_REACH = 2.25  # the same for a coarser rung, which costs half as much for each step

IsNeeded = Callable[[Box], bool]
Look = Callable[[int, Grid, Box, IsNeeded], np.ndarray]
"""Gives a network's outputs from one rung, over a box of that rung's grid, where they are needed.
"""


def blended_outputs(
    look: Look,
    ladder: Ladder,
    scales: np.ndarray,
    imagery: Imagery,
    grid: Grid,
    box: Box,
    wanted: np.ndarray | None = None,
) -> np.ndarray:
    """Return the outputs over ``box``, as (outputs, rows, columns), with sizes relative to
    ``grid``.

    ``scales`` is each pixel's rung. The network is run on a rung only where that rung has some
    weight, at one of the ``wanted`` pixels.
    """
    total = np.zeros((OUTPUTS, *box.shape), np.float32)
    weight_sum = np.zeros(box.shape, np.float32)
    finest = ladder.finest_rung(imagery.rasters, imagery.unit_grid)
    lowest = max(int(scales.min() - FINER_REACH + 1), finest)
    for rung in range(lowest, int(np.ceil(scales.max() + COARSER_REACH))):
        weight = np.minimum(
            1 + (rung - scales) / FINER_REACH, 1 - (rung - scales) / COARSER_REACH
        ).clip(0)
        if weight.any():
            own = ladder.grid_at(rung, imagery.unit_grid)
            needed = weight > 0
            if wanted is not None:
                needed &= wanted
            total += weight * _rung_outputs(look, rung, own, grid, box, needed)
            weight_sum += weight
    return total / weight_sum


def _rung_outputs(
    look: Look, rung: int, own: Grid, grid: Grid, box: Box, needed: np.ndarray
) -> np.ndarray:
    """Return one rung's outputs, resampled to ``box``. They hold only at the ``needed`` pixels."""

    def is_needed(square: Box) -> bool:
        part = grid.box_around(own.polygon(square.grown(1)).bounds).clipped(box)
        return min(part.shape) > 0 and bool(needed[part.within(box)].any())

    if own == grid:
        return look(rung, own, box, is_needed)
    around = own.box_around(grid.polygon(box).bounds).grown(1)
    outputs = look(rung, own, around, is_needed)
    outputs[SIZE] += np.float32(np.log(own.dx / grid.dx))
    corner = own.to_pixels(grid.to_map(np.zeros((1, 2)), box), around)[0]
    return resampled(outputs, corner, grid.dx / own.dx, box.shape)
