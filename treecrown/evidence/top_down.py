"""How a network has the first word on each place's scale: from the top of the ladder down.

From too far off, a network still sees that crowns are small. From too near, it takes
fronds and lobes for trees, and nothing tells it so. So each place starts at the coarsest rung, and
goes one finer for as long as two signs say so: the crowns around it are small for the rung, and
they leave canopy unexplained.

It descends only as far as large crowns go. Among smaller ones the probe judges better,
but for one thing. It sees the boughs of a ragged tree as trees, and so takes an old grove for a
mixed stand. The descent knows an even stand by how much of the canopy its crowns explain.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from treecrown.contour.filters import dilated
from treecrown.evidence.blending import FINER_REACH
from treecrown.evidence.crown_sums import CrownSums
from treecrown.evidence.ladder import Cells, Field, Ladder
from treecrown.evidence.probe import SMOOTHING, Probe
from treecrown.evidence.views import Imagery
from treecrown.imagery.mosaic import Box, Grid

SIGNS = ("base", "fit", "explained")
"""*Fit* is the crowns' mean radius over the rung's, in rungs. *Explained* is their area over the
canopy's. In both, a crown counts by its area and by the square of its centre's probability.
"""
LOWEST_STOP = {"m": 4.0, "px": 32.0}  # by unit: the radius below which the descent does not go
_OPEN_GROUND = 0.003
"""Where crowns explain less than this share of the ground, the probe alone decides."""
_MOST_EXPLAINED = 0.6  # more tells no more
_EVEN_EXPLAINED = (0.32, 0.52)
"""From the lowest stop: the most that crowns explain in a mixed stand, and what they do in an even
one.
"""
_SURELY_FINER = 1.0
"""The log-odds at the lowest stop from which the probe alone gives the scale."""
_REACH = int(3 * SMOOTHING + 0.5)  # in cells: how far the smoothing reaches


class Stops(NamedTuple):
    """What the descent says of each cell."""

    scales: np.ndarray
    """The rung at which it stops, or at which it leaves the descent."""
    probes_say: np.ndarray
    """The probe's share in its scale, from 0 to 1."""
    evenness: np.ndarray
    """How even its stand is, if it passes the lowest stop."""


@dataclass(frozen=True)
class TopDown:
    stop: tuple[float, ...]
    """For each of ``SIGNS``, its coefficient in the log-odds that a finer rung is better."""
    between: tuple[float, ...] = ()
    """The least and greatest radius that labels allow; none without labels."""

    def table(self) -> dict[str, tuple[float, ...]]:
        """Return it as a params file holds it."""
        table = {"stop": self.stop}
        if self.between:
            table["between"] = self.between
        return table

    def rungs_on(self, ladder: Ladder, imagery: Imagery) -> tuple[float, float]:
        """Return the lowest and highest rung that a place may get."""
        limits = ladder.finest_rung(imagery.rasters, imagery.unit_grid), ladder.top
        if not self.between:
            return limits
        low, high = np.clip([ladder.rung_of(radius) for radius in self.between], *limits)
        return float(low), float(high)

    def field(
        self,
        sums: CrownSums,
        probe: Probe,
        ladder: Ladder,
        imagery: Imagery,
        bounds: Sequence[float],
        probe_alone: bool = False,
    ) -> Field:
        """Compute the field of scale within ``bounds``, which are in map coordinates.

        With ``probe_alone``, the descent has no more say at all in a place that does not stop.
        """
        low, high = self.rungs_on(ladder, imagery)
        if low == high:
            return Field.even(low, bounds, imagery.unit_grid)
        cells = Cells.around(bounds, imagery.unit_grid, _REACH + 2)
        wanted = np.zeros(cells.box.shape, bool)
        wanted[_REACH:-_REACH, _REACH:-_REACH] = True
        wanted &= imagery.near(cells)
        if not wanted.any():
            return Field.even(high, bounds, imagery.unit_grid)
        scales, say, evenness = self._stops(sums, ladder, imagery, cells, wanted)
        if probe_alone:
            say = np.ceil(say)
            evenness = np.zeros_like(evenness)
        if say[wanted].any():
            probed = probe.field(ladder, imagery, bounds, Field(cells, evenness))
            scales = (1 - say) * scales + say * probed.on(cells.grid, cells.box)
        return Field(cells, _spread(scales.clip(low, high), wanted).astype(np.float32))

    def _stops(
        self,
        sums: CrownSums,
        ladder: Ladder,
        imagery: Imagery,
        cells: Cells,
        going: np.ndarray,
    ) -> Stops:
        """Take the cells that are ``going`` down the ladder."""
        finest = ladder.finest_rung(imagery.rasters, imagery.unit_grid)
        lowest = max(round(ladder.rung_of(LOWEST_STOP[imagery.unit_grid.unit])), finest)
        stops = np.full(going.shape, lowest - FINER_REACH)
        say = np.ones(going.shape)
        above = np.ones(going.shape)
        signs = np.zeros((*going.shape, len(SIGNS)))
        near = imagery.near(cells)
        for rung in range(ladder.top, lowest - 1, -1):
            needed = dilated(going, _REACH) & near
            signs, is_open = signs_at(sums, ladder, rung, imagery.unit_grid, cells, needed)
            odds = signs @ self.stop
            say[going] = np.where(is_open, 1, probes_say(odds))[going]
            going = going & ~is_open
            stopping = going & (odds <= 0)
            stops[stopping] = rung + between_rungs(odds[stopping], above[stopping])
            going = going & ~stopping
            above = odds
            if not going.any():
                break
        return Stops(stops, say, evenness_of(signs) * going)


def probes_say(odds: np.ndarray) -> np.ndarray:
    """Return the probe's share in the scale, from the log-odds of passing the lowest stop.

    Among large crowns the probe sees fronds, and goes far finer. So a place that only just passes
    stays near the stop, and the scale has no cliff there.
    """
    return np.interp(odds, (0, _SURELY_FINER), (0, 1))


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
    sums: CrownSums, ladder: Ladder, rung: int, unit_grid: Grid, cells: Cells, needed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``SIGNS`` of each cell from one rung, and where that sees open ground.

    Only the ``needed`` cells are looked at.
    """
    grid = ladder.grid_at(rung, unit_grid)

    def is_needed(square: Box) -> bool:
        under = cells.grid.box_around(grid.polygon(square).bounds).clipped(cells.box)
        return min(under.shape) > 0 and bool(needed[under.within(cells.box)].any())

    rows = sums(rung, grid, grid.box_around(cells.bounds_of(needed)), is_needed)
    imaged, canopy, area, fits = (
        cells.smoothed_sum(rows, values, SMOOTHING) for values in rows[:, 2:].T
    )
    fit = fits / (area + 1e-9)
    explained = np.minimum(area / (canopy + 1e-9), _MOST_EXPLAINED)
    return np.dstack([np.ones_like(fit), fit, explained]), area <= _OPEN_GROUND * imaged
