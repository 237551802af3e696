"""From rasters to windows: each mosaic gets its parameters, and a working grid for each of its radii."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from treecrown.batch.executors import Pool
from treecrown.batch.network_choice import Choice, can_reuse
from treecrown.batch.request import Request
from treecrown.batch.window import LADDER_HALO, Scale, Window
from treecrown.batch.workspace import Workspace
from treecrown.contour.detect import BEYOND, HALO
from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.evidence import format_3
from treecrown.evidence.maps import Resources, bands_needed
from treecrown.evidence.scale_field import finest_rung, rung_grid
from treecrown.evidence.views import Imagery
from treecrown.formats.paramfile import to_tables
from treecrown.ground import around, move_shapes
from treecrown.imagery import radiometry
from treecrown.imagery.features import coarseness, lacking
from treecrown.imagery.mosaic import Box, Grid, Mosaic, form_mosaics
from treecrown.imagery.raster import Raster
from treecrown.inventory import vitality
from treecrown.learn.estimate import RADII
from treecrown.learn.second_opinion import estimate
from treecrown.networks import classifier, unet
from treecrown.networks.planes import network_bands
from treecrown.params import RATIOS, WORKING_RADIUS, Gaussians, Head, Params, Radiometry, bands_for
from treecrown.util.files import digest
from treecrown.version import VERSION

log = logging.getLogger(__name__)

WINDOW_LIMITS = (32, 1_000_000)  # the least and greatest --window, in working pixels
DEFAULT_WINDOW = 1024  # working pixels
_MOST_WINDOW_PIXELS = 10_000**2  # that one window may hold, with its halo
_MOST_WINDOWS = 5_000_000  # in one mosaic
_MOST_LOGGED = 5  # mosaics whose estimates are logged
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


Chooser = Callable[[Sequence[Mosaic]], Choice]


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
    """Of the evidence. Version 0.3 estimated it with the Gaussians."""

    def suits(self, marks: set[str]) -> bool:
        """Return True if it can be reused for these rasters. "No trees" holds only for the very same."""
        return can_reuse(self.inputs, marks) if self.radius else set(self.inputs) == marks

    @classmethod
    def recalled(cls, entry: dict[str, Any]) -> "Estimate":
        g, r = entry["gaussians"], entry["radiometry"]
        learnt = g and Gaussians(**g), r and Radiometry(**r)
        return cls(entry["inputs"], entry["radius"], tuple(entry["steps"]), *learnt, entry.get("bias"))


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

    def __init__(self, request: Request, chooser: Chooser | None, scope: Scope, space: Workspace) -> None:
        self._request, self._chooser, self._scope, self._space = request, chooser, scope, space
        self.failures: dict[str, UnreadableRasterError] = {}

    def fail(self, error: UnreadableRasterError) -> None:
        self.failures.setdefault(error.path, error)

    def plan(self, rasters: Sequence[Raster], pool: Pool) -> Plan:
        if self._request.estimating.fits_format_1 and not self._chooser:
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
        params, choice = self._request.estimating, None
        if self._chooser:
            if not self._are_suitable(mosaics, Params(params.radius)):
                return None
            choice = self._chooser([_matched(mosaic, None) for mosaic in mosaics])
            params = self._request.on(choice.params)
        if not self._are_suitable(mosaics, params):
            return None
        mosaics = [_matched(mosaic, params) for mosaic in mosaics]
        tables = to_tables(params)
        if params.ladder:
            worked = [_on_ladder(mosaic, params) for mosaic in mosaics]
        elif estimates := self._estimates_for(mosaics, params, digest(tables, self._scope.crs), pool):
            worked = [_as_estimated(*pair, params) for pair in zip(mosaics, estimates, strict=True)]
        else:
            return None
        settings = digest(tables)
        parts = [self._part(*own, layer, settings) for own, layer in zip(worked, in_layer, strict=True)]
        return Plan(parts, choice)

    def _are_suitable(self, mosaics: list[Mosaic], params: Params) -> bool:
        failed, needed = len(self.failures), _needed(params)
        for mosaic in mosaics:
            # Without vegetation nothing tells NIR from red, and then nothing depends on it either.
            guessed = all(lacking(raster, needed) and not raster.layout.sure for raster in mosaic.rasters)
            unsure = guessed and not params.ladder
            for raster, pixel in zip(mosaic.rasters, mosaic.pixel_sizes, strict=True):
                largest = max(params.radii, default=RADII[params.unit][1] if raster.crs else None)
                missing = None if unsure else lacking(raster, needed)
                if problem := coarseness(raster, pixel, largest) or missing:
                    self.fail(problem)
        return len(self.failures) == failed

    def _estimates_for(
        self, mosaics: list[Mosaic], params: Params, settings: str, pool: Pool
    ) -> list[Estimate] | None:
        """Recall or make an estimate for each mosaic. Return None if a raster cannot be read."""
        known = [Estimate.recalled(entry) for entry in self._stored_estimates(settings)]
        by_input = defaultdict(list)
        for n, stored in enumerate(known):
            for mark in stored.inputs:
                by_input[mark].append(n)
        estimates: dict[int, Estimate] = {}
        for n, mosaic in enumerate(mosaics):
            marks = {raster.mark for raster in mosaic.rasters}
            related = [known[k] for k in sorted({k for mark in marks for k in by_input[mark]})]
            if fitting := [stored for stored in related if stored.suits(marks)]:
                estimates[n] = min(fitting, key=lambda e: (-len(marks.intersection(e.inputs)), len(e.inputs)))
        new = [n for n in range(len(mosaics)) if n not in estimates]
        for n, made in pool.run(lambda n: _estimated(mosaics[n], params), new):
            if isinstance(made, UnreadableRasterError):
                self.fail(made)
            else:
                estimates[n] = made
        if new:
            known += [estimates[n] for n in new if n in estimates]
            self._space.remember("models", {settings: list(map(asdict, known))})
        return [estimates[n] for n in sorted(estimates)] if len(estimates) == len(mosaics) else None

    def _stored_estimates(self, settings: str) -> list[dict[str, Any]]:
        """Return the estimates that earlier runs made with these settings.

        Version 0.2.0 kept them under a name with its own number in it.
        """
        stored, params = self._space.recall("models") or {}, self._request.estimating
        return stored.get(settings) or stored.get(digest(to_tables(params), self._scope.crs, "0.2.0"), [])

    def _part(
        self, mosaic: Mosaic, params: Params | None, grids: dict[float, Grid], in_layer: Mosaic, settings: str
    ) -> Part:
        scope = self._scope
        bands = bands_needed(params, mosaic.bands) if params else ()
        if params and scope.vitality:
            bands = tuple(dict.fromkeys([*bands, *vitality.BANDS, *network_bands(mosaic.bands)]))
        if problem := next(filter(None, (lacking(raster, bands) for raster in mosaic.rasters)), None):
            raise problem
        estimated = params and (params.gaussians, params.weights.bias, params.radius)
        name = digest(VERSION, settings, estimated, bands, scope.vitality)
        kept = scope.around_stands(min(_OVERHANGING * max(params.radii), CONTEXT) if params else 0)
        if kept is not None and mosaic.crs != scope.crs:
            moved = move_shapes(kept & shapely.box(*in_layer.bounds), scope.crs, mosaic.crs)
            kept = shapely.make_valid(moved)
        windows = []
        for core, scales, imagery in _squares(mosaic, grids, params, bands, scope):
            wanted = None if kept is None else kept & scales[0].grid.polygon(core)
            if wanted is None or wanted.area:
                wkb = wanted and wanted.wkb
                key = digest(name, core, scales, imagery.key, wkb, _fitted_views(scales, imagery, params))
                window = Window(imagery, scales, core, params, key, scope.resources, wkb, scope.vitality)
                windows.append(window)
        return Part(mosaic, in_layer, params, windows)


def _on_ladder(mosaic: Mosaic, params: Params) -> tuple[Mosaic, Params | None, dict[float, Grid]]:
    """Return the mosaic, its parameters, and the grid of each rung that its pixels allow."""
    assert params.ladder
    ladder, unit = params.ladder, mosaic.unit_grid
    finest = mosaic.rasters[int(np.argmin(mosaic.pixel_sizes))]
    rungs = range(finest_rung(ladder, unit, [finest]), len(ladder.radii))
    return mosaic, params, {ladder.radius_at(rung): rung_grid(ladder, unit, rung) for rung in rungs}


def _as_estimated(
    mosaic: Mosaic, found: Estimate, asked: Params
) -> tuple[Mosaic, Params | None, dict[float, Grid]]:
    """Return the mosaic, its complete parameters, and the grid of each of their radii."""
    main = Grid(mosaic.crs, *found.steps)
    if not found.radius:
        return mosaic, None, {1.0: mosaic.grid(4 * float(mosaic.pixel_sizes.min()))}
    if not 0.9 < main.dx / (own := mosaic.grid(found.radius / WORKING_RADIUS)).dx < 1.1:
        main = own  # earlier versions kept the steps in the layer's CRS
    params = replace(asked, radius=found.radius)
    if found.gaussians and not params.gaussians:
        params = replace(params, gaussians=found.gaussians, radiometry=found.radiometry)
        if found.bias is not None:
            params = replace(params, weights=replace(params.weights, bias=found.bias))
        if len({raster.dtype for raster in mosaic.rasters}) > 1:
            rasters = radiometry.matched(mosaic.rasters, found.radiometry, bands_for(found.gaussians.band)[0])
            mosaic = replace(mosaic, rasters=tuple(rasters))
    return mosaic, params, {radius: main.scaled(radius / found.radius) for radius in sorted(params.radii)}


def _fitted_views(scales: Sequence[Scale], imagery: Imagery, params: Params | None) -> list[object]:
    """List the views of a teacher of params format 3, which move when a small mosaic grows."""
    if params is None or params.ladder or not isinstance(params.texture, Head):
        return []
    return [format_3.views_for(s.grid, s.box, imagery.bounds, params.texture.looks) for s in scales]


def _needed(params: Params) -> tuple[str, ...]:
    return bands_needed(params) or (bands_for(params.band) if params.band else ())


def _matched(mosaic: Mosaic, params: Params | None) -> Mosaic:
    """Give the rasters the gains that bring them to the range of ``params``, or else to each other's."""
    rasters = list(mosaic.rasters)
    if params is None or params.reads_any_range:
        return replace(mosaic, rasters=tuple(radiometry.alike(rasters)))
    if params.gaussians is None:
        return mosaic
    g, reference = params.gaussians, params.radiometry
    band = bands_for(g.band)[0]
    if reference is None and g.band not in RATIOS and (own := radiometry.measure(rasters, band)):
        if not 1 / 8 < max(abs(g.mu), abs(g.mu_background)) / own.level < 8:
            raise TreecrownError(
                f"{rasters[0].path}: its {band} values reach about {own.level:g}, but the parameters expect "
                f"crowns at {g.mu:g}. Run learn-params on this imagery, or remove [gaussian] from the file."
            )
        reference = own
    return replace(mosaic, rasters=tuple(radiometry.matched(rasters, reference, band)))


