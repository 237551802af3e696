"""One raster of heights, read in metres above the ground."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import rasterio
import shapely
from rasterio import Affine
from rasterio.windows import Window

from treecrown.errors import TreecrownError
from treecrown.ground import Ground, move_points, move_shapes
from treecrown.imagery.heights.units import split_crs, unit_named
from treecrown.imagery.raster import open_dataset, place_of, reading

_LOWEST_HEIGHT = -500.0  # metres; a lower value is untagged nodata
_HIGHEST_HEIGHT = 9000.0  # metres; so is a higher one
_WIDEST_VOID = 60.0  # metres: how far into a void of the terrain the ground around it is carried
# Terrain is smooth, so it is read at places so many pixels of the surface apart.
_TERRAIN_STEP = 2
_UNIT_IN_DOUBT = (
    "its map is not in metres. Its heights are read as metres; for feet, give --height-unit ft."
)


@dataclass(frozen=True)
class Tile:
    path: str
    crs: str | None
    transform: Affine
    size: tuple[int, int]
    outline: shapely.Polygon
    """In the layer's CRS."""
    scale: float
    offset: float
    name: str
    """That of the user's file, which may be a point cloud."""
    doubts: tuple[str, ...] = ()
    above_ground: bool = False
    """True if it is known to be a canopy height model."""
    terrain: tuple["Tile", ...] = ()
    """If it is a surface model, the tiles of the ground beneath it."""

    @property
    def pixel(self) -> float:
        """In metres."""
        corners = np.array([self.transform @ (0, 0), self.transform @ (1, 0)])
        first, second = Ground(self.crs, (np.nan,) * 4).positions(corners)
        return float(np.linalg.norm(second - first))

    def to_pixels(self, points: np.ndarray, crs: str | None) -> np.ndarray:
        return np.column_stack(~self.transform @ tuple(move_points(points, crs, self.crs).T))

    def window_around(self, pixels: np.ndarray, margin: int) -> Window | None:
        low = (np.floor(pixels.min(axis=0)) - margin).clip(0, self.size).astype(int)
        high = (np.ceil(pixels.max(axis=0)) + margin).clip(0, self.size).astype(int)
        if not (high > low).all():
            return None
        return Window(*low, *(high - low))

    def metres(self, window: Window) -> np.ndarray:
        """Read the heights in a window, in metres above the ground.

        They are NaN where there is none.
        """
        with reading(self.path), open_dataset(self.path) as source:
            raw = source.read(1, window=window, masked=True)
        void = np.ma.getmaskarray(raw) | (raw.data <= -9999) | (raw.data == 65535)
        with np.errstate(over="ignore"):
            heights = raw.data.astype(np.float32) * np.float32(self.scale) + np.float32(self.offset)
        heights[void | (heights < _LOWEST_HEIGHT) | (heights > _HIGHEST_HEIGHT)] = np.nan
        if self.terrain:
            return heights - self._ground(window)
        return heights

    def _ground(self, window: Window) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        corners = np.mgrid[0 : window.height : _TERRAIN_STEP, 0 : window.width : _TERRAIN_STEP]
        rows, columns = corners + _TERRAIN_STEP / 2
        pixels = columns.ravel() + window.col_off, rows.ravel() + window.row_off
        places = np.column_stack(self.transform @ pixels)
        ground = np.full(len(places), np.nan, np.float32)
        for tile in self.terrain:
            at = tile.to_pixels(places, self.crs)
            wanted = np.isnan(ground) & ((at >= -1) & (at <= np.add(tile.size, 1))).all(axis=1)
            if wanted.any() and (part := tile.window_around(at[wanted], 2)):
                heights = tile.metres(part)
                if np.isnan(heights).any():  # lidar seldom reaches the ground under a crown
                    reach = int(_WIDEST_VOID / tile.pixel)
                    part = tile.window_around(at[wanted], reach) or part
                    heights = filled(tile.metres(part), reach)
                local = at[wanted] - (part.col_off + 0.5, part.row_off + 0.5)
                ground[wanted] = map_coordinates(heights, local.T[::-1], order=1, mode="nearest")
        whole = ground.reshape(rows.shape).repeat(_TERRAIN_STEP, 0).repeat(_TERRAIN_STEP, 1)
        return whole[: window.height, : window.width]


def filled(terrain: np.ndarray, reach: int) -> np.ndarray:
    """Interpolate the NaN cells that lie within ``reach`` cells of a value."""
    from rasterio.fill import fillnodata

    with rasterio.Env():
        return fillnodata(
            terrain.astype(np.float32), np.isfinite(terrain), max_search_distance=float(reach)
        )


def is_model(path: str) -> bool:
    with reading(path), open_dataset(path) as source:
        return sum(tag.name != "alpha" for tag in source.colorinterp) == 1


def open_tile(
    path: str, layer_crs: str | None, unit: float | None, usual: str | None = None
) -> Tile:
    """Describe a raster of heights. ``unit`` is in metres, and beats the file's own.

    A file that declares no CRS is in ``usual``, or else in the layer's.
    """
    if not is_model(path):
        raise TreecrownError(
            f"{path}: has several bands, so it is no height model. Give a raster of one band."
        )
    with reading(path), rasterio.Env(GTIFF_REPORT_COMPD_CS=True), open_dataset(path) as source:
        crs, transform = place_of(path, source, usual or layer_crs)
        if (crs is None) != (layer_crs is None):
            raise TreecrownError(
                f"{path}: either it or the imagery has no georeferencing. Georeference both, or "
                "neither."
            )
        unit = unit or _unit_of(path, source)
        size = (source.width, source.height)
        other_map_unit = source.crs and source.crs.is_projected and source.crs.units_factor[1] != 1
        if other_map_unit and not unit:
            doubts: tuple[str, ...] = (_UNIT_IN_DOUBT,)
        else:
            doubts = ()
        factor = unit or 1.0
        border = shapely.segmentize(shapely.box(0, 0, *size), max(size) / 8)
        placed = shapely.transform(border, lambda p: np.column_stack(transform @ tuple(p.T)))
        outline = move_shapes(placed, crs, layer_crs)
        scale = source.scales[0] * factor
        offset = source.offsets[0] * factor
        return Tile(path, crs, transform, size, outline, scale, offset, Path(path).name, doubts)


def _unit_of(path: str, source: rasterio.DatasetReader) -> float | None:
    tags = {key.lower(): value for key, value in (source.tags() | source.tags(1)).items()}
    if text := source.units[0] or tags.get("units") or tags.get("unit"):
        return unit_named(path, text)
    if not source.crs:
        return None
    return split_crs(source.crs.to_wkt(version="WKT2_2019"))[1]
