"""The teacher's evidence over any box of the working grid, pieced together from its views.

Where the views lie depends on the mosaic alone, so every window sees the same at a seam.
"""

import threading
from collections import OrderedDict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from treecrown.contour.filters import resampled
from treecrown.imagery.mosaic import Box, Grid, Mosaic, outline_of
from treecrown.imagery.raster import Raster
from treecrown.imagery.reader import read_block
from treecrown.networks.teacher import FINE, TURNS, VIEW, Teacher, Turn, shrunk
from treecrown.networks.unet import SIZE
from treecrown.util.threads import thread_count, threads

f32 = np.float32
LOOKS = (1.0, 2**0.5, 2**-0.5)
"""The scales that it looks at, over the grid's own; the most telling first. Their mean is its evidence."""
REACH = int(VIEW * max(LOOKS)) + 4
"""How far beyond a box its views may read, in working pixels."""
_STRIDE, _RIM = 54, 2
# A mosaic of up to so many views along an axis has them fitted to it. A longer one takes those of the grid's
# own lattice, which stay where they are when tiles are added.
_MOST_FITTED = 10
_TENT = np.outer(*[np.minimum(np.minimum(np.arange(VIEW), np.arange(VIEW)[::-1]) + 0.5, 12)] * 2).astype(f32)
_NOTHING = np.array([-8, -8, 0, -8], f32)[:, None, None]
_MOST_KEPT = 1000
_kept: OrderedDict[tuple, np.ndarray | None] = OrderedDict()
_kept_lock = threading.Lock()


class Imagery(NamedTuple):
    """What can be looked at."""

    rasters: tuple[Raster, ...]
    bands: tuple[str, ...]
    bounds: tuple[float, ...]
    """Of the whole mosaic."""

    @classmethod
    def of(cls, mosaic: Mosaic, grid: Grid, box: Box, bands: Sequence[str]) -> "Imagery":
        """All that a view of any part of ``box`` could show."""
        near = mosaic.touching(grid.polygon(box.grown(REACH)))
        return cls(near, tuple(bands), tuple(mosaic.bounds.tolist()))


class View(NamedTuple):
    """A square of a grid, from an even pixel."""

    grid: Grid
    left: int
    top: int
    turn: Turn = TURNS[0]

    @property
    def box(self) -> Box:
        return Box(self.left, self.top, self.left + VIEW, self.top + VIEW)

    def _shown(self, rasters: Sequence[Raster]) -> tuple[Raster, ...]:
        square = self.grid.polygon(self.box.grown(1))
        return tuple(raster for raster in rasters if outline_of(raster, self.grid.crs).intersects(square))

    def inputs(self, teacher: Teacher, imagery: Imagery) -> tuple[np.ndarray, ...] | None:
        """None if nothing in it is imaged."""
        fine = Box(*(int(edge * FINE) for edge in self.box))
        block = read_block(imagery.rasters, self.grid.scaled(1 / FINE), fine, imagery.bands)
        cover = self.turn.of(block.cover)
        if not (shrunk(cover) >= 0.5).any():
            return None
        return teacher.inputs({name: self.turn.of(band) for name, band in block.bands.items()}, cover)

    def outputs(self, teacher: Teacher, imagery: Imagery) -> np.ndarray | None:
        """The newest are kept, since plots and windows overlap."""
        imagery = imagery._replace(rasters=self._shown(imagery.rasters))
        key = (self, teacher.mark, imagery.bands, tuple((r.mark, r.gain) for r in imagery.rasters))
        with _kept_lock:
            if key in _kept:
                return _kept[key]
        inputs = self.inputs(teacher, imagery)
        outputs = None if inputs is None else self.turn.undone(teacher.outputs(inputs))
        with _kept_lock:
            _kept[key] = outputs
            if len(_kept) > _MOST_KEPT:
                _kept.popitem(last=False)
        return outputs


def evidence_over(
    teacher: Teacher, imagery: Imagery, grid: Grid, box: Box, looks: Sequence[float], jobs: int | None
) -> np.ndarray:
    """The mean of the network's outputs at each of ``looks``, on ``grid``: (outputs, rows, columns)."""
    layers = []
    for ratio, (own, around, views) in zip(looks, views_for(grid, box, imagery.bounds, looks), strict=True):
        outputs = _stitched(teacher, imagery, views, around, jobs)
        outputs[SIZE] += f32(np.log(ratio))
        corner = own.to_pixels(grid.to_map(np.zeros((1, 2)), box), around)[0]
        layers.append(outputs if ratio == 1 else resampled(outputs, corner, 1 / ratio, box.shape))
    return np.mean(layers, axis=0)


def views_for(
    grid: Grid, box: Box, bounds: Sequence[float], looks: Sequence[float]
) -> list[tuple[Grid, Box, list[View]]]:
    """For each of ``looks``: its grid, the box on it that is needed, and the views of that."""
    needed = []
    for ratio, turn in zip(looks, TURNS, strict=False):
        own = grid.scaled(ratio)
        around = box if ratio == 1 else own.box_around(grid.polygon(box).bounds).grown(1)
        needed.append((own, around, views_over(own, around, bounds, turn)))
    return needed


def views_over(grid: Grid, box: Box, bounds: Sequence[float], turn: Turn = TURNS[0]) -> list[View]:
    """Those views of the mosaic within ``bounds`` that show a part of ``box``."""
    whole = grid.box_around(bounds).grown(_RIM)
    lefts, tops = (
        [at for at in _starts(whole[axis], whole[axis + 2]) if box[axis] - VIEW < at < box[axis + 2]]
        for axis in (0, 1)
    )
    return [View(grid, left, top, turn) for top in tops for left in lefts]


def view_count(grid: Grid, mosaic: Mosaic) -> float:
    """About how many whole views cover its rasters."""
    return float(mosaic.area / abs(grid.dx * grid.dy) / _STRIDE**2)


def _starts(low: int, high: int) -> Sequence[int]:
    count = max(-(-(high - low - VIEW) // _STRIDE) + 1, 1)
    if count > _MOST_FITTED:
        return range(low // _STRIDE * _STRIDE, high - VIEW + _STRIDE, _STRIDE)
    places = np.linspace(low, high - VIEW, count) if count > 1 else [(low + high - VIEW) / 2]
    return [2 * round(place / 2) for place in places]


def outputs_of(
    teacher: Teacher, views: Sequence[tuple[View, Imagery]], jobs: int | None
) -> list[np.ndarray | None]:
    with threads(thread_count(jobs)) as pool:
        return list(pool.map(lambda pair: pair[0].outputs(teacher, pair[1]), views))


def _stitched(
    teacher: Teacher, imagery: Imagery, views: Sequence[View], box: Box, jobs: int | None
) -> np.ndarray:
    weight = np.full(box.shape, 1e-6, f32)
    total = _NOTHING * weight
    seen = outputs_of(teacher, [(view, imagery) for view in views], jobs)
    for view, outputs in zip(views, seen, strict=True):
        if outputs is not None:
            shared = view.box.clipped(box)
            source, target = shared.within(view.box), shared.within(box)
            total[:, *target] += outputs[:, *source] * _TENT[source]
            weight[target] += _TENT[source]
    return total / weight
