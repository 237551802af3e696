"""Masks on the working grid: under polygons, and as a GeoTIFF."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio import Affine
from rasterio.windows import Window

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.imagery.mosaic import Box, Grid
from treecrown.imagery.raster import open_dataset, reading
from treecrown.util.files import replacing

UNKNOWN = 255
_DESCRIPTION = "treecrown canopy mask"
_BLOCK_SIDE = 512  # pixels, of the GeoTIFF's tiles
_MOST_BLOCKS = 30_000_000  # in one GeoTIFF


def _transform(grid: Grid, box: Box) -> Affine:
    return Affine(grid.dx, 0, box.left * grid.dx, 0, grid.dy, box.top * grid.dy)


def under(shape: shapely.Geometry, grid: Grid, box: Box) -> np.ndarray:
    """Return the pixels of ``box`` whose centres lie in ``shape``."""
    from rasterio.features import rasterize

    near = shapely.clip_by_rect(shape, *grid.polygon(box.grown(1)).bounds)
    if near.is_empty:
        return np.zeros(box.shape, bool)
    with rasterio.Env():
        return rasterize([near], box.shape, transform=_transform(grid, box), dtype="uint8") > 0


def nearest(image: np.ndarray, source: tuple[Grid, Box], target: tuple[Grid, Box]) -> np.ndarray:
    """Resample ``image`` from ``source`` to another grid of the same CRS, by the nearest pixel."""
    if source == target:
        return image
    (grid, box) = source
    (other, wanted) = target
    rows = (np.arange(wanted.top, wanted.bottom) + 0.5) * other.dy // grid.dy - box.top
    columns = (np.arange(wanted.left, wanted.right) + 0.5) * other.dx // grid.dx - box.left
    return image.take(rows.astype(int), 0, mode="clip").take(columns.astype(int), 1, mode="clip")


def warped(planes: np.ndarray, source: tuple[Grid, Box], target: tuple[Grid, Box]) -> np.ndarray:
    """Resample boolean ``planes`` to a grid in another CRS. What they do not cover is False."""
    from rasterio.warp import reproject

    moved = np.zeros((len(planes), *target[1].shape), np.uint8)
    with rasterio.Env():
        start = {"src_transform": _transform(*source), "src_crs": source[0].crs}
        end = {"dst_transform": _transform(*target), "dst_crs": target[0].crs}
        reproject(planes.view(np.uint8), moved, **start, **end)
    return moved > 0


def is_our_mask(path: Path) -> bool:
    try:
        with reading(str(path)), open_dataset(str(path)) as source:
            return bool(source.descriptions == (_DESCRIPTION,))
    except UnreadableRasterError:
        return False


def write_mask(
    path: Path, places: Sequence[tuple[Grid, Box]], images: Iterable[np.ndarray]
) -> None:
    """Join bytes, one image for each of ``places``, on their finest grid.

    Empty blocks take no room.
    """
    grid = min((grid for grid, _ in places), key=lambda grid: grid.dx)
    boxes = [
        box if own == grid else grid.box_around(own.polygon(box).bounds) for own, box in places
    ]
    whole = Box(*np.min(boxes, axis=0)[:2].tolist(), *np.max(boxes, axis=0)[2:].tolist())
    height, width = whole.shape
    if height * width > _MOST_BLOCKS * _BLOCK_SIDE**2:
        raise TreecrownError(
            f"{path}: the tiles lie too far apart for one raster. Run each district on its own."
        )
    blocks = {"tiled": True, "blockxsize": _BLOCK_SIDE, "blockysize": _BLOCK_SIDE}
    options = {"compress": "deflate", "sparse_ok": True, **blocks}
    profile = ("GTiff", width, height, 1, grid.crs, _transform(grid, whole), "uint8", UNKNOWN)
    with (
        replacing(path) as partial,
        rasterio.Env(GDAL_CACHEMAX=16 * 2**20),
        rasterio.open(partial, "w+", *profile, bigtiff="if_safer", **options) as target,
    ):
        target.descriptions = (_DESCRIPTION,)
        for place, box, image in zip(places, boxes, images, strict=True):
            window = Window.from_slices(*box.within(whole))
            own = nearest(image, place, (grid, box))
            target.write(
                np.where(own == UNKNOWN, target.read(1, window=window), own), 1, window=window
            )
