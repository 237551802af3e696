"""Cutting a mosaic into windows."""

from collections.abc import Iterator
from dataclasses import dataclass

import shapely

from treecrown.batch.window import LADDER_HALO, Scale, Window
from treecrown.contour.detect import BEYOND, HALO
from treecrown.errors import TreecrownError
from treecrown.evidence.likelihood import GaussianLikelihood, Resources
from treecrown.evidence.model import Model
from treecrown.evidence.views import Imagery
from treecrown.ground import around, move_shapes
from treecrown.imagery.features import lacking
from treecrown.imagery.mosaic import Box, Grid, Mosaic
from treecrown.measures.measure import Measure
from treecrown.util.files import digest
from treecrown.version import VERSION

WINDOW_LIMITS = (32, 1_000_000)  # the least and greatest --window, in working pixels
DEFAULT_WINDOW = 1024  # working pixels
CONTEXT = 20.0
"""With --only-stands, the imagery is read for so many metres around them."""
_MOST_WINDOW_PIXELS = 10_000**2  # that one window may hold, with its halo
_MOST_WINDOWS = 5_000_000  # in one mosaic
_OVERHANG = 16
"""How far the coarsest grid's crowns reach into a finer one's halo, in its own pixels."""
_OVERHANGING = 1.5
"""Trees are kept within so many crown radii of the stands, since their crowns may hang over."""


@dataclass(frozen=True)
class Scope:
    """What a run's windows are to cover and to measure."""

    crs: str | None
    side: int
    resources: Resources
    stands: shapely.Geometry | None = None
    """If only the ground under them is wanted."""
    measures: tuple[Measure, ...] = ()
    """Those that read the imagery."""

    def around_stands(self, metres: float) -> shapely.Geometry | None:
        return self.stands and around(self.stands, self.crs, metres)


def windows_of(
    mosaic: Mosaic, in_layer: Mosaic, model: Model | None, grids: dict[float, Grid], scope: Scope
) -> list[Window]:
    """List a mosaic's windows, row by row.

    ``grids`` has the grid of each radius, the finest first.
    """
    bands = _bands_to_read(mosaic, model, scope)
    kept = _wanted_ground(mosaic, in_layer, model, scope)
    settings = digest(
        VERSION, model and model.fingerprint, bands, [measure.mark for measure in scope.measures]
    )
    looks_around = scope.measures or (model and model.likelihood.looks_around)
    windows = []
    for core, scales in _squares(mosaic, grids, model, scope.side):
        wanted = None
        if kept is not None:
            ground = kept & scales[0].grid.polygon(core)
            if not ground.area:
                continue
            wanted = ground.wkb
        widest = scales[-1]
        imagery = Imagery.of(mosaic, widest.grid, widest.box, bands)
        if not looks_around:
            imagery = imagery._replace(rasters=mosaic.touching(widest.grid.polygon(widest.box)))
        others = model and [model.likelihood.depends_on(s.grid, s.box, imagery) for s in scales]
        key = digest(settings, core, scales, imagery.key, wanted, others)
        windows.append(
            Window(imagery, scales, core, model, key, scope.resources, wanted, scope.measures)
        )
    return windows


def _bands_to_read(mosaic: Mosaic, model: Model | None, scope: Scope) -> tuple[str, ...]:
    if model is None:
        return ()
    bands = model.likelihood.bands_to_read(mosaic.bands)
    for measure in scope.measures:
        bands = tuple(dict.fromkeys([*bands, *measure.bands_to_read(mosaic.bands)]))
    for raster in mosaic.rasters:
        if problem := lacking(raster, bands):
            raise problem
    return bands


def _wanted_ground(
    mosaic: Mosaic, in_layer: Mosaic, model: Model | None, scope: Scope
) -> shapely.Geometry | None:
    """Return the ground whose trees are kept, in the mosaic's own CRS; None for all of it."""
    if model:
        margin = min(_OVERHANGING * max(model.radii), CONTEXT)
    else:
        margin = 0
    kept = scope.around_stands(margin)
    if kept is None or mosaic.crs == scope.crs:
        return kept
    near = kept & shapely.box(*in_layer.bounds)
    return shapely.make_valid(move_shapes(near, scope.crs, mosaic.crs))


def _squares(
    mosaic: Mosaic, grids: dict[float, Grid], model: Model | None, side: int
) -> Iterator[tuple[Box, tuple[Scale, ...]]]:
    """Yield each window's core, and what it reads on each grid."""
    if model:
        stride = model.likelihood.stride
    else:
        stride = GaussianLikelihood.stride
    side = -(-side // stride) * stride
    finest = next(iter(grids.values()))
    if mosaic.area / abs(finest.dx * finest.dy) / side**2 > _MOST_WINDOWS:
        raise TreecrownError(
            f"{mosaic.name}: needs more than {_MOST_WINDOWS:,} windows. Check --radius, or raise "
            "--window."
        )
    for core in mosaic.tiles(finest, side):
        square = finest.polygon(core)
        if not mosaic.touching(square):
            continue
        scales = []
        for radius, grid in grids.items():
            halo = HALO + int(_OVERHANG * (max(grids) / radius - 1))
            if model and model.likelihood.ladder:
                halo = LADDER_HALO
            if grid is finest:
                box = core
            else:
                box = grid.box_around(square.bounds)
            box = box.grown(halo)
            imaged = grid.box_around(mosaic.bounds_near(grid.polygon(box)))
            box = box.clipped(imaged.grown(BEYOND)).aligned(stride)
            if box.shape[0] * box.shape[1] > _MOST_WINDOW_PIXELS:
                raise TreecrownError(
                    f"{mosaic.name}: one window would pass 10,000² pixels. Lower --window."
                )
            scales.append(Scale(grid, box, radius))
        yield core, tuple(scales)
