"""A canopy height model on any grid, and the height of each crown in it."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import rasterio
import shapely
from rasterio import Affine
from rasterio.windows import Window

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.geo.finding import find_rasters
from treecrown.geo.ground import Ground, move_points, move_shapes
from treecrown.geo.mosaic import outline_of
from treecrown.geo.raster import Raster, open_dataset, place_of, reading
from treecrown.geo.sidecars import files_of, stamp_of
from treecrown.rings import Rings
from treecrown.util.compiled import kernel
from treecrown.util.files import PathLike, digest

log = logging.getLogger(__name__)

UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_SPELLINGS = {
    "ft": r"f(oo|ee)?t",
    "dm": r"^(dm|decim)",
    "cm": r"^(cm|centim)",
    "mm": r"^(mm|millim)",
    "m": r"^(m$|met)",
}
# In metres: no tree is taller; a value below the second is untagged nodata; and the ground lies within the
# third.
_TALLEST, _VOID, _GROUND = 130.0, -500.0, 4.0
_BLOCK, _CELL = 64.0, 1024
# A crown's rim is left out, since a taller neighbour's pixels reach into it.
_CORE = 0.8


@dataclass(frozen=True)
class Heights:
    """The options about heights."""

    path: PathLike | None
    least: float | None
    unit: str | None

    def __post_init__(self) -> None:
        if not self.path and (self.least is not None or self.unit):
            raise TreecrownError(
                "--min-height and --height-unit need a canopy height model. Give it with --height."
            )
        if self.least is not None and not 0 <= self.least <= _TALLEST:
            raise TreecrownError(f"--min-height is {self.least:g}. Give metres from 0 to {_TALLEST:g}.")
        if self.unit not in (None, *UNITS):
            raise TreecrownError(f"--height-unit is '{self.unit}'. Choose from {', '.join(UNITS)}.")

    def without(self, paths: list[str]) -> list[str]:
        """The imagery among ``paths``: the model may lie in the same folder."""
        return [path for path in paths if not self.path or path != os.path.abspath(self.path)] or paths

    def open(self, imagery: Sequence[Raster], crs: str | None) -> "HeightModel | None":
        if not self.path:
            return None
        try:
            tiles = [_tile(path, crs, self.unit) for path in find_rasters([self.path])]
            index = shapely.STRtree([outline_of(raster, crs) for raster in imagery])
            tiles = [tile for tile in tiles if len(index.query(tile.outline, "intersects"))]
            if not tiles:
                raise TreecrownError(
                    f"{self.path}: lies nowhere on the imagery. Check that it is of this ground, and its CRS."
                )
            _check(self.path, tiles[:: -(-len(tiles) // 8)], told=bool(self.unit))
        except UnreadableRasterError as error:
            raise TreecrownError(str(error)) from error
        return HeightModel(tuple(tiles), crs, self.least)


@dataclass(frozen=True)
class _Tile:
    path: str
    crs: str | None
    transform: Affine
    size: tuple[int, int]
    outline: shapely.Polygon
    """In the layer's CRS."""
    scale: float
    offset: float

    def metres(
        self, source: rasterio.DatasetReader, window: Window, shape: tuple[int, int] | None = None
    ) -> np.ndarray:
        """NaN where there is no height."""
        raw = source.read(1, window=window, out_shape=shape, masked=True)
        void = np.ma.getmaskarray(raw) | (raw.data <= -9999) | (raw.data >= 65535)
        with np.errstate(over="ignore"):
            heights = raw.data.astype(np.float32) * np.float32(self.scale) + np.float32(self.offset)
        heights[void | (heights < _VOID)] = np.nan
        return heights


@dataclass(frozen=True)
class HeightModel:
    tiles: tuple[_Tile, ...]
    crs: str | None
    least: float | None

    @property
    def mark(self) -> str:
        return digest(
            [(stamp_of(files_of(t.path)), t.transform, t.scale, t.offset) for t in self.tiles], self.least
        )

    def of(self, rings: Rings, centres: np.ndarray) -> np.ndarray:
        """Each crown's highest pixel, in metres; NaN where the model has none."""
        heights, owner = np.full(len(rings), np.nan), np.repeat(np.arange(len(rings)), rings.counts)
        cores = centres[owner] + _CORE * (rings.points - centres[owner])
        around = shapely.box(*cores.min(axis=0), *cores.max(axis=0))
        for tile in (tile for tile in self.tiles if tile.outline.intersects(around)):
            points, middles = (
                np.column_stack(~tile.transform @ tuple(move_points(p, self.crs, tile.crs).T))
                for p in (cores, centres)
            )
            with reading(tile.path), open_dataset(tile.path) as source:
                for rows, some, window in _windows(Rings(points, rings.starts), middles, tile.size):
                    corner = np.array([window.col_off, window.row_off])
                    tops = _tops(
                        tile.metres(source, window), some.points - corner, some.starts, middles[rows] - corner
                    )
                    heights[rows] = np.fmax(heights[rows], tops)
        return np.maximum(heights, 0)


