"""Views that step back from the imagery's edge.

The lattice is fixed to the map, so a square at the edge may hold only a strip or a corner of
imagery. With so little around a crown the teacher misjudges it, and even sees crowns in water. So
the view of such a square moves inward, until the imagery nearly fills it. A strip beyond the
imagery stays in view, so that the teacher sees where it ends.
"""

import numpy as np

from treecrown.evidence.blending import IsNeeded
from treecrown.evidence.views import (
    VIEW_OVERLAP,
    VIEW_STRIDE,
    Imagery,
    View,
    mean_of_views,
    views_from,
)
from treecrown.imagery.mosaic import Box, Grid
from treecrown.networks.teacher import Network, shrunk
from treecrown.util.memo import ArrayCache
from treecrown.util.threads import thread_count, threads

_LONGEST_STEP = VIEW_STRIDE - VIEW_OVERLAP
_line_cache = ArrayCache(4 * 2**20)


def moved_inward(square: View, imagery: Imagery) -> View | None:
    """Return the view of a lattice's square; or None if the next squares show all its imagery."""
    imagery = imagery.showing(square.grid, square.box)
    if not imagery.rasters:
        return None

    def imaged_lines() -> np.ndarray:
        imaged = shrunk(square.read(imagery).cover) >= 0.5
        return np.stack([imaged.any(axis=1), imaged.any(axis=0)])

    rows, columns = _line_cache.get((square, imagery.key), imaged_lines)
    down = step_inward(rows)
    across = step_inward(columns)
    if down is None or across is None:
        return None
    return square._replace(left=square.left + across, top=square.top + down)


def step_inward(imaged: np.ndarray) -> int | None:
    """Return how far a view moves along one axis, given which of its lines are ``imaged``.

    Return None if it has none but in its overlap with the next view. A step is even, as a view's
    corner has to be.
    """
    lines = np.flatnonzero(imaged)
    if not len(lines):
        return None
    if imaged[0]:
        direction = -1
    elif imaged[-1]:
        direction = 1
    else:
        return 0
    length = int(lines[-1] - lines[0]) + 1
    if length < VIEW_OVERLAP:
        return None
    return direction * (max(VIEW_STRIDE - length, 0) // 2 * 2)


def inward_outputs(
    teacher: Network,
    imagery: Imagery,
    jobs: int | None,
    rung: int,
    grid: Grid,
    box: Box,
    is_needed: IsNeeded,
) -> np.ndarray:
    """Return the teacher's outputs from one rung over ``box``, where they are needed.

    A moved view counts wherever it reaches, so the ground near an edge is seen twice.
    """

    def look_at(square: View) -> tuple[View, np.ndarray | None] | None:
        view = moved_inward(square, imagery)
        if view is None or min(view.box.clipped(box).shape) <= 0 or not is_needed(view.box):
            return None
        return view, view.outputs(teacher, imagery)

    around = views_from(rung, grid, box.grown(_LONGEST_STEP))
    squares = [square for square in around if is_needed(square.box.grown(_LONGEST_STEP))]
    with threads(thread_count(jobs)) as pool:
        seen = dict(filter(None, pool.map(look_at, squares)))
    return mean_of_views(seen.items(), box)
