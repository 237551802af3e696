"""Coordinate reference systems, and true ground metres in any of them.

A CRS travels as WKT text, which is cheap to compare and to send to a worker. None means pixels.
"""

import math
import re
from functools import lru_cache

import numpy as np
import rasterio
import shapely
from numpy.typing import ArrayLike
from rasterio._err import CPLE_BaseError
from rasterio.crs import CRS
from rasterio.errors import CRSError
from rasterio.warp import transform

from treecrown.errors import TreecrownError

# A projection that is this close to true scale is taken at its word, as a GIS and a land register
# do.
_TRUE_SCALE = 0.005
_NEGLIGIBLE = 0.05
"""Metres."""
_EQUATOR_RADIUS = 6378137.0  # metres, in WGS 84
_ECCENTRICITY_SQUARED = 0.00669437999014  # of WGS 84


@lru_cache(maxsize=64)
def _crs(wkt: str) -> CRS:
    return CRS.from_wkt(wkt)


@lru_cache(maxsize=64)
def parse_crs(text: str) -> str:
    """Return the WKT of the horizontal part of a CRS given in any usual spelling."""
    try:
        with rasterio.Env():
            crs = CRS.from_user_input(int(text) if text.isdigit() else text)
            if crs.to_wkt().startswith(("COMPD_CS", "COMPOUNDCRS")):
                crs = CRS.from_dict(crs.to_dict(projjson=True)["components"][0])
            return str(crs.to_wkt())
    except (CRSError, ValueError) as error:
        raise TreecrownError(
            f"'{text[:80]}' is not a coordinate system. Give --crs an EPSG code, such as "
            "EPSG:25832."
        ) from error


def unit_of(crs: str | None) -> str:
    """Return the unit of lengths: "m", or "px" without georeferencing."""
    if crs:
        return "m"
    return "px"


def lon_lat() -> str:
    return parse_crs("EPSG:4326")


@lru_cache(maxsize=64)
def crs_name(wkt: str | None) -> str:
    """Return the authority code of a CRS if it has one, and else its name."""
    if wkt is None:
        return "none (pixels)"
    with rasterio.Env():
        code = _crs(wkt).to_authority()
    if code:
        return ":".join(code)
    return wkt.split('"')[1]


@lru_cache(maxsize=256)
def same_crs(a: str | None, b: str | None) -> bool:
    if a is None or b is None or a == b:
        return a == b
    alike = bool(_crs(a) == _crs(b)) or (":" in crs_name(a) and crs_name(a) == crs_name(b))
    return alike and not ((has_shift(a) or has_shift(b)) and datum_gap(a, b) > _NEGLIGIBLE)


def has_shift(wkt: str) -> bool:
    """Return True if the CRS says itself how its datum lies, as with +towgs84 or a grid."""
    return bool(re.search(r"TOWGS84\[[^]]*[1-9]|BOUNDCRS|PROJ4_GRIDS", wkt))


@lru_cache(maxsize=64)
def datum_gap(a: str, b: str) -> float:
    """Return how many metres apart two spellings of one CRS put the same coordinates, near its
    origin.
    """
    with rasterio.Env():
        terms = _crs(a).to_dict()
        if "zone" not in terms:
            x = terms.get("x_0", 0)
            y = terms.get("y_0", 0)
        else:
            x = 500_000
            y = 5_000_000
        point = np.array([[x, y]], float) / (_crs(a).units_factor[1] if _crs(a).is_projected else 1)
        try:
            ends = np.array([transform(_crs(wkt), _crs(lon_lat()), *point.T) for wkt in (a, b)])
        except (CPLE_BaseError, CRSError):
            return 0.0
    return float(np.radians(np.linalg.norm(ends[0] - ends[1])) * _EQUATOR_RADIUS)


def is_geographic(wkt: str) -> bool:
    return bool(_crs(wkt).is_geographic)


def esri_wkt(wkt: str) -> str:
    with rasterio.Env():
        return str(_crs(wkt).to_wkt(version="WKT1_ESRI"))


def esri_loses(wkt: str) -> float:
    """Return the metres by which ESRI's spelling of this CRS would misplace things; 0 if it is
    faithful.
    """
    if has_shift(wkt):
        gap = datum_gap(wkt, parse_crs(esri_wkt(wkt)))
    else:
        gap = 0.0
    if gap > _NEGLIGIBLE:
        return gap
    return 0.0


def prj_text(wkt: str) -> str:
    """Return a shapefile's .prj: ESRI's spelling, or GDAL's where only that keeps the datum's
    shift.
    """
    if esri_loses(wkt):
        return wkt
    return esri_wkt(wkt)


