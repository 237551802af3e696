"""From rasters to a plan: each mosaic gets its model, and a working grid for each of its radii."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from treecrown.batch.estimates import Estimate, estimates_for
from treecrown.batch.executors import Pool
from treecrown.batch.network_choice import Choice
from treecrown.batch.request import Request
from treecrown.batch.squares import CONTEXT, Scope, windows_of
from treecrown.batch.window import Window
from treecrown.batch.workspace import Workspace
from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.imagery import radiometry
from treecrown.imagery.features import coarseness, lacking
from treecrown.imagery.mosaic import Grid, Mosaic, form_mosaics
from treecrown.imagery.raster import Raster
from treecrown.learn.estimate import RADII
from treecrown.params import Params, resolve
from treecrown.settings import RATIOS, bands_for

log = logging.getLogger(__name__)

_MOST_LOGGED = 5  # mosaics whose estimates are logged


@dataclass(frozen=True)
class Part:
    """One mosaic of a run. ``params`` is complete, or None if the mosaic shows no trees."""

    mosaic: Mosaic
    """In its rasters' own CRS, which its windows work in."""
    in_layer: Mosaic
    """The same in the CRS of the crown layer."""
    params: Params | None
    windows: list[Window]


class Plan(NamedTuple):
    parts: list[Part]
    """Empty if no raster can be used."""
    choice: Choice | None = None
    """None if the run does not use the teacher."""


class _Setting(NamedTuple):
    """A mosaic, its complete parameters, and the grid of each of their radii."""

    mosaic: Mosaic
    params: Params | None
    grids: dict[float, Grid]


Chooser = Callable[[Sequence[Mosaic]], Choice]


class Planner:
    """Plans a run, and plans it again without the rasters that turn out to be unusable."""

    def __init__(
        self, request: Request, chooser: Chooser | None, scope: Scope, space: Workspace
    ) -> None:
        self._request = request
        self._chooser = chooser
        self._scope = scope
        self._space = space
        self.failures: dict[str, UnreadableRasterError] = {}

    def fail(self, error: UnreadableRasterError) -> None:
        self.failures.setdefault(error.path, error)

    def plan(self, rasters: Sequence[Raster], pool: Pool) -> Plan:
        if not (self._request.params.overviews or self._chooser):
            rasters = [replace(raster, overviews=()) for raster in rasters]
        while usable := [raster for raster in rasters if raster.path not in self.failures]:
            try:
                if plan := self._attempt(usable, pool):
                    return plan
            except UnreadableRasterError as error:
                self.fail(error)
        return Plan([])

    def _attempt(self, rasters: list[Raster], pool: Pool) -> Plan | None:
        """Return None if a raster turns out to be unusable."""
        in_layer = form_mosaics(rasters, self._scope.crs, self._scope.around_stands(CONTEXT))
        mosaics = [mosaic.in_own_crs() for mosaic in in_layer]
        params = self._request.params
        choice = None
        if self._chooser:
            if not self._are_suitable(mosaics, Params(params.radius)):
                return None
            choice = self._chooser([_alike(mosaic) for mosaic in mosaics])
            params = choice.params
        if not self._are_suitable(mosaics, params):
            return None
        settings = self._settings([_matched(mosaic, params) for mosaic in mosaics], params, pool)
        if settings is None:
            return None
        parts = []
        for (mosaic, own, grids), placed in zip(settings, in_layer, strict=True):
            model = None
            if own:
                model = resolve(own)
            windows = windows_of(mosaic, placed, model, grids, self._scope)
            parts.append(Part(mosaic, placed, own, windows))
        return Plan(parts, choice)

    def _are_suitable(self, mosaics: list[Mosaic], params: Params) -> bool:
        failed = len(self.failures)
        needed = params.bands_needed
        for mosaic in mosaics:
            # Without vegetation nothing tells NIR from red, and then nothing depends on it either.
            guessed = all(
                lacking(raster, needed) and not raster.layout.sure for raster in mosaic.rasters
            )
            is_excused = guessed and not params.on_ladder
            for raster, pixel in zip(mosaic.rasters, mosaic.pixel_sizes, strict=True):
                sought = None
                if raster.crs:
                    sought = RADII[params.unit][1]
                problem = coarseness(raster, pixel, max(params.radii, default=sought))
                if not (problem or is_excused):
                    problem = lacking(raster, needed)
                if problem:
                    self.fail(problem)
        return len(self.failures) == failed

    def _settings(self, mosaics: list[Mosaic], params: Params, pool: Pool) -> list[_Setting] | None:
        """Return None if a raster cannot be read."""
        if params.on_ladder:
            return [_on_ladder(mosaic, params) for mosaic in mosaics]
        estimates = estimates_for(mosaics, params, self._scope.crs, self._space, pool)
        settings = []
        for mosaic, estimate in zip(mosaics, estimates, strict=True):
            if isinstance(estimate, UnreadableRasterError):
                self.fail(estimate)
            else:
                settings.append(_as_estimated(mosaic, estimate, params))
        if len(settings) != len(mosaics):
            return None
        return settings


