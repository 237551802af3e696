"""The field of scale: the crown radius that each place is looked at with.

A network's idea of one tree depends on how closely it looks. So a quick network, the probe, looks at all
ground from every rung of a ladder of radii, and each crown that it finds votes for its own size.

Where the votes agree, as in an orchard, a place's scale lies a little above their mean, which keeps a
crown's lobes together. Where they differ, the large crowns are the surest but the small ones are the most,
so the scale lies below the mean.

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
SMOOTHING = 5.0  # in cells: the standard deviation over which votes are averaged
CONFIDENCE_POWER = 3  # a vote weighs as its crown's area times this power of its probability
DEVIATIONS = (0.35, 1.0)  # in rungs: the votes' standard deviation in an even stand, and in a mixed one
MIXED_OFFSET = -1.55  # in rungs: a mixed stand's scale, from its mean vote; the ladder holds an even one's
OPEN_GROUND_WEIGHT = 0.005  # a share of the ground; lighter votes give way to the scale of open ground
OPEN_GROUND_RUNG = 2  # counted down from the largest; looking from there is cheap, and finds lone trees
SHIFT_SPREAD = 1.5  # in rungs: how far from the labelled stand's scale its shift fades out
_PROBE_TILE = 192  # the side of the squares that the probe is run on, in working pixels
_PROBE_CONTEXT = 8  # working pixels that are read around each; votes are averaged, so they need little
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
    lowest = finest_rung(ladder, imagery.unit_grid, imagery.rasters)
    votes = [_votes(ladder, rung, imagery, cells.polygon(box).bounds) for rung in range(lowest, count)]
    weight, mean, deviation = _averaged(np.concatenate(votes), ladder, imagery.unit_grid, cells, box)
    voted = mean + np.interp(deviation, DEVIATIONS, (ladder.even_offset, MIXED_OFFSET))
    openness = 1 / (1 + (weight / OPEN_GROUND_WEIGHT) ** 4)
    rungs = (1 - openness) * voted + openness * (count - 1 - OPEN_GROUND_RUNG)
    rungs = rungs.clip(lowest, count - 1)
    if ladder.shift:
        nearness = np.exp(-0.5 * ((rungs - ladder.rung_of(ladder.shift_at)) / SHIFT_SPREAD) ** 2)
        rungs += ladder.shift * nearness
    return ScaleField(cells, box, rungs.clip(lowest, count - 1).astype(np.float32))


def _votes(ladder: Ladder, rung: int, imagery: Imagery, bounds: Sequence[float]) -> np.ndarray:
    """Return the probe's crowns on one rung, as rows of map x, y and radius, and probability."""
    fine_enough = (r for r in imagery.rasters if finest_rung(ladder, imagery.unit_grid, [r]) <= rung)
    bands = PROBE_BANDS if set(PROBE_BANDS) <= set(imagery.bands) else imagery.bands
    imagery = imagery._replace(rasters=tuple(fine_enough), bands=bands)
    grid = rung_grid(ladder, imagery.unit_grid, rung)
    tiles = student_tiles(imagery, grid, grid.box_around(bounds), _PROBE_TILE, _PROBE_CONTEXT)
    seeds = [_seed_cache.get((tile.key, ladder.probe), partial(_seeds, ladder.probe, tile)) for tile in tiles]
    return np.concatenate([np.empty((0, 4)), *seeds])


def _averaged(
    votes: np.ndarray, ladder: Ladder, unit_grid: Grid, cells: Grid, box: Box
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the votes' weight around each cell, as a share of the ground; and their mean and standard
    deviation, in rungs.
    """
    x, y, radius, probability = votes.T
    rung = 2 * np.log2(radius / unit_grid.dx / ladder.smallest)  # ``Ladder.rung_of``, for an array
    weight = np.pi * (radius / cells.dx) ** 2 * probability**CONFIDENCE_POWER
    edges = np.arange(box.top, box.bottom + 1), np.arange(box.left, box.right + 1)
    sums = (np.histogram2d(y / cells.dy, x / cells.dx, edges, weights=weight * rung**n)[0] for n in range(3))
    total, first, second = (blur(of_cells, SMOOTHING) for of_cells in sums)
    total = total + 1e-9
    mean = first / total
    return total, mean, np.sqrt(np.maximum(second / total - mean**2, 0))


def _seeds(probe: Student, tile: StudentTile) -> np.ndarray:
    """Return the probe's crowns in a tile's core, in the form of ``_votes``."""
    outputs, cover = tile.outputs(probe)
    seeds = find_seeds(network_maps(outputs), cover, Weights().for_teacher(), WORKING_RADIUS)
    pixels = seeds[:, :2] + np.add(tile.box[:2], 0.5)
    seeds = seeds[((pixels >= tile.core[:2]) & (pixels < tile.core[2:])).all(axis=1)]
    places = tile.grid.to_map(seeds[:, :2], tile.box)
    return np.column_stack([places, seeds[:, 2] * tile.grid.dx, seeds[:, 3]])
