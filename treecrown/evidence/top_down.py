"""How the teacher has the first word on each place's scale: from the top of the ladder down.

From too far off, the teacher still sees that crowns are small. From too near, any network takes
fronds and lobes for trees, and nothing tells it so. So each place starts at the coarsest rung, and
goes one finer for as long as two signs say so: the crowns around it are small for the rung, and
they leave canopy unexplained.

The teacher descends only as far as large crowns go. Among smaller ones the probe judges better,
but for one thing. It sees the boughs of a ragged tree as trees, and so takes an old grove for a
mixed stand. The teacher knows an even stand by how much of the canopy its crowns explain.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from treecrown.contour.filters import dilated, peaks
from treecrown.evidence.blending import FINER_REACH
from treecrown.evidence.ladder import Cells, Field, Ladder
from treecrown.evidence.probe import SMOOTHING, Probe
from treecrown.evidence.views import VIEW_STRIDE, Imagery, View, views_from
from treecrown.networks.teacher import VIEW, Network
from treecrown.networks.unet import CANOPY, CENTRE, OUTPUTS, SIZE
from treecrown.settings import WORKING_RADIUS
from treecrown.util.memo import ArrayCache
from treecrown.util.threads import thread_count, threads

SIGNS = ("base", "fit", "explained")
"""*Fit* is the crowns' mean radius over the rung's, in rungs. *Explained* is their area over the
canopy's. In both, a crown counts by its area and by the square of its centre's probability.
"""
LOWEST_STOP = {"m": 4.0, "px": 32.0}  # by unit: the radius below which the teacher does not descend
_OPEN_GROUND = 0.003
"""Where crowns explain less than this share of the ground, the probe alone decides."""
_MOST_EXPLAINED = 0.6  # more tells no more
_EVEN_EXPLAINED = (0.32, 0.52)
"""From the lowest stop: the most that crowns explain in a mixed stand, and what they do in an even
one.
"""
_REACH = int(3 * SMOOTHING + 0.5)  # in cells: how far the smoothing reaches
_LEAST_PEAK = 0.05  # the probability from which a centre is a crown
_BLOCK = 8  # working pixels: a view is summed in squares of this side
_SUMS = 4
"""Over a square: its imaged pixels, its canopy, its crowns' area, and that times their fit."""
_sum_cache = ArrayCache(32 * 2**20)


