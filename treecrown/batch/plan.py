"""From rasters to windows: each mosaic gets one model, and a working grid for each of its radii."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import shapely

from treecrown.batch.executors import Pool
from treecrown.batch.teaching import Teaching, still_fits
from treecrown.batch.window import Scale, Window
from treecrown.batch.workspace import Workspace
from treecrown.contour.detect import BEYOND, HALO
from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.evidence.maps import Resources, bands_needed
from treecrown.evidence.views import LOOKS, Imagery, views_for
from treecrown.formats.paramfile import to_tables
from treecrown.ground import around
from treecrown.imagery import radiometry
from treecrown.imagery.features import coarseness, lacking
from treecrown.imagery.mosaic import Box, Grid, Mosaic, form_mosaics
from treecrown.imagery.raster import Raster
from treecrown.inventory import vitality
from treecrown.learn.second_opinion import estimate
from treecrown.networks import classifier, unet
from treecrown.params import RATIOS, WORKING_RADIUS, Gaussians, Head, Params, Radiometry, bands_for
from treecrown.util.files import digest
from treecrown.version import VERSION

log = logging.getLogger(__name__)

WINDOW_LIMITS, DEFAULT_WINDOW = (32, 1_000_000), 1024
_MOST_WINDOW_PIXELS, _MOST_WINDOWS = 10_000**2, 5_000_000
_MOST_TOLD = 5
# How far the coarsest grid's crowns reach into a finer one's halo, in its own pixels.
_OVERHANG = 16
CONTEXT = 20.0
"""With --only-stands, the imagery is read for so many metres around them."""
# Trees are kept within so many crown radii of those stands, since their crowns may hang over.
_OVERHANGING = 1.5


@dataclass(frozen=True)
class Part:
    """One mosaic of a run. ``params`` is complete, or None if the mosaic shows no trees."""

    mosaic: Mosaic
    params: Params | None
    windows: list[Window]


@dataclass(frozen=True)
class Model:
    """What had to be found out about a mosaic. It is kept, so that a new tile changes only itself."""

    inputs: list[str]
    radius: float | None
    """None if it shows no trees."""
    steps: tuple[float, float]
    """Of the main grid."""
    gaussians: Gaussians | None
    radiometry: Radiometry | None
    bias: float | None = None
    """Of the evidence, where it was estimated with the Gaussians."""

    @classmethod
    def recalled(cls, entry: dict[str, Any]) -> "Model":
        g, r = entry["gaussians"], entry["radiometry"]
        return cls(
            entry["inputs"],
            entry["radius"],
            tuple(entry["steps"]),
            g and Gaussians(**g),
            r and Radiometry(**r),
            entry.get("bias"),
        )


@dataclass(frozen=True)
class Scope:
    """What a run's windows are to cover and to measure."""

    crs: str | None
    side: int
    resources: Resources
    stands: shapely.Geometry | None = None
    """If only the ground under them is wanted."""
    vitality: bool = False

    def around_stands(self, metres: float) -> shapely.Geometry | None:
        return self.stands and around(self.stands, self.crs, metres)


