"""From a classified LAS or LAZ tile to a canopy height model. Points are read a chunk at a time."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import Ground, move_shapes, parse_crs
from treecrown.imagery.heights.tiles import UNITS, unit_named, vertical_unit
from treecrown.imagery.sidecars import stamp_of
from treecrown.util.files import digest, replacing

ENDINGS = (".las", ".laz")
_CHUNK, _MOST_CELLS = 1_000_000, 10**8
# ASPRS classes: the ground and water; and noise, buildings, wires, towers and bridges, which are no trees.
_GROUND, _NO_TREE = (2, 9), (6, 7, 13, 14, 15, 16, 17, 18)
# A cell is sized for so many points, within these limits in metres.
_POINTS_A_CELL, _CELL_LIMITS = 4, (0.5, 2.0)
# GeoTIFF keys of a projected CRS and of the vertical unit; and the codes of units.
_PROJECTED, _VERTICAL_UNIT, _UNIT_CODES = 3072, 4099, {9001: "m", 9002: "ft", 9003: "ft"}


def height_model(
    path: str, imaged: shapely.Geometry, crs: str | None, unit: str | None, folder: Path
) -> str | None:
    """Its file in ``folder``, made once. None if the points miss the ground ``imaged``, in ``crs``."""
    try:
        import laspy
    except ImportError as error:
        raise TreecrownError(
            f"{path}: point clouds need laspy. Install the extra: "
            "pip install '.[lidar]' in treecrown's folder."
        ) from error
    if crs is None:
        raise TreecrownError(f"{path}: is on a map, and the imagery is not. Georeference the imagery.")
    target = folder / f"{Path(path).stem}-{digest(stamp_of([path]), unit, crs)[:12]}.tif"
    try:
        with laspy.open(path) as cloud:
            own_crs, own_unit = _reference(path, cloud.header)
            own_crs, bounds = own_crs or crs, (*cloud.header.mins[:2], *cloud.header.maxs[:2])
            outline = move_shapes(shapely.box(*bounds), own_crs, crs)
            if not (cloud.header.point_count and shapely.intersects(outline, imaged)):
                return None
            if not target.exists():
                _rasterise(path, cloud, own_crs, unit or own_unit, target)
    except (laspy.LaspyException, ValueError, RuntimeError, EOFError, struct.error) as error:
        raise TreecrownError(
            f"{path}: cannot be read as a point cloud ({error}). Copy the file again."
        ) from error
    return str(target)


def _reference(path: str, header: Any) -> tuple[str | None, str | None]:
    """The CRS and the unit of height that the file declares."""
    crs = unit = None
    for record in [*header.vlrs, *(header.evlrs or ())]:
        if wkt := getattr(record, "string", "").strip("\0 "):
            crs, unit = parse_crs(wkt), (text := vertical_unit(wkt)) and unit_named(path, text)
        keys = {key.id: key.value_offset for key in getattr(record, "geo_keys", ())}
        if 0 < keys.get(_PROJECTED, 0) < 32767:
            crs = crs or parse_crs(str(keys[_PROJECTED]))
        unit = unit or _UNIT_CODES.get(keys.get(_VERTICAL_UNIT, 0))
    return crs, unit


def _rasterise(path: str, cloud: Any, crs: str, unit: str | None, target: Path) -> None:
    """Without a declared unit, heights are in that of the map, as the format has it."""
    (left, bottom), (right, top) = cloud.header.mins[:2], cloud.header.maxs[:2]
    metres = min(Ground(crs, (left, bottom, right, top)).scale(left, top))
    area = (right - left) * (top - bottom) * metres**2
    cell = float(np.clip(np.sqrt(_POINTS_A_CELL * area / cloud.header.point_count), *_CELL_LIMITS)) / metres
    shape = int((top - bottom) / cell) + 1, int((right - left) / cell) + 1
    if shape[0] * shape[1] > _MOST_CELLS:
        raise TreecrownError(
            f"{path}: covers too much ground to be read at once. Cut it into tiles of a few km."
        )
    highest, sums, counts = (np.full(shape[0] * shape[1], fill, np.float32) for fill in (-np.inf, 0, 0))
    read = 0
    for points in cloud.chunk_iterator(_CHUNK):
        rows = ((top - np.asarray(points.y)) / cell).astype(int).clip(0, shape[0] - 1)
        at = rows * shape[1] + ((np.asarray(points.x) - left) / cell).astype(int).clip(0, shape[1] - 1)
        z, classes, sound = (
            np.asarray(points.z, np.float32),
            np.asarray(points.classification),
            ~np.asarray(points.withheld, bool),
        )
        kept, ground = sound & ~np.isin(classes, _NO_TREE), sound & np.isin(classes, _GROUND)
        np.maximum.at(highest, at[kept], z[kept])
        np.add.at(sums, at[ground], z[ground])
        np.add.at(counts, at[ground], np.float32(1))
        read += len(z)
    if read < cloud.header.point_count:
        raise ValueError("it is cut short")
    if not counts.any():
        raise TreecrownError(
            f"{path}: has no points of the class ground. Classify it, or give a height model."
        )
    terrain = _filled((sums / np.maximum(counts, 1)).reshape(shape), counts.reshape(shape) > 0)
    factor = UNITS[unit] if unit else UNITS["ft"] if abs(metres - UNITS["ft"]) < 0.01 else 1.0
    heights = np.where(np.isfinite(highest), (highest - terrain.ravel()) * factor, np.nan).reshape(shape)
    place = rasterio.Affine(cell, 0, left, 0, -cell, top)
    profile = ("GTiff", shape[1], shape[0], 1, crs, place, "float32", np.nan)
    with (
        replacing(target) as partial,
        rasterio.open(partial, "w", *profile, tiled=True, compress="deflate") as model,
    ):
        model.write(heights.astype(np.float32), 1)
        model.units = ("m",)


def _filled(terrain: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Between the cells that have ground, from those around."""
    from rasterio.fill import fillnodata

    with rasterio.Env():
        return fillnodata(
            terrain.astype(np.float32), known, max_search_distance=float(max(terrain.shape)) * 2
        )