@dataclass(frozen=True)
class TopDown:
    stop: tuple[float, ...]
    """For each of ``SIGNS``, its coefficient in the log-odds that a finer rung is better."""
    between: tuple[float, ...] = ()
    """The least and greatest radius that labels allow; none without labels."""

    def rungs_on(self, ladder: Ladder, imagery: Imagery) -> tuple[float, float]:
        """Return the lowest and highest rung that a place may get."""
        limits = ladder.finest_rung(imagery.rasters, imagery.unit_grid), ladder.top
        if not self.between:
            return limits
        low, high = np.clip([ladder.rung_of(radius) for radius in self.between], *limits)
        return float(low), float(high)

    def field(
        self,
        teacher: Network,
        probe: Probe,
        ladder: Ladder,
        imagery: Imagery,
        bounds: Sequence[float],
        jobs: int | None,
    ) -> Field:
        """Compute the field of scale within ``bounds``, which are in map coordinates."""
        low, high = self.rungs_on(ladder, imagery)
        if low == high:
            return Field.even(low, bounds, imagery.unit_grid)
        cells = Cells.around(bounds, imagery.unit_grid, _REACH + 2)
        wanted = np.zeros(cells.box.shape, bool)
        wanted[_REACH:-_REACH, _REACH:-_REACH] = True
        wanted &= imagery.near(cells)
        if not wanted.any():
            return Field.even(high, bounds, imagery.unit_grid)
        scales, evenness = self._stops(teacher, ladder, imagery, cells, wanted, jobs)
        if np.isnan(scales[wanted]).any():
            probed = probe.field(ladder, imagery, bounds, Field(cells, evenness))
            scales = np.where(np.isnan(scales), probed.on(cells.grid, cells.box), scales)
        return Field(cells, _spread(scales.clip(low, high), wanted).astype(np.float32))

    def _stops(
        self,
        teacher: Network,
        ladder: Ladder,
        imagery: Imagery,
        cells: Cells,
        going: np.ndarray,
        jobs: int | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the rung at which each of the cells that are ``going`` stops, or NaN if it does
        not; and how even the stand is at those that pass the lowest stop.
        """
        finest = ladder.finest_rung(imagery.rasters, imagery.unit_grid)
        lowest = max(round(ladder.rung_of(LOWEST_STOP[imagery.unit_grid.unit])), finest)
        stops = np.full(going.shape, np.nan)
        above = np.ones(going.shape)
        signs = np.zeros((*going.shape, len(SIGNS)))
        for rung in range(ladder.top, lowest - 1, -1):
            signs, is_open = signs_at(teacher, ladder, rung, imagery, cells, going, jobs)
            odds = signs @ self.stop
            going = going & ~is_open
            stopping = going & (odds <= 0)
            stops[stopping] = rung + between_rungs(odds[stopping], above[stopping])
            going = going & ~stopping
            above = odds
            if not going.any():
                break
        return stops, evenness_of(signs) * going


def evenness_of(signs: np.ndarray) -> np.ndarray:
    """Return 0 for a mixed stand and 1 for an even one, from its ``SIGNS`` at the lowest stop."""
    return np.interp(signs[..., SIGNS.index("explained")], _EVEN_EXPLAINED, (0, 1))


def between_rungs(odds: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Return how far above its rung a place stops, from its log-odds there and on the rung above.

    The scale follows the point at which those cross zero, so it has no steps.
    """
    return odds / (odds - above) - FINER_REACH


def _spread(scales: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Give each cell beyond the imagery the scale of the nearest on it, so that it calls for no
    other rung.
    """
    from scipy.ndimage import distance_transform_edt

    return scales[
        tuple(distance_transform_edt(~known, return_distances=False, return_indices=True))
    ]


def signs_at(
    teacher: Network,
    ladder: Ladder,
    rung: int,
    imagery: Imagery,
    cells: Cells,
    wanted: np.ndarray,
    jobs: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``SIGNS`` of each cell from one rung, and where that sees open ground.

    They hold at the ``wanted`` cells.
    """
    grid = ladder.grid_at(rung, imagery.unit_grid)
    needed = dilated(wanted, _REACH) & imagery.near(cells)

    def is_needed(view: View) -> bool:
        under = cells.grid.box_around(grid.polygon(view.box).bounds).clipped(cells.box)
        return min(under.shape) > 0 and bool(needed[under.within(cells.box)].any())

    def sums_of(view: View) -> np.ndarray:
        shown = imagery.showing(grid, view.box)
        return _sum_cache.get(
            (view, teacher.mark, shown.key), lambda: _block_sums(view, teacher, shown)
        )

    views = filter(is_needed, views_from(rung, grid, grid.box_around(cells.bounds_of(needed))))
    with threads(thread_count(jobs)) as pool:
        rows = np.concatenate([np.empty((0, 2 + _SUMS)), *pool.map(sums_of, views)])
    imaged, canopy, area, fits = (
        cells.smoothed_sum(rows, values, SMOOTHING) for values in rows[:, 2:].T
    )
    fit = fits / (area + 1e-9)
    explained = np.minimum(area / (canopy + 1e-9), _MOST_EXPLAINED)
    return np.dstack([np.ones_like(fit), fit, explained]), area <= _OPEN_GROUND * imaged


def _block_sums(view: View, teacher: Network, imagery: Imagery) -> np.ndarray:
    """Return a row for each square of the view's own ground: its map x and y, and its ``_SUMS``."""
    seen = view.seen_by(teacher, imagery)
    if seen is None:
        return np.empty((0, 2 + _SUMS))
    imaged = seen[OUTPUTS]
    centre, canopy = (0.5 + 0.5 * np.tanh(seen[[CENTRE, CANOPY]] / 2)) * imaged
    x, y, probability = peaks(np.ascontiguousarray(centre), _LEAST_PEAK).T
    at = np.rint(y).astype(int), np.rint(x).astype(int)
    fit = (seen[SIZE] * 2 / np.log(2)).clip(-6, 4)
    area = np.zeros_like(fit)
    area[at] = np.pi * WORKING_RADIUS**2 * 2 ** fit[at] * probability**2
    rim = (VIEW - VIEW_STRIDE) // 2
    count = VIEW_STRIDE // _BLOCK
    planes = np.stack([imaged, canopy, area, area * fit])[:, rim:-rim, rim:-rim]
    sums = planes.reshape(_SUMS, count, _BLOCK, count, _BLOCK).sum(axis=(2, 4))
    middles = rim + _BLOCK * np.indices((count, count))[::-1].reshape(2, -1).T + (_BLOCK - 1) / 2
    return np.column_stack([view.grid.to_map(middles, view.box), sums.reshape(_SUMS, -1).T])
