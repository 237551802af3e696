"""From a classified LAS or LAZ tile to a canopy height model. Points are read a chunk at a time."""

import struct
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
import shapely
from rasterio.errors import NotGeoreferencedWarning

from treecrown.errors import TreecrownError
from treecrown.ground import Ground, is_geographic, move_shapes, parse_crs
from treecrown.imagery.heights.tiles import Tile, filled, open_tile
from treecrown.imagery.heights.units import cloud_reference
from treecrown.imagery.sidecars import stamp_of
from treecrown.util.files import digest, replacing
from treecrown.version import VERSION

ENDINGS = (".las", ".laz")
GROUND_CLASSES = (2, 9)  # of ASPRS: the ground, and water
TREE_CLASSES = (0, 1, 3, 4, 5, 12)  # those that may be trees: unclassified, vegetation, and overlap
_NOISE_CLASSES = (7, 18)
_CHUNK = 1_000_000  # points
_MOST_CELLS = 10**8
_POINTS_PER_CELL = 4
_CELL_LIMITS = (0.5, 2.0)  # metres
_SURROUNDINGS = 1000.0  # metres: points further than about this from the imagery are not read
_HIGH = 2.0  # metres above the ground
_NEXT_TO_NONE = 0.02  # high cells of the tree classes, as a share of those of other classes


class _Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    classes: np.ndarray


def height_model(
    path: str,
    imaged: shapely.Geometry,
    crs: str | None,
    usual: str | None,
    unit: float | None,
    folder: Path,
) -> Tile | None:
    """Return the cloud's height model, which is made once and kept in ``folder``.

    Return None if the points miss the ground ``imaged``, which is in ``crs``. A cloud that
    declares no CRS is in ``usual``.
    """
    try:
        import laspy
    except ImportError as error:
        raise TreecrownError(
            f"{path}: point clouds need laspy. Install the extra: "
            "pip install '.[lidar]' in treecrown's folder."
        ) from error
    if crs is None:
        raise TreecrownError(
            f"{path}: is on a map, and the imagery is not. Georeference the imagery."
        )
    try:
        with laspy.open(path) as cloud, warnings.catch_warnings():
            warnings.simplefilter("ignore", NotGeoreferencedWarning)
            declared, own_unit = cloud_reference(cloud.header)
            own_crs = parse_crs(declared) if declared else usual or crs
            wanted = _surroundings(move_shapes(imaged, crs, own_crs), own_crs)
            if not cloud.header.point_count or _lies_elsewhere(cloud, wanted):
                return None
        mark = digest(VERSION, stamp_of([path]), unit, own_crs, wanted)
        target = folder / f"{Path(path).stem}-{mark[:12]}.tif"
        if not target.exists() and not _rasterise(path, own_crs, unit or own_unit, wanted, target):
            return None
    except (laspy.LaspyException, ValueError, RuntimeError, EOFError, struct.error) as error:
        raise TreecrownError(
            f"{path}: cannot be read as a point cloud ({str(error)[:200]}). Copy the file again."
        ) from error
    with rasterio.open(target) as model:
        doubts = tuple(filter(None, model.tags().get("doubts", "").split("\n")))
    return replace(
        open_tile(str(target), crs, None), name=Path(path).name, above_ground=True, doubts=doubts
    )


def _surroundings(imaged: shapely.Geometry, crs: str) -> tuple[float, ...]:
    """Return bounds around the imagery, rounded so that a new tile seldom changes them."""
    step = _SURROUNDINGS / min(Ground(crs, (np.nan,) * 4).scale(0, 0))
    low, high = np.reshape(imaged.bounds, (2, 2)) / step
    return tuple((step * np.append(np.floor(low - 0.1), np.ceil(high + 0.1))).tolist())


def _lies_elsewhere(cloud: Any, wanted: tuple[float, ...]) -> bool:
    """Return True if the header's bounds miss ``wanted``, and the first points bear those bounds
    out.
    """
    stated = shapely.box(*cloud.header.mins[:2], *cloud.header.maxs[:2])
    first = cloud.read_points(50_000)
    inside = shapely.intersects_xy(stated.buffer(max(cloud.header.scales)), first.x, first.y)
    return bool(inside.all() and stated.disjoint(shapely.box(*wanted)))


