"""The teacher's evidence for params files of format 3, which must keep giving the same crowns.

They work at a fixed radius. The teacher looks at up to three scales around it, and its views are
fitted to a small mosaic's bounds.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from treecrown.contour.filters import resampled
from treecrown.evidence.views import Imagery, View
from treecrown.imagery.mosaic import Box, Grid
from treecrown.legacy.fixed_views import teacher_outputs
from treecrown.networks.planes import Colouring
from treecrown.networks.teacher import TURNS, VIEW, Network
from treecrown.networks.unet import SIZE

_LOOKS = (1.0, 2**0.5, 2**-0.5)  # each look's pixel over the grid's own
_COLOURING = Colouring(nir_share=0.25, most_saturation=np.inf)
_STRIDE = 54  # working pixels from one view to the next
_RIM = 2  # working pixels around the mosaic that views cover
_MOST_FITTED = 10  # a mosaic with more views along an axis takes those of the grid's own lattice


def outputs(
    teacher: Network, imagery: Imagery, grid: Grid, box: Box, looks: int, jobs: int | None
) -> np.ndarray:
    """Return the mean of the teacher's outputs at its first ``looks`` scales, on ``grid``."""
    if "blue" in imagery.bands:  # these heads never saw NIR together with blue
        imagery = imagery._replace(bands=tuple(name for name in imagery.bands if name != "nir"))
    teacher = replace(teacher, colouring=_COLOURING)
    layers = []
    for ratio, (own, around, views) in zip(
        _LOOKS, views_for(grid, box, imagery.bounds, looks), strict=False
    ):
        seen = teacher_outputs(teacher, imagery, views, around, jobs)
        seen[SIZE] += np.float32(np.log(ratio))
        corner = own.to_pixels(grid.to_map(np.zeros((1, 2)), box), around)[0]
        layers.append(seen if ratio == 1 else resampled(seen, corner, 1 / ratio, box.shape))
    return np.mean(layers, axis=0)


def views_for(
    grid: Grid, box: Box, bounds: Sequence[float], looks: int
) -> list[tuple[Grid, Box, list[View]]]:
    """List each look's grid, the box on it that is needed, and the views of that box."""
    needed = []
    for ratio, turn in zip(_LOOKS[:looks], TURNS, strict=False):
        own = grid.scaled(ratio)
        if ratio == 1:
            around = box
        else:
            around = own.box_around(grid.polygon(box).bounds).grown(1)
        whole = own.box_around(bounds).grown(_RIM)
        lefts = [
            x for x in _starts(whole.left, whole.right) if around.left - VIEW < x < around.right
        ]
        tops = [
            y for y in _starts(whole.top, whole.bottom) if around.top - VIEW < y < around.bottom
        ]
        needed.append((own, around, [View(own, left, top, turn) for top in tops for left in lefts]))
    return needed


def _starts(low: int, high: int) -> Sequence[int]:
    count = max(-(-(high - low - VIEW) // _STRIDE) + 1, 1)
    if count > _MOST_FITTED:
        return range(low // _STRIDE * _STRIDE, high - VIEW + _STRIDE, _STRIDE)
    if count > 1:
        places: Iterable[float] = np.linspace(low, high - VIEW, count)
    else:
        places = [(low + high - VIEW) / 2]
    return [2 * round(place / 2) for place in places]
