"""Groves of pruned trees, pasted together from real crowns and written as a labelled set.

Of the real imagery that may be trained on, only the palms stand in even rows. The head has learnt
those, so they no longer show what a closer look does to an even stand that it does not know: it
takes boughs for trees. The head is never trained on these groves, so they do.
"""

from pathlib import Path

import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import shapes

from training import collage, real
from training.camera import exposed
from training.noise import log_uniform
from training.scene import Scene
from treecrown.ground import parse_crs
from treecrown.layers.writers import write_raster, write_shapes

_TILES = 24
_CRS = "EPSG:25832"


def write(data: Path, work: Path) -> Path:
    """Write tiles and a labels.shp, and return their folder."""
    folder = work / "pruned"
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(7)
    crs = parse_crs(_CRS)
    crowns: list[shapely.Geometry] = []
    donors = collage.donors(list(real.scenes(data, work, "neon_more").values()))
    for number in range(_TILES):
        scene = collage.pruned_grove(rng, donors[rng.integers(len(donors))])
        pixel = log_uniform(rng, 2, 4) / float(np.median(scene.radii))
        corner = 500_000.0 + 1000 * number, 6_000_000.0
        image = exposed(rng, scene.image, False, 0)[..., :3]
        levels = (230 * image / np.percentile(image, 99)).clip(1, 254).astype(np.uint8)
        write_raster(folder / f"{number}.tif", np.moveaxis(levels, 2, 0), crs, corner, pixel)
        crowns += _outlines(scene, Affine(pixel, 0, corner[0], 0, -pixel, corner[1]))
    write_shapes(folder / "labels.shp", crs, [], crowns, [[] for _ in crowns])
    return folder


def _outlines(scene: Scene, place: Affine) -> list[shapely.Geometry]:
    """Return the largest piece of each crown, unless the tile's edge leaves only a sliver of it."""
    largest: dict[int, shapely.Geometry] = {}
    for piece, number in shapes(scene.owner.astype(np.int32), scene.owner > 0, transform=place):
        outline = shapely.Polygon(piece["coordinates"][0])
        largest[int(number)] = max(outline, largest.get(int(number), outline), key=shapely.area)
    whole = np.pi * (scene.radii * place.a) ** 2
    return [
        outline for number, outline in largest.items() if outline.area > 0.3 * whole[number - 1]
    ]