def move_points(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Transform rows of (x, y) into another CRS."""
    if source is None or target is None or not len(points) or same_crs(source, target):
        return points
    try:
        moved = np.column_stack(transform(_crs(source), _crs(target), points[:, 0], points[:, 1]))
    except (CPLE_BaseError, CRSError):
        moved = np.array([np.nan])
    if not np.isfinite(moved).all():
        raise TreecrownError(
            f"coordinates near ({points[0, 0]:.6g}, {points[0, 1]:.6g}) cannot be taken from "
            f"{crs_name(source)} to {crs_name(target)}. Check that the file declares the right CRS."
        )
    return moved


def move_shapes(shapes: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Transform one geometry, or an array of them, into another CRS."""
    if source is None or target is None or same_crs(source, target):
        return shapes
    return shapely.transform(shapes, lambda points: move_points(points, source, target))


class Ground:
    """Measures in ground metres within ``bounds`` of a CRS; in pixels if there is none."""

    def __init__(self, crs: str | None, bounds: tuple[float, ...] | np.ndarray) -> None:
        self.crs = crs
        self._unit = 1.0
        self._flat = True
        if crs is None:
            return
        known = _crs(crs)
        self._unit = known.units_factor[1] * (_EQUATOR_RADIUS if known.is_geographic else 1)
        if (known.is_geographic or known.is_projected) and np.isfinite(bounds).all():
            left, bottom, right, top = bounds
            sides = self._sides(
                np.array([[left, bottom], [right, top], [left, top], [right, bottom]])
            )
            error = np.abs(np.linalg.norm(sides, axis=2) / self._unit - 1).max()
            self._flat = bool(known.is_projected and error <= _TRUE_SCALE)

    def _geocentric(self, points: np.ndarray) -> np.ndarray:
        lon, lat = np.radians(move_points(points, self.crs, lon_lat())).T
        normal = _EQUATOR_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
        across = normal * np.cos(lat)
        above_equator = normal * (1 - _ECCENTRICITY_SQUARED) * np.sin(lat)
        return np.column_stack([across * np.cos(lon), across * np.sin(lon), above_equator])

    def _sides(self, points: np.ndarray) -> np.ndarray:
        """Return the ground vectors of one map unit along x and along y: shape (2, points, 3)."""
        step = 1 / self._unit
        here = self._geocentric(points)
        return (
            np.stack([self._geocentric(points + move) - here for move in np.eye(2) * step]) / step
        )

    def scale(self, x: float, y: float) -> tuple[float, float]:
        """Return the metres in a map unit, along x and along y."""
        if self._flat:
            return self._unit, self._unit
        along_x, along_y = np.linalg.norm(self._sides(np.array([[x, y]]))[:, 0], axis=1)
        return float(along_x), float(along_y)

    def area_scale(self, points: np.ndarray) -> np.ndarray:
        """Return the square metres in a square map unit, at each point."""
        if self._flat or not len(points):
            return np.full(len(points), self._unit**2)
        return np.linalg.norm(np.cross(*self._sides(points)), axis=1)

    def areas(self, shapes: np.ndarray) -> np.ndarray:
        """Return each geometry's area, by the scale at its centroid."""
        areas = shapely.area(shapes)
        if self._flat:
            return areas * self._unit**2
        some = areas > 0
        areas[some] *= self.area_scale(centres(shapes[some]))
        return areas

    def area(self, shape: shapely.Geometry) -> float:
        """Return the area of one geometry, whose parts may lie far apart."""
        return math.fsum(self.areas(shapely.get_parts(shape)))

    def positions(self, points: np.ndarray) -> np.ndarray:
        """Return the points in three dimensions, so that straight distances between near ones are
        metres.
        """
        if self._flat or not len(points):
            return np.column_stack([points * self._unit, np.zeros(len(points))])
        return self._geocentric(points)


def centres(shapes: np.ndarray) -> np.ndarray:
    """Return each geometry's centroid, as a row of (x, y)."""
    return shapely.get_coordinates(shapely.centroid(shapes))


def extent(shapes: np.ndarray) -> np.ndarray:
    """Return the bounds of all the geometries together; NaN if there are none."""
    if len(shapes):
        return shapely.total_bounds(shapes)
    return np.full(4, np.nan)


def bounds_of(points: np.ndarray) -> np.ndarray:
    """Return the bounds of rows of (x, y), or of rows of bounds; NaN if there are none."""
    points = points.reshape(-1, 2)
    if len(points):
        return np.append(points.min(axis=0), points.max(axis=0))
    return np.full(4, np.nan)


def middle_of(bounds: ArrayLike) -> np.ndarray:
    return np.reshape(bounds, (2, 2)).mean(axis=0)


def radii_of(areas: np.ndarray, scale: ArrayLike) -> np.ndarray:
    """Return the radii in metres of circles with these areas in map units.

    ``scale`` is ``Ground.scale``.
    """
    return np.sqrt(areas * abs(np.prod(np.asarray(scale))) / np.pi)


def around(shape: shapely.Geometry, crs: str | None, metres: float) -> shapely.Geometry:
    """Buffer ``shape`` by at least so many metres."""
    unit = min(Ground(crs, shape.bounds).scale(*shape.centroid.coords[0]))
    return shapely.buffer(shape, metres / unit, quad_segs=2)


def discs(middles: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Return polygons of sixteen sides, with these areas in map units."""
    radii = np.sqrt(areas / (8 * np.sin(np.pi / 8)))
    return shapely.buffer(shapely.points(middles), radii, quad_segs=4)


def polygonal(shape: shapely.Geometry) -> shapely.MultiPolygon:
    """Return the parts of an overlay that have an area."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    return shapely.MultiPolygon([part for part in parts if part.area > 0])