class Planner:
    """Plans a run, and plans it again without the rasters that turn out to be unusable."""

    def __init__(self, request: Params, teaching: Teaching | None, scope: Scope, space: Workspace) -> None:
        self._request, self._teaching, self._scope, self._space = request, teaching, scope, space
        self._focus = scope.around_stands(CONTEXT)
        self.failures: dict[str, UnreadableRasterError] = {}

    def fail(self, error: UnreadableRasterError) -> None:
        self.failures.setdefault(error.path, error)

    def plan(self, rasters: Sequence[Raster], pool: Pool) -> list[Part]:
        """Empty if no raster is left."""
        if self._request.fits_format_1 and not self._teaching:
            rasters = [replace(raster, overviews=()) for raster in rasters]
        while usable := [raster for raster in rasters if raster.path not in self.failures]:
            failed, params = len(self.failures), self._params(usable)
            if len(self.failures) > failed:
                continue
            mosaics = form_mosaics(_matched(usable, params), self._scope.crs, self._focus)
            if self._are_suitable(mosaics, params):
                settings = digest(params and to_tables(params), self._scope.crs)
                models = self._models_for(mosaics, params, settings, pool)
                if len(self.failures) == failed:
                    return [self._part(*pair, params, settings) for pair in zip(mosaics, models, strict=True)]
        return []

    def _params(self, rasters: list[Raster]) -> Params | None:
        if self._teaching is None:
            return self._request
        mosaics = form_mosaics(radiometry.alike(rasters), self._scope.crs, self._focus)
        try:
            return (
                self._teaching.params_for(mosaics)
                if self._are_suitable(mosaics, Params(self._request.radius))
                else None
            )
        except UnreadableRasterError as error:
            self.fail(error)
            return None

    def _are_suitable(self, mosaics: list[Mosaic], params: Params | None) -> bool:
        failed, needed = len(self.failures), _needed(params) if params else ()
        for mosaic in mosaics:
            # Without vegetation nothing tells NIR from red, and then nothing depends on it either.
            unsure = all(lacking(r, needed) and not r.layout.sure for r in mosaic.rasters)
            for raster, pixel in zip(mosaic.rasters, mosaic.pixel_sizes, strict=True):
                too_coarse = coarseness(raster, pixel, max(params.radii, default=None) if params else None)
                if problem := too_coarse or (None if unsure else lacking(raster, needed)):
                    self.fail(problem)
        return len(self.failures) == failed

    def _models_for(
        self, mosaics: list[Mosaic], params: Params | None, settings: str, pool: Pool
    ) -> list[Model]:
        known = [Model.recalled(entry) for entry in self._stored_models(settings)]
        by_input = defaultdict(list)
        for n, model in enumerate(known):
            for mark in model.inputs:
                by_input[mark].append(n)
        models: dict[int, Model] = {}
        for n, mosaic in enumerate(mosaics):
            marks = {raster.mark for raster in mosaic.rasters}
            related = [known[k] for k in sorted({k for mark in marks for k in by_input[mark]})]
            if fitting := [model for model in related if still_fits(model.inputs, marks, bool(model.radius))]:
                models[n] = min(
                    fitting, key=lambda model: (-len(marks.intersection(model.inputs)), len(model.inputs))
                )
        new = [n for n in range(len(mosaics)) if n not in models]
        for n, made in pool.run(lambda n: _model(mosaics[n], params), new):
            if isinstance(made, UnreadableRasterError):
                self.fail(made)
            else:
                models[n] = made
        if new:
            self._space.remember(
                "models", {settings: list(map(asdict, known + [models[n] for n in new if n in models]))}
            )
        return [models[n] for n in sorted(models)]

    def _stored_models(self, settings: str) -> list[dict[str, Any]]:
        """Version 0.2.0 kept them under a name with its own number in it."""
        stored, params = self._space.recall("models") or {}, self._request
        return stored.get(settings) or stored.get(digest(to_tables(params), self._scope.crs, "0.2.0"), [])

    def _part(self, mosaic: Mosaic, model: Model, request: Params | None, settings: str) -> Part:
        params = replace(request, radius=model.radius) if request and model.radius else None
        if params and model.gaussians and not params.gaussians:
            params = replace(params, gaussians=model.gaussians, radiometry=model.radiometry)
            if model.bias is not None:
                params = replace(params, weights=replace(params.weights, bias=model.bias))
            if len({raster.dtype for raster in mosaic.rasters}) > 1:
                rasters = radiometry.matched(
                    mosaic.rasters, params.radiometry, bands_for(model.gaussians.band)[0]
                )
                mosaic = replace(mosaic, rasters=tuple(rasters))
        bands = bands_needed(params, mosaic.bands) if params else ()
        bands += tuple(
            name for name in vitality.BANDS if params and self._scope.vitality and name not in bands
        )
        if problem := next(filter(None, (lacking(raster, bands) for raster in mosaic.rasters)), None):
            raise problem
        scope, windows = self._scope, []
        name = digest(
            VERSION, settings, model.gaussians, model.bias, model.radius, model.steps, bands, scope.vitality
        )
        kept = scope.around_stands(_OVERHANGING * max(params.radii) if params else 0)
        for core, scales, imagery in _squares(
            mosaic, Grid(scope.crs, *model.steps), params, bands, scope.side
        ):
            wanted = None if kept is None else kept & scales[0].grid.polygon(core)
            if wanted is None or wanted.area:
                marks = [(raster.mark, raster.gain) for raster in imagery.rasters]
                key = digest(
                    name, core, scales, marks, wanted and wanted.wkb, _views(scales, imagery, params)
                )
                windows.append(
                    Window(
                        imagery,
                        scales,
                        core,
                        params,
                        key,
                        scope.resources,
                        wanted and wanted.wkb,
                        scope.vitality,
                    )
                )
        return Part(mosaic, params, windows)


