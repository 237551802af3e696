"""A network's outputs over any box of a grid, pieced together from squares on a lattice.

The lattice is fixed to the map. So every window sees the same at a seam, and no square moves when
tiles are added.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from treecrown.contour.detect import BEYOND
from treecrown.evidence.ladder import Cells
from treecrown.ground import bounds_of
from treecrown.imagery.features import shared_bands
from treecrown.imagery.mosaic import Box, Grid, Mosaic, outline_of, outlines_of
from treecrown.imagery.raster import Raster
from treecrown.imagery.reader import Block, read_block
from treecrown.networks import student
from treecrown.networks.planes import UNIMAGED_PLANE, network_bands
from treecrown.networks.teacher import FINE, TURNS, VIEW, Network, Turn, shrunk
from treecrown.networks.unet import OUTPUTS, STRIDE
from treecrown.util.memo import ArrayCache

f32 = np.float32
VIEW_STRIDE = 56  # working pixels from one of the teacher's views to the next
VIEW_OVERLAP = VIEW - VIEW_STRIDE  # the working pixels that two views share
REACH = {"m": 250.0, "px": 2000.0}
"""By unit: how far beyond a box the imagery for its evidence is read."""
_STUDENT_TILE = 256  # the side of the squares that a student is run on, in working pixels
_STUDENT_CONTEXT = 16  # working pixels that are read around each
_LEAST_REACH = 94  # the same in working pixels, for a radius so large that one view reaches further
_RAMP = np.minimum(np.minimum(np.arange(VIEW), np.arange(VIEW)[::-1]) + 0.5, 12)
_VIEW_WEIGHTS = np.outer(_RAMP, _RAMP).astype(f32)
"""Where views overlap, each fades out towards its edge."""
_NO_TREE = np.array([-8, -8, 0, -8], f32)[:, None, None]  # the outputs where no view shows anything
_UNIMAGED = np.empty(0, f32)
output_cache = ArrayCache(128 * 2**20)  # neighbouring windows and rungs need the same squares
_pixel_cache = ArrayCache(8 * 2**20)  # a view is read to see where it is imaged, and then looked at


class Imagery(NamedTuple):
    """The rasters and bands that a network may read for one part of a mosaic."""

    rasters: tuple[Raster, ...]
    bands: tuple[str, ...]
    """With none named, each square is read in the bands that its own rasters share."""
    bounds: tuple[float, ...]
    """The bounds of the whole mosaic."""
    unit_grid: Grid
    """The mosaic's grid with pixels of one metre, from which the grid of each rung is scaled."""
    restored: bool = True
    """See ``Ladder.restores``."""

    @classmethod
    def of(cls, mosaic: Mosaic, grid: Grid, box: Box, bands: Sequence[str]) -> "Imagery":
        """Collect all rasters that could change the evidence in ``box``."""
        unit_grid = mosaic.unit_grid
        reach = max(int(REACH[grid.unit] * unit_grid.dx / grid.dx), _LEAST_REACH)
        near = mosaic.touching(grid.polygon(box.grown(reach)))
        return cls(near, tuple(bands), tuple(mosaic.bounds.tolist()), unit_grid)

    def showing(self, grid: Grid, box: Box) -> "Imagery":
        """Keep only the rasters that touch ``box``."""
        square = grid.polygon(box.grown(1))
        shown = (
            raster for raster in self.rasters if outline_of(raster, grid.crs).intersects(square)
        )
        return self._replace(rasters=tuple(shown))

    def near(self, cells: Cells) -> np.ndarray:
        """Return which cells lie on or beside the bounds of a raster."""
        near = np.zeros(cells.box.shape, bool)
        for raster in self.rasters:
            box = (
                cells.grid.box_around(outline_of(raster, cells.grid.crs).bounds)
                .grown(2)
                .clipped(cells.box)
            )
            if min(box.shape) > 0:
                near[box.within(cells.box)] = True
        return near

    @property
    def bands_read(self) -> tuple[str, ...]:
        if self.bands or not self.rasters:
            return self.bands
        return tuple(network_bands(shared_bands(self.rasters)))

    def read(self, grid: Grid, box: Box) -> Block:
        rasters = [replace(raster, restored=self.restored) for raster in self.rasters]
        return read_block(rasters, grid, box, self.bands_read)

    @property
    def key(self) -> tuple[object, ...]:
        """A value that changes with anything that could change the pixels."""
        rasters = tuple((raster.mark, raster.gain, raster.overviews) for raster in self.rasters)
        return self.bands_read, self.restored, rasters


