"""From rasters to windows: each mosaic gets one model and one working grid."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import shapely

from treecrown import __version__
from treecrown.batch.executors import Pool
from treecrown.batch.window import Window
from treecrown.batch.workspace import Workspace, digest
from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.geo import radiometry
from treecrown.geo.features import coarseness, lacking
from treecrown.geo.mosaic import Grid, Mosaic, form_mosaics
from treecrown.geo.raster import Raster
from treecrown.learn.estimate import estimate
from treecrown.model.detect import BEYOND, HALO, bands_needed
from treecrown.model.network import STRIDE
from treecrown.params import RATIOS, WORKING_RADIUS, Gaussians, Params, Radiometry, bands_for

log = logging.getLogger(__name__)

WINDOW_LIMITS, DEFAULT_WINDOW = (32, 1_000_000), 1024
_MOST_WINDOW_PIXELS, _MOST_WINDOWS = 10_000**2, 5_000_000
_MOST_TOLD = 5


@dataclass(frozen=True)
class Part:
    """One mosaic of a run. ``params`` is complete, or None if the mosaic shows no trees."""

    mosaic: Mosaic
    params: Params | None
    windows: list[Window]


class Planner:
    """Plans a run, and plans it again without the rasters that turn out to be unusable."""

    def __init__(self, request: Params, crs: str | None, side: int, space: Workspace, settings: str) -> None:
        self._request, self._crs, self._space = request, crs, space
        self._side = -(-side // STRIDE) * STRIDE
        self._settings = digest(settings, crs, __version__)
        stored = space.recall("models") or {}
        self._models: list[dict[str, Any]] = stored.get(self._settings, [])
        self.failures: dict[str, UnreadableRasterError] = {}

    def fail(self, error: UnreadableRasterError) -> None:
        self.failures.setdefault(error.path, error)

    def plan(self, rasters: Sequence[Raster], pool: Pool) -> list[Part]:
        """Empty if no raster is left."""
        while usable := [raster for raster in rasters if raster.path not in self.failures]:
            failed = len(self.failures)
            mosaics = form_mosaics(self._matched(usable), self._crs)
            self._refuse_unsuitable(mosaics)
            models = self._models_for(mosaics, pool) if len(self.failures) == failed else []
            if len(self.failures) == failed:
                return [self._part(mosaic, model) for mosaic, model in zip(mosaics, models, strict=True)]
        return []

    def _matched(self, rasters: list[Raster]) -> list[Raster]:
        g, reference = self._request.gaussians, self._request.radiometry
        if g is None:
            return rasters
        band = bands_for(g.band)[0]
        if reference is None and g.band not in RATIOS and (own := radiometry.measure(rasters, band)):
            if not 1 / 8 < max(abs(g.mu), abs(g.mu_background)) / own.level < 8:
                raise TreecrownError(
                    f"{rasters[0].path}: its {band} values reach about {own.level:g}, "
                    "but the parameters expect "
                    f"crowns at {g.mu:g}. Run learn-params on this imagery, "
                    "or remove [gaussian] from the file."
                )
            reference = own
        return radiometry.matched(rasters, reference, band)

    def _refuse_unsuitable(self, mosaics: list[Mosaic]) -> None:
        request = self._request
        needed = bands_needed(request) or (bands_for(request.band) if request.band else ())
        for mosaic in mosaics:
            # Without vegetation nothing tells NIR from red, and then nothing depends on it either.
            unsure = all(lacking(r, needed) and not r.layout.sure for r in mosaic.rasters)
            for raster, pixel in zip(mosaic.rasters, mosaic.pixel_sizes, strict=True):
                problem = coarseness(raster, pixel, request.radius) or (
                    None if unsure else lacking(raster, needed)
                )
                if problem:
                    self.fail(problem)

    def _models_for(self, mosaics: list[Mosaic], pool: Pool) -> list[dict[str, Any]]:
        """A model is kept while its mosaic is largely the same, so that a new tile changes only itself."""
        by_input = defaultdict(list)
        for n, model in enumerate(self._models):
            for mark in model["inputs"]:
                by_input[mark].append(n)
        models: dict[int, dict[str, Any]] = {}
        for n, mosaic in enumerate(mosaics):
            shared = Counter(
                k for raster in mosaic.rasters for k in by_input[digest(raster.path, raster.stamp)]
            )
            for k, count in sorted(
                shared.items(), key=lambda item: (-item[1], len(self._models[item[0]]["inputs"]))
            ):
                then, now = len(self._models[k]["inputs"]), len(mosaic.rasters)
                if count == then == now or (
                    self._models[k]["radius"] and 2 * count >= then and 4 * count >= now
                ):
                    models.setdefault(n, self._models[k])
        new = [n for n in range(len(mosaics)) if n not in models]
        for n, made in pool.run(lambda n: _model(mosaics[n], self._request), new):
            if isinstance(made, UnreadableRasterError):
                self.fail(made)
            else:
                models[n] = made
        self._models += [models[n] for n in new if n in models]
        if new:
            self._space.remember("models", {self._settings: self._models})
        return [models[n] for n in sorted(models)]

    def _part(self, mosaic: Mosaic, model: dict[str, Any]) -> Part:
        request, grid = self._request, Grid(self._crs, *model["grid"])
        params = replace(request, radius=model["radius"]) if model["radius"] else None
        if params and not params.gaussians:
            gaussians, reference = Gaussians(**model["gaussians"]), model["radiometry"]
            params = replace(params, gaussians=gaussians, radiometry=reference and Radiometry(**reference))
            if len({raster.dtype for raster in mosaic.rasters}) > 1:
                rasters = radiometry.matched(mosaic.rasters, params.radiometry, bands_for(gaussians.band)[0])
                mosaic = replace(mosaic, rasters=tuple(rasters))
        if params and (
            problem := next(filter(None, (lacking(r, bands_needed(params)) for r in mosaic.rasters)), None)
        ):
            raise problem
        if shapely.area(mosaic.outlines).sum() / abs(grid.dx * grid.dy) / self._side**2 > _MOST_WINDOWS:
            raise TreecrownError(
                f"{mosaic.name}: needs more than {_MOST_WINDOWS:,} windows. Check --radius, "
                "or raise --window."
            )
        name, windows = partial(digest, self._settings, model["gaussians"], model["radius"], grid), []
        for core in mosaic.tiles(grid, self._side):
            if not mosaic.touching(grid.polygon(core)):
                continue
            reach = grid.polygon(core.grown(HALO))
            near = mosaic.touching(reach)
            box = (
                core.grown(HALO)
                .clipped(grid.box_around(mosaic.bounds_near(reach)).grown(BEYOND))
                .aligned(STRIDE)
            )
            if box.shape[0] * box.shape[1] > _MOST_WINDOW_PIXELS:
                raise TreecrownError(f"{mosaic.name}: one window would pass 10,000² pixels. Lower --window.")
            marks = [(r.path, r.stamp, r.layout.roles, r.nodata, r.gain) for r in near]
            windows.append(Window(near, grid, core, box, params, name(core, box, marks)))
        return Part(mosaic, params, windows)


def _model(mosaic: Mosaic, request: Params) -> dict[str, Any]:
    """What has to be found out about a mosaic, as data that JSON can hold."""
    params: Params | None = request
    needed = bands_needed(request) or (bands_for(request.band) if request.band else ())
    if problem := lacking(mosaic.rasters[0], needed):
        if estimate(mosaic, Params(radius=request.radius)):
            raise problem
        params = None
    elif not (request.radius and request.gaussians):
        params = estimate(mosaic, request)
    pixel = (
        params.radius / WORKING_RADIUS if params and params.radius else 4 * float(mosaic.pixel_sizes.min())
    )
    grid = mosaic.grid(pixel)
    return {
        "inputs": [digest(raster.path, raster.stamp) for raster in mosaic.rasters],
        "radius": params and params.radius,
        "grid": [grid.dx, grid.dy],
        "gaussians": vars(params.gaussians) if params and params.gaussians else None,
        "radiometry": vars(params.radiometry) if params and params.radiometry else None,
    }


def tell(parts: list[Part], request: Params) -> None:
    """Say what was estimated."""
    for n, part in enumerate(parts):
        level, p = logging.INFO if n < _MOST_TOLD else logging.DEBUG, part.params
        if p is None:
            log.log(
                logging.WARNING if n < _MOST_TOLD else logging.DEBUG,
                "%s: shows nothing like tree crowns, so it counts as treeless. If it has trees, "
                "give --radius or --band, or label a few and run learn-params.",
                part.mosaic.name,
            )
        elif p.gaussians and not (request.radius and request.gaussians):
            radius = f"radius {p.radius:.3g} {p.unit} ({'given' if request.radius else 'estimated'})"
            source = "given" if request.gaussians else "estimated"
            log.log(level, "%s: %s; %s (%s).", part.mosaic.name, radius, p.gaussians.describe(), source)
    if len(parts) > _MOST_TOLD and not (request.radius and request.gaussians):
        log.info("The run record has the estimates for all %d mosaics.", len(parts))
