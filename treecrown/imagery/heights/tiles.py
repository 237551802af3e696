"""One raster of heights, read in metres above the ground."""

import re
from dataclasses import dataclass

import numpy as np
import rasterio
import shapely
from rasterio import Affine
from rasterio.windows import Window

from treecrown.errors import TreecrownError
from treecrown.ground import Ground, move_points, move_shapes
from treecrown.imagery.raster import open_dataset, place_of, reading

UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_SPELLINGS = {
    "ft": r"f(oo|ee)?t",
    "dm": r"^(dm|decim)",
    "cm": r"^(cm|centim)",
    "mm": r"^(mm|millim)",
    "m": r"^(m$|met)",
}
_VOID = -500.0
"""A value below so many metres is untagged nodata."""
# Terrain is smooth, so it is read at places so many pixels of the surface apart.
_TERRAIN_STEP = 2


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
    unit_in_doubt: bool = False
    above_ground: bool = False
    """Is it known to be a canopy height model?"""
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
        return Window(*low, *(high - low)) if (high > low).all() else None

    def metres(self, window: Window) -> np.ndarray:
        """NaN where there is no height."""
        with reading(self.path), open_dataset(self.path) as source:
            raw = source.read(1, window=window, masked=True)
        void = np.ma.getmaskarray(raw) | (raw.data <= -9999) | (raw.data >= 65535)
        with np.errstate(over="ignore"):
            heights = raw.data.astype(np.float32) * np.float32(self.scale) + np.float32(self.offset)
        heights[void | (heights < _VOID)] = np.nan
        return heights - self._ground(window) if self.terrain else heights

    def _ground(self, window: Window) -> np.ndarray:
        from scipy.ndimage import map_coordinates

        rows, columns = (
            np.mgrid[0 : window.height : _TERRAIN_STEP, 0 : window.width : _TERRAIN_STEP] + _TERRAIN_STEP / 2
        )
        places = np.column_stack(
            self.transform @ (columns.ravel() + window.col_off, rows.ravel() + window.row_off)
        )
        ground = np.full(len(places), np.nan, np.float32)
        for tile in self.terrain:
            at = tile.to_pixels(places, self.crs)
            wanted = np.isnan(ground) & ((at >= -1) & (at <= np.add(tile.size, 1))).all(axis=1)
            if wanted.any() and (part := tile.window_around(at[wanted], 2)):
                local = at[wanted] - (part.col_off + 0.5, part.row_off + 0.5)
                ground[wanted] = map_coordinates(tile.metres(part), local.T[::-1], order=1, mode="nearest")
        whole = ground.reshape(rows.shape).repeat(_TERRAIN_STEP, 0).repeat(_TERRAIN_STEP, 1)
        return whole[: window.height, : window.width]


def is_model(path: str) -> bool:
    with reading(path), open_dataset(path) as source:
        return sum(tag.name != "alpha" for tag in source.colorinterp) == 1


def open_tile(path: str, layer_crs: str | None, unit: str | None) -> Tile:
    if not is_model(path):
        raise TreecrownError(
            f"{path}: has several bands, so it is no height model. Give a raster of one band."
        )
    with reading(path), open_dataset(path) as source:
        crs, transform = place_of(path, source, layer_crs)
        if (crs is None) != (layer_crs is None):
            raise TreecrownError(
                f"{path}: either it or the imagery has no georeferencing. Georeference both, or neither."
            )
        unit, size = unit or _unit_of(path, source), (source.width, source.height)
        in_doubt = not unit and bool(
            source.crs and source.crs.is_projected and source.crs.units_factor[1] != 1
        )
        factor, border = UNITS[unit or "m"], shapely.segmentize(shapely.box(0, 0, *size), max(size) / 8)
        outline = move_shapes(
            shapely.transform(border, lambda p: np.column_stack(transform @ tuple(p.T))), crs, layer_crs
        )
        return Tile(
            path,
            crs,
            transform,
            size,
            outline,
            source.scales[0] * factor,
            source.offsets[0] * factor,
            in_doubt,
        )


def vertical_unit(wkt: str) -> str | None:
    found = re.search(r'VERT_CS.*?UNIT\["([^"]+)', wkt)
    return found[1] if found else None


def _unit_of(path: str, source: rasterio.DatasetReader) -> str | None:
    tags = {key.lower(): value for key, value in (source.tags() | source.tags(1)).items()}
    text = (
        source.units[0]
        or tags.get("units")
        or tags.get("unit")
        or (source.crs and vertical_unit(source.crs.to_wkt()))
    )
    return unit_named(path, text) if text else None


def unit_named(path: str, text: str) -> str:
    if unit := next(
        (unit for unit, spelling in _SPELLINGS.items() if re.search(spelling, text.strip(), re.I)), None
    ):
        return unit
    raise TreecrownError(
        f"{path}: its unit, '{text}', is no known length. Give --height-unit, one of {', '.join(UNITS)}."
    )