class View(NamedTuple):
    """A square of a grid that the teacher looks at. Its corner is on an even pixel."""

    grid: Grid
    left: int
    top: int
    turn: Turn = TURNS[0]

    @property
    def box(self) -> Box:
        return Box(self.left, self.top, self.left + VIEW, self.top + VIEW)

    def read(self, imagery: Imagery) -> Block:
        """Return its pixels, not yet turned, and as fine as DINOv2 is shown them."""
        imagery = imagery.showing(self.grid, self.box)

        def compute() -> np.ndarray:
            fine = Box(*(int(edge * FINE) for edge in self.box))
            block = imagery.read(self.grid.scaled(1 / FINE), fine)
            return np.stack([*block.bands.values(), block.cover])

        *bands, cover = _pixel_cache.get((self.grid, self.box, imagery.key), compute)
        return Block(dict(zip(imagery.bands_read, bands, strict=True)), cover, [])

    def inputs(self, network: Network, imagery: Imagery) -> tuple[np.ndarray, ...] | None:
        """Return what ``network`` reads of this view, or None if nothing in it is imaged."""
        imagery = imagery.showing(self.grid, self.box)
        block = self.read(imagery)
        cover = self.turn.of(block.cover)
        if not (shrunk(cover) >= 0.5).any():
            return None
        bands = {name: self.turn.of(band) for name, band in block.bands.items()}
        return network.inputs(bands, cover, (self, imagery.key))

    def outputs(self, network: Network, imagery: Imagery) -> np.ndarray | None:
        """Return the network's outputs on this view, or None if nothing in it is imaged."""
        seen = self.seen_by(network, imagery)
        if seen is None:
            return None
        return seen[:OUTPUTS]

    def seen_by(self, network: Network, imagery: Imagery) -> np.ndarray | None:
        """Return the same as ``outputs``, with a last plane that is 1 on imaged pixels."""
        imagery = imagery.showing(self.grid, self.box)

        def compute() -> np.ndarray:
            inputs = self.inputs(network, imagery)
            if inputs is None:
                return _UNIMAGED
            imaged = 1 - inputs[0][UNIMAGED_PLANE]
            return self.turn.undone(np.concatenate([network.outputs(inputs), imaged[None]]))

        outputs = output_cache.get((self, network.mark, imagery.key), compute)
        if not outputs.size:
            return None
        return outputs


def views_over(grid: Grid, box: Box, turn: Turn) -> list[View]:
    """List the views of the lattice that show a part of ``box``."""
    lefts, tops = (
        range(((box[axis] - VIEW) // VIEW_STRIDE + 1) * VIEW_STRIDE, box[axis + 2], VIEW_STRIDE)
        for axis in (0, 1)
    )
    return [View(grid, left, top, turn) for top in tops for left in lefts]


def views_from(rung: int, grid: Grid, box: Box) -> list[View]:
    """List the views of a rung's ``grid``.

    Each rung is turned another way, so that their errors differ.
    """
    return views_over(grid, box, TURNS[rung % len(TURNS)])


def mean_of_views(seen: Iterable[tuple[View, np.ndarray | None]], box: Box) -> np.ndarray:
    """Return the weighted mean over ``box`` of the outputs that come with each view."""
    weight = np.full(box.shape, 1e-6, f32)
    total = _NO_TREE * weight
    for view, outputs in seen:
        if outputs is not None:
            shared = view.box.clipped(box)
            source = shared.within(view.box)
            target = shared.within(box)
            total[:, *target] += outputs[:, *source] * _VIEW_WEIGHTS[source]
            weight[target] += _VIEW_WEIGHTS[source]
    return total / weight


@dataclass(frozen=True)
class StudentTile:
    """A square of a grid that a student is run on, cut down to the rasters in it."""

    grid: Grid
    core: Box
    context: int
    """The working pixels that are read around ``core``."""
    imagery: Imagery

    @cached_property
    def box(self) -> Box:
        """The pixels that are read."""
        corners = shapely.get_coordinates(outlines_of(self.imagery.rasters, self.grid.crs))
        imaged = self.grid.box_around(bounds_of(corners)).grown(BEYOND)
        return self.core.grown(self.context).clipped(imaged).aligned(STRIDE)

    @property
    def own(self) -> Box:
        """The part of ``core`` that is read."""
        return self.core.clipped(self.box)

    @property
    def key(self) -> tuple[object, ...]:
        return self.grid, self.core, self.imagery.key

    def outputs(self, network: bytes) -> tuple[np.ndarray, np.ndarray]:
        """Return the student's outputs over ``box``, and the imaged share of each pixel."""
        block = self.imagery.read(self.grid, self.box)
        return student.outputs(block.bands, block.cover, network), block.cover

    def seen_by(self, network: bytes) -> np.ndarray:
        """Return the outputs over ``box``, with a last plane that is 1 on imaged pixels."""

        def compute() -> np.ndarray:
            outputs, cover = self.outputs(network)
            return np.concatenate([outputs, cover[None] >= 0.5])

        return output_cache.get((self.key, network), compute)


def student_tiles(
    imagery: Imagery, grid: Grid, box: Box, side: int, context: int
) -> list[StudentTile]:
    """List the squares of the lattice that touch both ``box`` and a raster."""
    cores = [core for core in box.tiles(side) if imagery.showing(grid, core).rasters]
    return [
        StudentTile(grid, core, context, imagery.showing(grid, core.grown(context)))
        for core in cores
    ]


def needed_tiles(
    imagery: Imagery, grid: Grid, box: Box, is_needed: Callable[[Box], bool]
) -> list[StudentTile]:
    """List the squares that a student must be run on, to show what is needed of ``box``."""
    tiles = []
    for tile in student_tiles(imagery, grid, box, _STUDENT_TILE, _STUDENT_CONTEXT):
        shared = tile.own.clipped(box)
        if min(shared.shape) > 0 and is_needed(shared):
            tiles.append(tile)
    return tiles


def student_outputs(
    network: bytes, imagery: Imagery, grid: Grid, box: Box, is_needed: Callable[[Box], bool]
) -> np.ndarray:
    """Return a student's outputs over ``box``, from those of its squares that are needed."""
    total = _NO_TREE * np.ones(box.shape, f32)
    for tile in needed_tiles(imagery, grid, box, is_needed):
        shared = tile.own.clipped(box)
        total[:, *shared.within(box)] = tile.seen_by(network)[:OUTPUTS, *shared.within(tile.box)]
    return total
