"""``info``: what treecrown makes of rasters, before a long run."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.ground import Ground, crs_name
from treecrown.imagery.features import SMALLEST_RADIUS
from treecrown.imagery.finding import find_rasters
from treecrown.imagery.layouts import with_layouts
from treecrown.imagery.mosaic import form_mosaics
from treecrown.imagery.raster import Raster, Reading, inspect_each
from treecrown.imagery.reader import closing_files, read_block
from treecrown.util.files import PathLike, as_paths

_OVERVIEW_SIDE = 500  # pixels, of the picture on which the valid share is measured


@dataclass(frozen=True)
class RasterInfo:
    """What treecrown makes of one raster. Without georeferencing, lengths and areas are None.

    Attributes
    ----------
    path : str
        The file, or the URL without its credentials.
    width : int
        The number of columns.
    height : int
        The number of rows.
    dtype : str
        The pixel type, such as "uint8".
    bands : tuple[str, ...]
        What each band is taken to be.
    band_reason : str
        Why, in words.
    crs : str
        The code or name of its CRS.
    pixel_size_m : tuple[float, float] or None
        A pixel's width and height on the ground, in metres.
    smallest_radius_m : float or None
        The least crown radius that such pixels can show, in metres.
    nodata : str
        How unimaged pixels are marked, in words.
    valid_pct : float
        The imaged share of the raster, in percent.
    imaged_ha : float or None
        The imaged area, in hectares.
    """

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
    """What ``info`` found.

    Attributes
    ----------
    rasters : list[RasterInfo]
        The rasters that can be used.
    failed : dict[str, str]
        The path of each other raster, and why it cannot be used.
    """

    rasters: list[RasterInfo]
    failed: dict[str, str]


def info(
    inputs: PathLike | Iterable[PathLike],
    *,
    bands: str | Sequence[str] | None = None,
    crs: str | None = None,
    nodata: str | float | None = None,
    recursive: bool = False,
) -> Inspection:
    """Say what treecrown makes of each raster. This reads all its pixels.

    Parameters
    ----------
    inputs : str or path, or several
        Rasters, folders of rasters, zip archives, VRTs or URLs.
    bands : str or sequence of str, optional
        What each band is, in file order, such as "nir,red,green". By default the tags or the pixels
        tell.
    crs : str, optional
        The CRS of rasters that declare none, such as "EPSG:25832".
    nodata : str or float, optional
        The value of unimaged pixels, or "none". By default it is found from the tags and the
        collar.
    recursive : bool
        Read the rasters in subfolders too.

    Returns
    -------
    Inspection
        A description of each raster that can be used, and the reason for each that cannot.

    Raises
    ------
    TreecrownError
        If no raster can be used.
    """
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
    reduction = max(math.sqrt(raster.width * raster.height) / _OVERVIEW_SIDE, 1)
    grid = mosaic.grid(float(mosaic.pixel_sizes[0]) * reduction)
    cover = read_block([raster], grid, grid.box_around(mosaic.bounds).grown(2), ()).cover
    share = min(
        float(cover.sum(dtype=float)) * abs(grid.dx * grid.dy) / mosaic.outlines[0].area, 1.0
    )
    (sx, sy) = mosaic.scale
    t = raster.transform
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
        smallest_radius_m=round(SMALLEST_RADIUS * float(mosaic.pixel_sizes[0]), 3)
        if raster.crs
        else None,
        nodata="alpha band" if "alpha" in raster.layout.roles else raster.nodata.describe(),
        valid_pct=round(100 * share, 1),
        imaged_ha=round(hectares, 3) if raster.crs else None,
    )
