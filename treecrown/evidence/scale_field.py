"""The field of scale: the crown radius that each place is looked at with.

A network's idea of one tree depends on how closely it looks. So a quick network, the probe, looks at all
ground from every rung of a ladder of radii. A rung earns merit wherever the probe finds confident crowns of
about that rung's size. A place's scale is the mean of the rungs, weighted by their merit around it.

Nothing is decided for a whole run, so a place's scale depends on its own neighbourhood alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from treecrown.contour.filters import blur, resampled
from treecrown.contour.likelihood import network_maps
from treecrown.contour.seeds import find_seeds
from treecrown.evidence.views import Imagery, StudentTile, student_tiles
from treecrown.imagery.mosaic import Box, Grid, outline_of
from treecrown.imagery.raster import Raster
from treecrown.params import WORKING_RADIUS, Ladder, Student, Weights
from treecrown.util.memo import ArrayCache

# All colour imagery has these bands, so the same ground has the same scale as CIR and as RGB.
PROBE_BANDS = ("red", "green")
FEWEST_PIXELS = 3.0  # a rung is left out where its radius spans fewer of the raster's pixels
CELL = {"m": 4.0, "px": 32.0}  # by unit: the side of the field's cells
SMOOTHING = 4.0  # in cells: the standard deviation over which merit is averaged
CONFIDENCE_POWER = 3  # a crown's merit is its area times this power of its probability
BEST_LOG_SIZE = 0.4  # the log of a crown's radius over the rung's at which it gives the rung most merit
LOG_SIZE_SPREAD = 0.5  # the standard deviation by which that merit falls for other sizes
MERIT_POWER = 4  # each rung counts by this power of its merit
OPEN_GROUND_MERIT = 0.002  # a share of the ground; where no rung has more, the scale is that of open ground
OPEN_GROUND_RUNG = 2  # counted down from the largest; looking from there is cheap, and finds lone trees
SHIFT_SPREAD = 1.5  # in rungs: how far from the labelled stand's scale its shift fades out
_PROBE_TILE = 192  # the side of the squares that the probe is run on, in working pixels
_seed_cache = ArrayCache(16 * 2**20)


@dataclass(frozen=True)
class ScaleField:
    """The scale of each cell of a box, as a fractional rung: 0 is the ladder's smallest radius."""

    grid: Grid
    box: Box
    rungs: np.ndarray

    def on(self, grid: Grid, box: Box) -> np.ndarray:
        """Interpolate the field at the pixels of another box."""
        corner = self.grid.to_pixels(grid.to_map(np.zeros((1, 2)), box), self.box)[0]
        return resampled(self.rungs[None], corner, grid.dx / self.grid.dx, box.shape)[0]


def rung_grid(ladder: Ladder, unit_grid: Grid, rung: int) -> Grid:
    """Return the grid on which that rung's radius spans the working radius."""
    return unit_grid.scaled(float(ladder.radius_at(rung)) / WORKING_RADIUS)


def finest_rung(ladder: Ladder, unit_grid: Grid, rasters: Sequence[Raster]) -> int:
    """Return the lowest rung that the finest of the rasters has the pixels for; at most the top one."""
    areas = (outline_of(r, unit_grid.crs).area / (float(r.width) * r.height) for r in rasters)
    pixel = np.sqrt(min(areas, default=np.inf) / abs(unit_grid.dx * unit_grid.dy))
    return int(np.sum(np.array(ladder.radii[:-1]) < 0.999 * FEWEST_PIXELS * pixel))


def scale_field(ladder: Ladder, imagery: Imagery, bounds: Sequence[float]) -> ScaleField:
    """Compute the field within ``bounds``, which are in map coordinates."""
    cells = imagery.unit_grid.scaled(CELL[imagery.unit_grid.unit])
    box = cells.box_around(bounds).grown(int(3 * SMOOTHING) + 2)
    count = len(ladder.radii)
    if count == 1:
        return ScaleField(cells, box, np.zeros(box.shape, np.float32))
    merits = np.stack([_merit(ladder, rung, imagery, cells, box) for rung in range(count)]).astype(float)
    lowest = finest_rung(ladder, imagery.unit_grid, imagery.rasters)
    weights = merits**MERIT_POWER
    weights[max(count - 1 - OPEN_GROUND_RUNG, lowest)] += OPEN_GROUND_MERIT**MERIT_POWER
    rungs = np.tensordot(np.arange(count), weights, 1) / weights.sum(axis=0)
    if ladder.shift:
        nearness = np.exp(-0.5 * ((rungs - ladder.rung_of(ladder.shift_at)) / SHIFT_SPREAD) ** 2)
        rungs += ladder.shift * nearness
    return ScaleField(cells, box, rungs.clip(lowest, count - 1).astype(np.float32))


def _merit(ladder: Ladder, rung: int, imagery: Imagery, cells: Grid, box: Box) -> np.ndarray:
    """Return one rung's merit around each cell, as a share of the ground."""
    fine_enough = (r for r in imagery.rasters if finest_rung(ladder, imagery.unit_grid, [r]) <= rung)
    bands = PROBE_BANDS if set(PROBE_BANDS) <= set(imagery.bands) else imagery.bands
    imagery = imagery._replace(rasters=tuple(fine_enough), bands=bands)
    grid = rung_grid(ladder, imagery.unit_grid, rung)
    tiles = student_tiles(imagery, grid, grid.box_around(cells.polygon(box).bounds), _PROBE_TILE)
    seeds = [_seed_cache.get((tile.key, ladder.probe), partial(_seeds, ladder.probe, tile)) for tile in tiles]
    x, y, size, probability = np.concatenate([np.empty((0, 4)), *seeds]).T
    fit = np.exp(-0.5 * ((np.log(size) - BEST_LOG_SIZE) / LOG_SIZE_SPREAD) ** 2)
    cells_covered = np.pi * (size * WORKING_RADIUS * grid.dx / cells.dx) ** 2
    edges = np.arange(box.top, box.bottom + 1), np.arange(box.left, box.right + 1)
    merit = cells_covered * fit * probability**CONFIDENCE_POWER
    return blur(np.histogram2d(y / cells.dy, x / cells.dx, edges, weights=merit)[0], SMOOTHING)


def _seeds(probe: Student, tile: StudentTile) -> np.ndarray:
    """Return the probe's crowns in a tile's core, as rows of map x and y, radius in rungs' radii, and
    probability.
    """
    outputs, cover = tile.outputs(probe)
    seeds = find_seeds(network_maps(outputs), cover, Weights().for_teacher(), WORKING_RADIUS)
    pixels = seeds[:, :2] + np.add(tile.box[:2], 0.5)
    seeds = seeds[((pixels >= tile.core[:2]) & (pixels < tile.core[2:])).all(axis=1)]
    places = tile.grid.to_map(seeds[:, :2], tile.box)
    return np.column_stack([places, seeds[:, 2] / WORKING_RADIUS, seeds[:, 3]])
