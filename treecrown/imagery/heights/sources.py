"""From the options about heights to the tiles of one canopy height model, and whether it can be
trusted.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import shapely
from rasterio.windows import Window

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.imagery.finding import find_rasters
from treecrown.imagery.heights import lidar
from treecrown.imagery.heights.tiles import Tile, is_model, open_tile
from treecrown.imagery.heights.units import UNITS
from treecrown.imagery.mosaic import outlines_of
from treecrown.imagery.raster import Raster
from treecrown.imagery.sidecars import files_of, stamp_of
from treecrown.util.files import PathLike, digest, is_url

TALLEST = 130.0
"""No tree is taller, in metres."""
_RARE_HEIGHT = 70.0  # metres; few forests are taller
_LEVEL = 0.75  # metres: the ground of a height model lies within this of 0
_GROUND = 4.0  # metres: a model whose ground lies further from 0 is refused
_BLOCK = 64.0  # metres: the side of the blocks in which the ground is sought
_WITH_GROUND = 0.75  # the share of the blocks that show some ground, unless the canopy is closed
_OPEN_VOID = 0.1  # where most blocks have this share of nodata, that is the open ground
_ROLES = {
    "height": r"chm|ndsm|ndom|mnh|vhm",
    "surface": r"dsm|b?dom|mns|surface",
    "terrain": r"dtm|dgm|mnt|terrain|ground|bare",
}
"""The words that files are usually called by."""


@dataclass(frozen=True)
class HeightModel:
    path: str
    tiles: tuple[Tile, ...]
    crs: str | None
    least: float | None
    doubts: tuple[str, ...]
    """Each begins with the name of the file that is at fault."""

    @property
    def mark(self) -> str:
        tiles = [tile for surface in self.tiles for tile in (surface, *surface.terrain)]
        marks = [(stamp_of(files_of(t.path)), t.transform, t.scale, t.offset) for t in tiles]
        return digest(marks, self.least, self.doubts)


@dataclass(frozen=True)
class Heights:
    """The options about heights."""

    path: PathLike | None
    least: float | None
    unit: str | None
    terrain: PathLike | None = None

    def __post_init__(self) -> None:
        if not self.path and (self.least is not None or self.unit or self.terrain):
            raise TreecrownError(
                "--min-height, --height-unit and --terrain need a height or surface model. "
                "Give it with --height."
            )
        if self.least is not None and not 0 <= self.least <= TALLEST:
            raise TreecrownError(
                f"--min-height is {self.least:g}. Give metres from 0 to {TALLEST:g}."
            )
        if self.unit not in (None, *UNITS):
            raise TreecrownError(f"--height-unit is '{self.unit}'. Choose from {', '.join(UNITS)}.")
        if any(is_url(path) for path in (self.path, self.terrain) if path):
            raise TreecrownError(
                "--height and --terrain take files, not a URL. Download them first."
            )

    def without(self, paths: list[str]) -> list[str]:
        """Return the imagery among ``paths``. The height models may lie in the same folder."""
        models = {os.path.abspath(path) for path in (self.path, self.terrain) if path}
        return [path for path in paths if path not in models] or paths

    def open(self, imagery: Sequence[Raster], crs: str | None, scratch: Path) -> HeightModel | None:
        """Open the height model, if one was given.

        ``scratch`` keeps the models that are made of point clouds.
        """
        if not self.path:
            return None
        imaged = shapely.union_all(outlines_of(imagery, crs))
        usual = Counter(raster.crs for raster in imagery).most_common(1)[0][0]
        read = partial(self._tiles, imaged=imaged, crs=crs, usual=usual, scratch=scratch)
        try:
            tiles = read(self.path)
            if self.terrain:
                tiles = _over(tiles, read(self.terrain), self.terrain)
            else:
                tiles = _sorted_out(tiles, self.path)
            of_all = _doubts(self.path, tiles[:: -(-len(tiles) // 8)], told=bool(self.unit))
            doubts = (
                *_doubts_of_files(tiles),
                *(f"{Path(self.path).name}: {text}" for text in of_all),
            )
        except UnreadableRasterError as error:
            raise TreecrownError(str(error)) from error
        return HeightModel(Path(self.path).name, tuple(tiles), crs, self.least, doubts)

    def _tiles(
        self,
        path: PathLike,
        imaged: shapely.Geometry,
        crs: str | None,
        usual: str | None,
        scratch: Path,
    ) -> list[Tile]:
        """Open a model's tiles. One that declares no CRS is in ``usual``, the imagery's."""
        given = Path(path)
        unit = UNITS.get(self.unit or "")
        files = []
        if given.is_dir():
            files = sorted(given.iterdir())
        elif given.is_file():
            files = [given]
        clouds = [str(file) for file in files if file.suffix.lower() in lidar.ENDINGS]
        if clouds:
            models = (
                lidar.height_model(cloud, imaged, crs, usual, unit, scratch) for cloud in clouds
            )
            tiles = [model for model in models if model]
        else:
            rasters = find_rasters([path])
            tiles = [
                open_tile(model, crs, unit, usual)
                for model in list(filter(is_model, rasters)) or rasters
            ]
        if not (tiles := [tile for tile in tiles if tile.outline.intersects(imaged)]):
            raise TreecrownError(
                f"{path}: lies nowhere on the imagery. Check that it is of this ground, and its "
                "CRS."
            )
        return tiles


def _role(path: str) -> str | None:
    words = re.sub(r"[\W\d_]+", " ", Path(path).stem).lower()
    return next(
        (role for role, spelling in _ROLES.items() if re.search(rf"\b({spelling})\b", words)), None
    )


def _sorted_out(tiles: list[Tile], path: PathLike) -> list[Tile]:
    """Return the tiles of a folder as heights above the ground.

    A folder holds a height model, or a surface and a terrain model. Names tell which, or else
    heights.
    """
    if len(tiles) == 1 or tiles[0].above_ground:
        return tiles
    roles = [_role(tile.path) for tile in tiles]
    if "height" in roles:
        return [tile for tile, role in zip(tiles, roles, strict=True) if role in ("height", None)]
    index = shapely.STRtree([tile.outline for tile in tiles])
    for n, k in index.query(index.geometries).T:
        shared = (tiles[n].outline & tiles[k].outline).area
        if (
            n != k
            and roles[n] is None
            and roles[k] != "terrain"
            and shared > 0.5 * tiles[k].outline.area
        ):
            roles[n] = None
            if _lies_below(tiles[n], tiles[k]):
                roles[n] = "terrain"
    terrain = [tile for tile, role in zip(tiles, roles, strict=True) if role == "terrain"]
    surface = [tile for tile, role in zip(tiles, roles, strict=True) if role != "terrain"]
    if terrain and surface:
        return _over(surface, terrain, path)
    return tiles


def _lies_below(lower: Tile, upper: Tile) -> bool:
    blocks = _blocks(replace(upper, terrain=(lower,)))
    apart = np.concatenate([[], *(block[np.isfinite(block)] for block in blocks)])
    return bool(len(apart) and np.percentile(apart, 5) > -_GROUND / 2 and apart.mean() > _LEVEL / 2)


def _over(surfaces: list[Tile], terrain: list[Tile], path: PathLike) -> list[Tile]:
    if surfaces[0].above_ground:
        raise TreecrownError(
            f"{path}: is not needed, since a classified point cloud has its ground. Leave "
            "--terrain out."
        )
    index = shapely.STRtree([tile.outline for tile in terrain])
    under = ((tile, sorted(index.query(tile.outline, "intersects"))) for tile in surfaces)
    tiles = [replace(tile, terrain=tuple(terrain[n] for n in near)) for tile, near in under if near]
    if not tiles:
        raise TreecrownError(
            f"{path}: the terrain model lies nowhere under the surface model. Check the CRS of "
            "both."
        )
    return tiles


def _blocks(tile: Tile) -> Iterator[np.ndarray]:
    side = np.clip(_BLOCK / tile.pixel, 8, tile.size).astype(int).clip(1, 1024)
    for place in np.unique(
        (np.array(list(np.ndindex(6, 6))) / 5 * (tile.size - side)).astype(int), axis=0
    ):
        if np.isfinite(heights := tile.metres(Window(*place, *side))).any():
            yield heights


def _doubts_of_files(tiles: Sequence[Tile]) -> Iterator[str]:
    """Yield each doubt once, with the first file that it is about."""
    files: dict[str, dict[str, None]] = {}
    for tile in (tile for surface in tiles for tile in (surface, *surface.terrain)):
        for text in tile.doubts:
            files.setdefault(text, {})[tile.name] = None
    for text, (first, *others) in files.items():
        yield f"{first}{f' (and {len(others)} more)' if others else ''}: {text}"


def _doubts(path: PathLike, tiles: Sequence[Tile], told: bool) -> Iterator[str]:
    """Yield what is doubtful about a height model.

    A height model's ground is at 0, and most blocks show some. What cannot be one is refused.
    """
    blocks = [block for tile in tiles for block in _blocks(tile)]
    if not blocks:
        return
    floors, tops = np.array([np.nanpercentile(block, (0.5, 99)) for block in blocks]).T
    top = np.percentile(tops, 90)
    voids = np.array([np.isnan(block).mean() > _OPEN_VOID for block in blocks])
    if voids.mean() >= _WITH_GROUND and top <= TALLEST:
        floors = np.where(voids, np.minimum(floors, 0), floors)
    low, usual = np.percentile(floors, (10, 50))
    plain = not (tiles[0].terrain or tiles[0].above_ground)
    if told:
        too_high = low > TALLEST / 2
    else:
        too_high = low > _GROUND or usual > 2 * _GROUND
    if plain and (too_high or usual < -_GROUND):
        raise TreecrownError(
            f"{path}: seems to be a surface model: its ground is near {usual:.0f} m, not 0. Give "
            "the terrain model with --terrain. If it is a height model of a closed canopy, or in "
            "another unit, say so with --height-unit."
        )
    if top > TALLEST or usual < -_GROUND:
        remedy = "If they are in another unit, give --height-unit, such as cm"
        if tiles[0].terrain:
            remedy = "Check that surface and terrain share their zero and their unit"
        raise TreecrownError(f"{path}: its heights run from {usual:.0f} to {top:.0f} m. {remedy}.")
    if np.mean(np.abs(floors) < _LEVEL) < _WITH_GROUND and not tiles[0].above_ground:
        cause = "it is a surface model: give --terrain"
        if tiles[0].terrain:
            cause = "surface and terrain do not share their zero"
        yield (
            f"its lowest places lie from {floors.min():.1f} to {floors.max():.1f} m, not at 0. "
            f"Unless the canopy is closed there, the heights are wrong, because {cause}."
        )
    if top > _RARE_HEIGHT and not told:
        yield (
            f"its trees reach {top:.0f} m, which is rare. If its unit is not the metre, give "
            "--height-unit."
        )