def _estimated(mosaic: Mosaic, asked: Params) -> Estimate:
    params: Params | None = asked
    if problem := lacking(mosaic.rasters[0], _needed(asked)):
        if estimate(mosaic, Params(asked.radius, asked.unit)):
            raise problem
        params = None
    elif not (asked.radius and asked.gaussians):
        params = estimate(mosaic, asked)
    radius = params.radius if params else None
    grid = mosaic.grid(radius / WORKING_RADIUS if radius else 4 * float(mosaic.pixel_sizes.min()))
    learnt = (params.gaussians, params.radiometry) if params else (None, None)
    return Estimate([raster.mark for raster in mosaic.rasters], radius, (grid.dx, grid.dy), *learnt)


def _squares(
    mosaic: Mosaic, by_radius: dict[float, Grid], params: Params | None, bands: tuple[str, ...], scope: Scope
) -> Iterator[tuple[Box, tuple[Scale, ...], Imagery]]:
    """Yield each window's core, what it reads on each grid, and from which rasters."""
    stride = unet.STRIDE if params and params.reads_any_range else classifier.STRIDE
    side = -(-scope.side // stride) * stride
    grids = list(by_radius.values())
    on_ladder = bool(params and params.ladder)
    if mosaic.area / abs(grids[0].dx * grids[0].dy) / side**2 > _MOST_WINDOWS:
        raise TreecrownError(
            f"{mosaic.name}: needs more than {_MOST_WINDOWS:,} windows. Check --radius, or raise --window."
        )
    for core in mosaic.tiles(grids[0], side):
        square, scales = grids[0].polygon(core), []
        if not mosaic.touching(square):
            continue
        for radius, grid in by_radius.items():
            halo = LADDER_HALO if on_ladder else HALO + int(_OVERHANG * (max(by_radius) / radius - 1))
            box = (core if grid is grids[0] else grid.box_around(square.bounds)).grown(halo)
            reach = grid.polygon(box)
            box = box.clipped(grid.box_around(mosaic.bounds_near(reach)).grown(BEYOND)).aligned(stride)
            if box.shape[0] * box.shape[1] > _MOST_WINDOW_PIXELS:
                raise TreecrownError(f"{mosaic.name}: one window would pass 10,000² pixels. Lower --window.")
            scales.append(Scale(grid, box, radius))
        imagery = Imagery.of(mosaic, grid, box, bands)
        sees_far = on_ladder or scope.vitality or (params and isinstance(params.texture, Head))
        yield core, tuple(scales), imagery if sees_far else imagery._replace(rasters=mosaic.touching(reach))


def tell_estimates(parts: list[Part], request: Params) -> None:
    if request.ladder or (request.radius and request.gaussians):
        return
    for n, part in enumerate(parts):
        if (p := part.params) and p.gaussians:
            radius = f"radius {p.radius:.3g} {p.unit} ({'given' if request.radius else 'estimated'})"
            level = logging.INFO if n < _MOST_LOGGED else logging.DEBUG
            source = "given" if request.gaussians else "estimated"
            log.log(level, "%s: %s; %s (%s).", part.mosaic.name, radius, p.gaussians.describe(), source)
    if len(parts) > _MOST_LOGGED:
        log.info("The run record has the estimates for all %d mosaics.", len(parts))
