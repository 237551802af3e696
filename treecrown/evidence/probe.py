"""The scale of small and middling crowns, by the votes of a probe.

The probe is a quick network that looks at all ground from every rung, and each crown that it finds
votes for its own size. Where the votes agree, as in an orchard, a place's scale lies a little above
their mean, which keeps a crown's lobes together. Where they differ, the large crowns are the surest
but the small ones are the most, so the scale lies below the mean.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from treecrown.contour.likelihood import network_maps
from treecrown.contour.seeds import find_seeds
from treecrown.evidence.ladder import Cells, Field, Ladder
from treecrown.evidence.views import Imagery, StudentTile, student_tiles
from treecrown.imagery.mosaic import Grid
from treecrown.settings import ONE_LOOK_WEIGHTS, WORKING_RADIUS
from treecrown.util.memo import ArrayCache

# All colour imagery has these bands, so the same ground has the same scale as CIR and as RGB.
PROBE_BANDS = ("red", "green")
SMOOTHING = 5.0  # in cells: the standard deviation over which votes are averaged
CONFIDENCE_POWER = 3  # a vote weighs as its crown's area times this power of its probability
DEVIATIONS = (0.35, 1.0)
"""In rungs: the votes' standard deviation in an even stand, and in a mixed one."""
MIXED_OFFSET = -1.55  # in rungs: a mixed stand's scale, from its mean vote
OPEN_GROUND_WEIGHT = 0.005
"""A share of the ground; lighter votes give way to the scale of open ground."""
OPEN_GROUND_RUNG = 2
"""Counted down from the largest; looking from there is cheap, and finds lone trees."""
SHIFT_SPREAD = 1.5  # in rungs: how far from the labelled stand's scale its shift fades out
_PROBE_TILE = 192  # the side of the squares that the probe is run on, in working pixels
_PROBE_CONTEXT = 8
"""In working pixels that are read around each; votes are averaged, so they need little."""
_seed_cache = ArrayCache(16 * 2**20)


@dataclass(frozen=True)
class Probe:
    shift: float = 0.0
    """The rungs by which labels raise the scale of stands like theirs."""
    shift_at: float = 1.0
    """The radius that the probe gives those stands."""
    even_offset: float = 0.45
    """The rungs by which an even stand's scale lies above its crowns' size."""
    network: bytes = dataclasses.field(repr=False, kw_only=True)
    """The weights of a student."""

    def field(
        self,
        ladder: Ladder,
        imagery: Imagery,
        bounds: Sequence[float],
        evenness: Field | None = None,
    ) -> Field:
        """Compute the field of scale within ``bounds``, which are in map coordinates.

        ``evenness`` runs from 0 to 1, and tells of even stands that the votes may not show as such.
        """
        unit_grid = imagery.unit_grid
        cells = Cells.around(bounds, unit_grid, int(3 * SMOOTHING) + 2)
        around = cells.grid.polygon(cells.box).bounds
        lowest = ladder.finest_rung(imagery.rasters, unit_grid)
        votes = [
            self._votes(ladder, rung, imagery, around) for rung in range(lowest, ladder.top + 1)
        ]
        weight, mean, deviation = _averaged(np.concatenate(votes), ladder, unit_grid, cells)
        offset = np.interp(deviation, DEVIATIONS, (self.even_offset, MIXED_OFFSET))
        if evenness:
            told = evenness.on(cells.grid, cells.box)
            offset = np.maximum(offset, np.interp(told, (0, 1), (MIXED_OFFSET, self.even_offset)))
        voted = mean + offset
        openness = 1 / (1 + (weight / OPEN_GROUND_WEIGHT) ** 4)
        rungs = (1 - openness) * voted + openness * (ladder.top - OPEN_GROUND_RUNG)
        rungs = rungs.clip(lowest, ladder.top)
        if self.shift:
            nearness = np.exp(-0.5 * ((rungs - ladder.rung_of(self.shift_at)) / SHIFT_SPREAD) ** 2)
            rungs += self.shift * nearness
        return Field(cells, rungs.clip(lowest, ladder.top).astype(np.float32))

    def _votes(
        self, ladder: Ladder, rung: int, imagery: Imagery, bounds: Sequence[float]
    ) -> np.ndarray:
        """Return the probe's crowns on one rung, as rows of map x, y, radius and probability."""
        fine_enough = [
            r for r in imagery.rasters if ladder.finest_rung([r], imagery.unit_grid) <= rung
        ]
        if set(PROBE_BANDS) <= set(imagery.bands_read):
            imagery = imagery._replace(bands=PROBE_BANDS)
        imagery = imagery._replace(rasters=tuple(fine_enough))
        grid = ladder.grid_at(rung, imagery.unit_grid)
        seeds = [np.empty((0, 4))]
        for tile in student_tiles(
            imagery, grid, grid.box_around(bounds), _PROBE_TILE, _PROBE_CONTEXT
        ):
            seeds.append(
                _seed_cache.get((tile.key, self.network), partial(_seeds, self.network, tile))
            )
        return np.concatenate(seeds)


def _averaged(
    votes: np.ndarray, ladder: Ladder, unit_grid: Grid, cells: Cells
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the votes' weight around each cell, and their mean and standard deviation.

    The weight is a share of the ground, and the others are in rungs.
    """
    radius, probability = votes[:, 2:].T
    rung = 2 * np.log2(radius / unit_grid.dx / ladder.smallest)  # ``Ladder.rung_of``, for an array
    weight = np.pi * (radius / cells.grid.dx) ** 2 * probability**CONFIDENCE_POWER
    total = cells.smoothed_sum(votes, weight, SMOOTHING) + 1e-9
    mean = cells.smoothed_sum(votes, weight * rung, SMOOTHING) / total
    mean_square = cells.smoothed_sum(votes, weight * rung**2, SMOOTHING) / total
    return total, mean, np.sqrt(np.maximum(mean_square - mean**2, 0))


def _seeds(network: bytes, tile: StudentTile) -> np.ndarray:
    """Return the probe's crowns in a tile's core, in the form of ``Probe._votes``."""
    outputs, cover = tile.outputs(network)
    seeds = find_seeds(network_maps(outputs), cover, ONE_LOOK_WEIGHTS, WORKING_RADIUS)
    pixels = seeds[:, :2] + np.add(tile.box[:2], 0.5)
    seeds = seeds[((pixels >= tile.core[:2]) & (pixels < tile.core[2:])).all(axis=1)]
    places = tile.grid.to_map(seeds[:, :2], tile.box)
    return np.column_stack([places, seeds[:, 2] * tile.grid.dx, seeds[:, 3]])
