"""What a network sees from one rung, summed in small squares of ground.

Each function here returns a row for each square: its map x and y, and then its imaged pixels, its
canopy, its crowns' area, and that area times the crowns' fit. *Fit* is a crown's radius over the
rung's, in rungs. A crown counts by the square of its centre's probability.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from treecrown.contour.filters import peaks
from treecrown.evidence.blending import IsNeeded
from treecrown.evidence.inward import moved_inward
from treecrown.evidence.views import (
    VIEW_OVERLAP,
    Imagery,
    StudentTile,
    View,
    needed_tiles,
    views_from,
)
from treecrown.imagery.mosaic import Box, Grid
from treecrown.networks.teacher import Network
from treecrown.networks.unet import CANOPY, CENTRE, OUTPUTS, SIZE
from treecrown.settings import WORKING_RADIUS
from treecrown.util.memo import ArrayCache
from treecrown.util.threads import thread_count, threads

CrownSums = Callable[[int, Grid, Box, IsNeeded], np.ndarray]
"""Gives the rows from one rung, over a box of that rung's grid, where they are needed."""
_LEAST_PEAK = 0.05  # the probability from which a centre is a crown
_SQUARE = 8  # the side of a square, in working pixels
_NO_ROWS = np.empty((0, 6))
_sum_cache = ArrayCache(32 * 2**20)


def teacher_sums(
    teacher: Network,
    imagery: Imagery,
    jobs: int | None,
    rung: int,
    grid: Grid,
    box: Box,
    is_needed: IsNeeded,
) -> np.ndarray:
    def sums_of(square: View) -> np.ndarray:
        view = moved_inward(square, imagery)
        if view is None:
            return _NO_ROWS
        shown = imagery.showing(grid, view.box)
        key = square, view, teacher.mark, shown.key
        return _sum_cache.get(key, partial(_of_view, square.box, view, teacher, shown))

    squares = [square for square in views_from(rung, grid, box) if is_needed(square.box)]
    with threads(thread_count(jobs)) as pool:
        return np.concatenate([_NO_ROWS, *pool.map(sums_of, squares)])


def student_sums(
    network: bytes, imagery: Imagery, rung: int, grid: Grid, box: Box, is_needed: IsNeeded
) -> np.ndarray:
    rows = [_NO_ROWS]
    for tile in needed_tiles(imagery, grid, box, is_needed):
        rows.append(_sum_cache.get((tile.key, network), partial(_of_tile, tile, network)))
    return np.concatenate(rows)


def _of_view(square: Box, view: View, teacher: Network, imagery: Imagery) -> np.ndarray:
    """Return the rows of a lattice's ``square``, whose imagery all lies in ``view``."""
    seen = view.seen_by(teacher, imagery)
    if seen is None:
        return _NO_ROWS
    shared = view.box.clipped(square)
    own = np.zeros_like(seen)
    own[:, *shared.within(square)] = seen[:, *shared.within(view.box)]
    return _summed(own, view.grid, square, square.grown(-VIEW_OVERLAP // 2))


def _of_tile(tile: StudentTile, network: bytes) -> np.ndarray:
    return _summed(tile.seen_by(network), tile.grid, tile.box, tile.own)


def _summed(seen: np.ndarray, grid: Grid, box: Box, own: Box) -> np.ndarray:
    """Return the rows of the part ``own`` of a box, from what was ``seen`` in the whole box."""
    imaged = seen[OUTPUTS]
    centre, canopy = (0.5 + 0.5 * np.tanh(seen[[CENTRE, CANOPY]] / 2)) * imaged
    x, y, probability = peaks(np.ascontiguousarray(centre), _LEAST_PEAK).T
    at = np.rint(y).astype(int), np.rint(x).astype(int)
    fit = (seen[SIZE] * 2 / np.log(2)).clip(-6, 4)
    area = np.zeros_like(fit)
    area[at] = np.pi * WORKING_RADIUS**2 * 2 ** fit[at] * probability**2
    planes = np.stack([imaged, canopy, area, area * fit])[:, *own.within(box)]
    rows, columns = (side // _SQUARE for side in own.shape)
    sums = planes.reshape(len(planes), rows, _SQUARE, columns, _SQUARE).sum(axis=(2, 4))
    corners = _SQUARE * np.indices((rows, columns))[::-1].reshape(2, -1).T
    middles = grid.to_map(corners + (_SQUARE - 1) / 2, own)
    return np.column_stack([middles, sums.reshape(len(planes), -1).T])
