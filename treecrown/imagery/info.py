"""``info``: what treecrown makes of rasters, before a long run."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.ground import Ground, crs_name
from treecrown.imagery.features import SMALLEST_RADIUS
from treecrown.imagery.finding import find_rasters
from treecrown.imagery.mosaic import form_mosaics
from treecrown.imagery.raster import Raster, Reading, inspect_each, with_layouts
from treecrown.imagery.reader import closing_files, read_block
from treecrown.util.files import PathLike, as_paths

_OVERVIEW = 500


@dataclass(frozen=True)
class RasterInfo:
    """Lengths are ground metres; without georeferencing they are None."""

    path: str
    width: int
    height: int
    dtype: str
    bands: tuple[str, ...]
    band_reason: str
    crs: str
    pixel_size_m: tuple[float, float] | None
    smallest_radius_m: float | None
    nodata: str
    valid_pct: float
    imaged_ha: float | None


@dataclass(frozen=True)
class Inspection:
    rasters: list[RasterInfo]
    failed: dict[str, str]
    """Why each of the other rasters cannot be used."""


def info(
    inputs: PathLike | Iterable[PathLike],
    *,
    bands: str | Sequence[str] | None = None,
    crs: str | None = None,
    nodata: str | float | None = None,
    recursive: bool = False,
) -> Inspection:
    """Describe each raster, reading all its pixels."""
    options = Reading(bands, crs=crs, nodata=nodata)
    files, failures = inspect_each(find_rasters(as_paths(inputs), recursive=recursive), options)
    rasters = with_layouts(files, options)
    described = []
    for raster in rasters:
        try:
            with closing_files():
                described.append(_describe(raster))
        except UnreadableRasterError as error:
            failures.append(error)
    if not described:
        raise TreecrownError(str(failures[0]))
    return Inspection(described, {error.path: error.cause for error in failures})


def _describe(raster: Raster) -> RasterInfo:
    [mosaic] = form_mosaics([raster], raster.crs)
    grid = mosaic.grid(
        float(mosaic.pixel_sizes[0]) * max(math.sqrt(raster.width * raster.height) / _OVERVIEW, 1)
    )
    cover = read_block([raster], grid, grid.box_around(mosaic.bounds).grown(2), ()).cover
    share = min(float(cover.sum(dtype=float)) * abs(grid.dx * grid.dy) / mosaic.outlines[0].area, 1.0)
    (sx, sy), t = mosaic.scale, raster.transform
    size = round(math.hypot(t.a * sx, t.d * sy), 4), round(math.hypot(t.b * sx, t.e * sy), 4)
    hectares = share * Ground(raster.crs, mosaic.bounds).area(mosaic.outlines[0]) / 1e4
    return RasterInfo(
        path=raster.path,
        width=raster.width,
        height=raster.height,
        dtype=raster.dtype,
        bands=raster.layout.roles,
        band_reason=raster.layout.describe(),
        crs=crs_name(raster.crs),
        pixel_size_m=size if raster.crs else None,
        smallest_radius_m=round(SMALLEST_RADIUS * float(mosaic.pixel_sizes[0]), 3) if raster.crs else None,
        nodata="alpha band" if "alpha" in raster.layout.roles else raster.nodata.describe(),
        valid_pct=round(100 * share, 1),
        imaged_ha=round(hectares, 3) if raster.crs else None,
    )