def _chunks(path: str, wanted: tuple[float, ...]) -> Iterator[_Points]:
    """Yield the points within ``wanted`` that are not withheld."""
    import laspy

    with laspy.open(path) as cloud:
        read = 0
        for chunk in cloud.chunk_iterator(_CHUNK):
            x, y, z, classes = (
                np.asarray(v) for v in (chunk.x, chunk.y, chunk.z, chunk.classification)
            )
            kept = ~np.asarray(chunk.withheld, bool) & (x >= wanted[0]) & (x <= wanted[2])
            kept &= (y >= wanted[1]) & (y <= wanted[3])
            read += len(x)
            if kept.any():
                yield _Points(x[kept], y[kept], z[kept].astype(np.float32), classes[kept])
        if read < cloud.header.point_count:
            raise ValueError("it is cut short")


def _rasterise(
    path: str, crs: str, unit: float | None, wanted: tuple[float, ...], target: Path
) -> bool:
    """Write the height model. Return False if no point lies within ``wanted``."""
    chunks = _chunks(path, wanted)
    extents = np.array([(p.x.min(), p.y.min(), p.x.max(), p.y.max(), len(p.x)) for p in chunks])
    if not len(extents):
        return False
    (left, bottom) = extents[:, :2].min(axis=0)
    (right, top) = extents[:, 2:4].max(axis=0)
    metres = min(Ground(crs, (left, bottom, right, top)).scale(left, top))
    area_per_point = (right - left) * (top - bottom) * metres**2 / extents[:, 4].sum()
    cell = float(np.clip(np.sqrt(_POINTS_PER_CELL * area_per_point), *_CELL_LIMITS)) / metres
    shape = int((top - bottom) / cell) + 1, int((right - left) / cell) + 1
    if shape[0] * shape[1] > _MOST_CELLS:
        raise TreecrownError(
            f"{path}: covers too much ground to be read at once. Cut it into tiles of a few km."
        )
    trees, others, sums, counts = (
        np.full(shape, fill, np.float32) for fill in (np.nan, np.nan, 0, 0)
    )
    present: set[int] = set()
    for points in _chunks(path, wanted):
        at = ((top - points.y) / cell).astype(int) * shape[1] + ((points.x - left) / cell).astype(
            int
        )
        ground = np.isin(points.classes, GROUND_CLASSES)
        kept = ground | np.isin(points.classes, TREE_CLASSES)
        np.fmax.at(trees.ravel(), at[kept], points.z[kept])
        other = ~kept & ~np.isin(points.classes, _NOISE_CLASSES)
        np.fmax.at(others.ravel(), at[other], points.z[other])
        np.add.at(sums.ravel(), at[ground], points.z[ground])
        np.add.at(counts.ravel(), at[ground], np.float32(1))
        present.update(np.unique(points.classes).tolist())
    if not counts.any():
        raise TreecrownError(
            f"{path}: has no points of the class ground. Classify it, or give a height model."
        )
    terrain = filled(np.where(counts > 0, sums / np.maximum(counts, 1), np.nan), 2 * max(shape))
    if is_geographic(crs):
        map_unit = 1.0
    else:
        map_unit = Ground(crs, (np.nan,) * 4).scale(0, 0)[0]
    heights, other_heights = ((top_z - terrain) * (unit or map_unit) for top_z in (trees, others))
    doubts = list(_class_doubts(present, np.sum(heights > _HIGH), np.sum(other_heights > _HIGH)))
    if not unit and map_unit != 1:
        assumed = "it declares no unit of height, so that of its map, feet, is assumed."
        doubts.append(f"{assumed} If not, give --height-unit.")
    transform = rasterio.Affine(cell, 0, left, 0, -cell, top)
    profile = "GTiff", shape[1], shape[0], 1, crs, transform, "float32", np.nan
    with (
        replacing(target) as partial,
        rasterio.open(partial, "w", *profile, tiled=True, compress="deflate") as model,
    ):
        model.write(heights.astype(np.float32), 1)
        model.units = ("m",)
        model.update_tags(doubts="\n".join(doubts))
    return True


def _class_doubts(present: set[int], high_trees: int, high_others: int) -> Iterator[str]:
    others = ", ".join(
        map(str, sorted(present - {*GROUND_CLASSES, *TREE_CLASSES, *_NOISE_CLASSES}))
    )
    if high_trees < _NEXT_TO_NONE * high_others:
        yield (
            f"what stands high in it is of class {others}, which is not counted as tree. "
            "If it is vegetation, reclassify it as 5."
        )
    elif not present & set(TREE_CLASSES):
        yield "it has only ground points, and none of a vegetation class. Give the whole cloud."