def _windows(
    rings: Rings, middles: np.ndarray, size: tuple[int, int]
) -> Iterator[tuple[np.ndarray, Rings, Window]]:
    """The crowns in groups that need few pixels each."""
    cells = np.unique(middles // _CELL, axis=0, return_inverse=True)[1].ravel()
    for rows in (np.flatnonzero(cells == cell) for cell in range(cells.max() + 1)):
        some = rings.take(rows)
        low, high = (
            np.floor(some.points.min(axis=0)).clip(0, size),
            np.ceil(some.points.max(axis=0)).clip(0, size),
        )
        if (high > low).all():
            yield rows, some, Window(*low.astype(int), *(high - low).astype(int))


@kernel
def _tops(heights: np.ndarray, points: np.ndarray, starts: np.ndarray, middles: np.ndarray) -> np.ndarray:
    """The highest of the pixels whose centres are in each ring, and of the one under its middle."""
    tops = np.full(len(middles), np.nan)
    for n in range(len(tops)):
        ring = points[starts[n] : starts[n + 1]]
        for y in range(max(int(ring[:, 1].min()), 0), min(int(ring[:, 1].max()) + 1, heights.shape[0])):
            left, right = np.inf, -np.inf
            for i in range(len(ring) - 1):
                if (ring[i, 1] > y + 0.5) != (ring[i + 1, 1] > y + 0.5):
                    x = ring[i, 0] + (y + 0.5 - ring[i, 1]) * (ring[i + 1, 0] - ring[i, 0]) / (
                        ring[i + 1, 1] - ring[i, 1]
                    )
                    left, right = min(left, x), max(right, x)
            if y == np.floor(middles[n, 1]):
                left, right = (
                    min(left, np.floor(middles[n, 0]) + 0.5),
                    max(right, np.floor(middles[n, 0]) + 0.5),
                )
            if left <= right:
                for column in range(
                    max(int(np.ceil(left - 0.5)), 0), min(int(np.floor(right - 0.5)) + 1, heights.shape[1])
                ):
                    if heights[y, column] <= _TALLEST and not heights[y, column] <= tops[n]:
                        tops[n] = heights[y, column]
    return tops


def _tile(path: str, layer_crs: str | None, unit: str | None) -> _Tile:
    with reading(path), open_dataset(path) as source:
        if sum(tag.name != "alpha" for tag in source.colorinterp) != 1:
            raise TreecrownError(
                f"{path}: has {source.count} bands, so it is no height model. "
                "Give --height a raster of one band."
            )
        crs, transform = place_of(path, source, layer_crs)
        if (crs is None) != (layer_crs is None):
            raise TreecrownError(
                f"{path}: either it or the imagery has no georeferencing. Georeference both, or neither."
            )
        factor, size = UNITS[unit or _unit_of(path, source)], (source.width, source.height)
        border = shapely.segmentize(shapely.box(0, 0, *size), max(size) / 8)
        outline = move_shapes(
            shapely.transform(border, lambda p: np.column_stack(transform @ tuple(p.T))), crs, layer_crs
        )
        return _Tile(
            path, crs, transform, size, outline, source.scales[0] * factor, source.offsets[0] * factor
        )


def _unit_of(path: str, source: rasterio.DatasetReader) -> str:
    tags = {key.lower(): value for key, value in (source.tags() | source.tags(1)).items()}
    vertical = re.search(r'VERT_CS.*?UNIT\["([^"]+)', source.crs.to_wkt()) if source.crs else None
    text = source.units[0] or tags.get("units") or tags.get("unit") or (vertical and vertical[1])
    if not text:
        if source.crs and source.crs.is_projected and source.crs.units_factor[1] != 1:
            log.warning(
                "%s: its map is not in metres, but its heights are taken to be. If not, give --height-unit.",
                path,
            )
        return "m"
    if unit := next(
        (unit for unit, spelling in _SPELLINGS.items() if re.search(spelling, text.strip(), re.I)), None
    ):
        return unit
    raise TreecrownError(
        f"{path}: its unit, '{text}', is no known length. Give --height-unit, one of {', '.join(UNITS)}."
    )


def _check(path: PathLike, tiles: Sequence[_Tile], told: bool) -> None:
    """In a canopy height model the ground is at 0, and most blocks show some."""
    floors, tops = [], []
    for tile in tiles:
        corners = Ground(tile.crs, (np.nan,) * 4).positions(
            np.array([tile.transform @ (0, 0), tile.transform @ (1, 0)])
        )
        side = (
            np.clip(_BLOCK / np.linalg.norm(corners[1] - corners[0]), 8, tile.size).astype(int).clip(1, 1024)
        )
        with reading(tile.path), open_dataset(tile.path) as source:
            for place in np.unique(
                (np.array(list(np.ndindex(8, 8))) / 7 * (tile.size - side)).astype(int), axis=0
            ):
                heights = tile.metres(source, Window(*place, *side))
                if np.isfinite(heights).any():
                    floors.append(np.nanpercentile(heights, 0.5))
                    tops.append(np.nanpercentile(heights, 99))
    if not floors:
        return
    low, usual, top = np.percentile(floors, 10), np.median(floors), np.percentile(tops, 90)
    if low > (_TALLEST / 2 if told else _GROUND) or usual < -_GROUND or (usual > 2 * _GROUND and not told):
        raise TreecrownError(
            f"{path}: seems to be a surface model: its ground is near {usual:.0f} m, not 0. "
            "Subtract the terrain model from it. "
            "If it is a height model of a closed canopy, or in another unit, say so with --height-unit."
        )
    if top > _TALLEST:
        raise TreecrownError(
            f"{path}: its heights reach {top:.0f} m. "
            "If they are in another unit, give --height-unit, such as cm."
        )