def _on_ladder(mosaic: Mosaic, params: Params) -> _Setting:
    """Give the mosaic the grid of each rung that its pixels allow."""
    assert params.texture and params.texture.ladder
    ladder = params.texture.ladder
    finest = mosaic.rasters[int(np.argmin(mosaic.pixel_sizes))]
    rungs = range(ladder.finest_rung([finest], mosaic.unit_grid), ladder.top + 1)
    grids = {ladder.radius_at(rung): ladder.grid_at(rung, mosaic.unit_grid) for rung in rungs}
    return _Setting(mosaic, params, grids)


def _as_estimated(mosaic: Mosaic, found: Estimate, asked: Params) -> _Setting:
    main = found.main_grid(mosaic)
    params = found.completing(asked)
    if params is None or params.radius is None:
        return _Setting(mosaic, None, {1.0: main})
    types = {raster.dtype for raster in mosaic.rasters}
    if params.gaussians and not asked.gaussians and len(types) > 1:
        rasters = radiometry.matched(
            mosaic.rasters, params.radiometry, bands_for(params.gaussians.band)[0]
        )
        mosaic = replace(mosaic, rasters=tuple(rasters))
    grids = {radius: main.scaled(radius / params.radius) for radius in sorted(params.radii)}
    return _Setting(mosaic, params, grids)


def _alike(mosaic: Mosaic) -> Mosaic:
    """Give the rasters the gains that bring them to each other's range."""
    return replace(mosaic, rasters=tuple(radiometry.alike(mosaic.rasters)))


def _matched(mosaic: Mosaic, params: Params) -> Mosaic:
    """Give the rasters the gains that bring them to the range of ``params``."""
    if params.texture and params.texture.reads_any_range:
        return _alike(mosaic)
    gaussians = params.gaussians
    if gaussians is None:
        return mosaic
    band = bands_for(gaussians.band)[0]
    reference = params.radiometry
    if reference is None and gaussians.band not in RATIOS:
        reference = radiometry.measure(mosaic.rasters, band)
        expected = max(abs(gaussians.mu), abs(gaussians.mu_background))
        if reference and not 1 / 8 < expected / reference.level < 8:
            raise TreecrownError(
                f"{mosaic.rasters[0].path}: its {band} values reach about {reference.level:g}, "
                f"but the parameters expect crowns at {gaussians.mu:g}. "
                "Run learn-params on this imagery, or remove [gaussian] from the file."
            )
    return replace(mosaic, rasters=tuple(radiometry.matched(mosaic.rasters, reference, band)))


def tell_estimates(parts: list[Part], asked: Params) -> None:
    if asked.on_ladder or (asked.radius and asked.gaussians):
        return
    radius_source = "given" if asked.radius else "estimated"
    if asked.gaussians:
        source = "given"
    else:
        source = "estimated"
    for n, part in enumerate(parts):
        params = part.params
        if params and params.gaussians:
            radius = f"radius {params.radius:.3g} {params.unit} ({radius_source})"
            if n < _MOST_LOGGED:
                level = logging.INFO
            else:
                level = logging.DEBUG
            log.log(
                level,
                "%s: %s; %s (%s).",
                part.mosaic.name,
                radius,
                params.gaussians.describe(),
                source,
            )
    if len(parts) > _MOST_LOGGED:
        log.info("The run record has the estimates for all %d mosaics.", len(parts))
