"""The radius and Gaussians of each mosaic, where a run has to estimate them."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from treecrown.batch.executors import Pool
from treecrown.batch.network_choice import can_reuse
from treecrown.batch.workspace import Workspace
from treecrown.errors import UnreadableRasterError
from treecrown.imagery.features import lacking
from treecrown.imagery.mosaic import Grid, Mosaic
from treecrown.learn.second_opinion import estimate
from treecrown.legacy import runs
from treecrown.params import Params
from treecrown.settings import WORKING_RADIUS, Gaussians, Radiometry
from treecrown.stored import settings_of
from treecrown.util.files import digest

log = logging.getLogger(__name__)
_TREELESS_PIXELS = 4  # a treeless mosaic's imaged area is measured in so many of its own pixels


@dataclass(frozen=True)
class Estimate:
    """What was estimated for a mosaic. It is kept, so that a new tile changes only itself."""

    inputs: list[str]
    radius: float | None
    """None if it shows no trees."""
    steps: tuple[float, float]
    """Of the main grid."""
    gaussians: Gaussians | None
    radiometry: Radiometry | None
    bias: float | None = None
    """Of the evidence, if that was estimated too."""

    @classmethod
    def recalled(cls, entry: dict[str, Any]) -> "Estimate":
        gaussians = entry["gaussians"] and Gaussians(**entry["gaussians"])
        radiometry = entry["radiometry"] and Radiometry(**entry["radiometry"])
        steps = tuple(entry["steps"])
        return cls(
            entry["inputs"], entry["radius"], steps, gaussians, radiometry, entry.get("bias")
        )

    def suits(self, marks: set[str]) -> bool:
        """Return True if it can be reused for these rasters. "No trees" holds only for the very
        same.
        """
        if self.radius:
            return can_reuse(self.inputs, marks)
        return set(self.inputs) == marks

    def completing(self, asked: Params) -> Params | None:
        """Return ``asked`` with what it left open; None if the mosaic shows no trees."""
        if not self.radius:
            return None
        params = replace(asked, radius=self.radius)
        if self.gaussians and not params.gaussians:
            params = replace(params, gaussians=self.gaussians, radiometry=self.radiometry)
            params = runs.with_estimated_bias(params, self.bias)
        return params

    def main_grid(self, mosaic: Mosaic) -> Grid:
        usual = _grid_for(mosaic, self.radius)
        if not self.radius:
            return usual
        return runs.grid_of_estimate(Grid(mosaic.crs, *self.steps), usual)


def estimates_for(
    mosaics: Sequence[Mosaic], params: Params, crs: str | None, space: Workspace, pool: Pool
) -> list[Estimate | UnreadableRasterError]:
    """Recall or make an estimate for each mosaic."""
    settings = settings_of(params)
    stored = runs.stored_estimates(space.recall("models") or {}, settings, crs)
    known = [Estimate.recalled(entry) for entry in stored]
    results: dict[int, Estimate | UnreadableRasterError] = dict(_reusable(known, mosaics))
    new = [n for n in range(len(mosaics)) if n not in results]
    results.update(pool.run(lambda n: _estimated(mosaics[n], params), new))
    if new:
        known += [made for n in new if isinstance(made := results[n], Estimate)]
        space.remember("models", {digest(settings, crs): list(map(asdict, known))})
    return [results[n] for n in range(len(mosaics))]


def _reusable(known: list[Estimate], mosaics: Sequence[Mosaic]) -> dict[int, Estimate]:
    """Return the best known estimate of each mosaic that has one, by the mosaic's position."""
    by_input = defaultdict(list)
    for position, stored in enumerate(known):
        for mark in stored.inputs:
            by_input[mark].append(position)
    best = {}
    for n, mosaic in enumerate(mosaics):
        marks = {raster.mark for raster in mosaic.rasters}
        related = sorted({position for mark in marks for position in by_input[mark]})
        fitting = [known[position] for position in related if known[position].suits(marks)]
        if fitting:
            best[n] = min(
                fitting, key=lambda e: (-len(marks.intersection(e.inputs)), len(e.inputs))
            )
    return best


def _estimated(mosaic: Mosaic, asked: Params) -> Estimate:
    params: Params | None = asked
    if problem := lacking(mosaic.rasters[0], asked.bands_needed):
        if estimate(mosaic, Params(asked.radius, asked.unit)):
            raise problem
        params = None
    elif not (asked.radius and asked.gaussians):
        params = estimate(mosaic, asked)
    params = params or Params()
    grid = _grid_for(mosaic, params.radius)
    marks = [raster.mark for raster in mosaic.rasters]
    return Estimate(marks, params.radius, (grid.dx, grid.dy), params.gaussians, params.radiometry)


def _grid_for(mosaic: Mosaic, radius: float | None) -> Grid:
    if radius:
        return mosaic.grid(radius / WORKING_RADIUS)
    return mosaic.grid(_TREELESS_PIXELS * float(mosaic.pixel_sizes.min()))