def _views(scales: Sequence[Scale], imagery: Imagery, params: Params | None) -> list[object]:
    """The teacher's, which move when a small mosaic grows."""
    looks = LOOKS[: params.texture.looks] if params and isinstance(params.texture, Head) else ()
    return [views_for(scale.grid, scale.box, imagery.bounds, looks) for scale in scales]


def _needed(params: Params) -> tuple[str, ...]:
    return bands_needed(params) or (bands_for(params.band) if params.band else ())


def _matched(rasters: list[Raster], params: Params | None) -> list[Raster]:
    """With the gains that bring them to the range of ``params``."""
    if params is None or params.gaussians is None:
        return rasters
    if params.reads_any_range:
        return radiometry.alike(rasters)
    g, reference = params.gaussians, params.radiometry
    band = bands_for(g.band)[0]
    if reference is None and g.band not in RATIOS and (own := radiometry.measure(rasters, band)):
        if not 1 / 8 < max(abs(g.mu), abs(g.mu_background)) / own.level < 8:
            raise TreecrownError(
                f"{rasters[0].path}: its {band} values reach about {own.level:g}, but the parameters expect "
                f"crowns at {g.mu:g}. Run learn-params on this imagery, or remove [gaussian] from the file."
            )
        reference = own
    return radiometry.matched(rasters, reference, band)


def _model(mosaic: Mosaic, params: Params | None) -> Model:
    if params and (problem := lacking(mosaic.rasters[0], _needed(params))):
        if estimate(mosaic, Params(radius=params.radius)):
            raise problem
        params = None
    elif params and not (params.radius and params.gaussians):
        params = estimate(mosaic, params)
    radius = params.radius if params else None
    grid = mosaic.grid(radius / WORKING_RADIUS if radius else 4 * float(mosaic.pixel_sizes.min()))
    learnt = (params.gaussians, params.radiometry, params.weights.bias) if params else (None, None, None)
    return Model([raster.mark for raster in mosaic.rasters], radius, (grid.dx, grid.dy), *learnt)


def _squares(
    mosaic: Mosaic, main: Grid, params: Params | None, bands: tuple[str, ...], side: int
) -> Iterator[tuple[Box, tuple[Scale, ...], Imagery]]:
    """Each window's core, what it reads, and from which rasters."""
    stride = unet.STRIDE if params and params.reads_any_range else classifier.STRIDE
    ratios = sorted(radius / params.radii[0] for radius in params.radii) if params else [1.0]
    grids, side = (
        [Grid(main.crs, main.dx * ratio, main.dy * ratio) for ratio in ratios],
        -(-side // stride) * stride,
    )
    if mosaic.area / abs(grids[0].dx * grids[0].dy) / side**2 > _MOST_WINDOWS:
        raise TreecrownError(
            f"{mosaic.name}: needs more than {_MOST_WINDOWS:,} windows. Check --radius, or raise --window."
        )
    for core in mosaic.tiles(grids[0], side):
        square, scales = grids[0].polygon(core), []
        if not mosaic.touching(square):
            continue
        for grid, ratio in zip(grids, ratios, strict=True):
            box = (core if grid is grids[0] else grid.box_around(square.bounds)).grown(
                HALO + int(_OVERHANG * (ratios[-1] / ratio - 1))
            )
            reach = grid.polygon(box)
            box = box.clipped(grid.box_around(mosaic.bounds_near(reach)).grown(BEYOND)).aligned(stride)
            if box.shape[0] * box.shape[1] > _MOST_WINDOW_PIXELS:
                raise TreecrownError(f"{mosaic.name}: one window would pass 10,000² pixels. Lower --window.")
            scales.append(Scale(grid, box, float(np.log(ratio))))
        imagery = Imagery.of(mosaic, grid, box, bands)
        sees_far = params and isinstance(params.texture, Head)
        yield core, tuple(scales), imagery if sees_far else imagery._replace(rasters=mosaic.touching(reach))


def tell_estimates(parts: list[Part], request: Params) -> None:
    if request.radius and request.gaussians:
        return
    for n, part in enumerate(parts):
        if (p := part.params) and p.gaussians:
            radius = f"radius {p.radius:.3g} {p.unit} ({'given' if request.radius else 'estimated'})"
            level, source = (
                logging.INFO if n < _MOST_TOLD else logging.DEBUG,
                "given" if request.gaussians else "estimated",
            )
            log.log(level, "%s: %s; %s (%s).", part.mosaic.name, radius, p.gaussians.describe(), source)
    if len(parts) > _MOST_TOLD:
        log.info("The run record has the estimates for all %d mosaics.", len(parts))
