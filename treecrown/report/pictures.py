"""Small pictures of the imagery, for pages that carry them inside."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from treecrown.imagery.features import shared_bands
from treecrown.imagery.mosaic import Box, Grid, Mosaic
from treecrown.imagery.raster import Raster
from treecrown.imagery.reader import read_block

_COMPOSITES: dict[str, tuple[str, ...]] = {
    "true colour": ("red", "green", "blue"),
    "false colour": ("nir", "red", "green"),
}
_SIDES = (320, 640)  # the fewest and most pixels of a picture's side
MARKS = {"weak": ("blue", (0.0, 0.1, 1.0)), "dead": ("green", (0.0, 1.0, 0.2))}
"""The crown fields that pictures mark, each with its colour's name and value."""


@dataclass(frozen=True)
class Picture:
    grid: Grid
    box: Box
    images: dict[str, str]
    """A JPEG as a data address, for each way of showing the bands."""

    @property
    def bounds(self) -> np.ndarray:
        return shapely.bounds(self.grid.polygon(self.box))

    def pixels(self, shapes: np.ndarray) -> np.ndarray:
        """Return ``shapes`` in the picture's pixels, from its top left corner."""
        return shapely.transform(shapes, lambda points: self.grid.to_pixels(points, self.box) + 0.5)


def picture(
    imagery: Mosaic,
    middle: np.ndarray,
    side: float,
    sides: tuple[int, int] = _SIDES,
    unimaged: int = 60,
) -> Picture:
    """Return a square of ``side`` metres at the imagery's resolution, within ``sides``.

    ``unimaged`` is the grey of ground without imagery.
    """
    count = int(np.clip(side / imagery.pixel_sizes.min(), *sides)) // 2 * 2
    grid = imagery.grid(side / count)
    left, top = grid.box_around([middle, middle])[:2]
    box = Box(left, top, left, top).grown(count // 2)
    rasters = imagery.touching(grid.polygon(box))
    ways = composites(rasters or imagery.rasters)
    block = read_block(
        rasters, grid, box, sorted({name for bands in ways.values() for name in bands})
    )
    imaged = block.cover > 0.5
    images = {
        way: _jpeg([block.bands[name] for name in bands], imaged, way, unimaged)
        for way, bands in ways.items()
    }
    return Picture(grid, box, images)


def composites(rasters: Sequence[Raster]) -> dict[str, tuple[str, ...]]:
    """Return the three bands of each way in which the rasters can be shown."""
    names = shared_bands(rasters)
    ways = {way: bands for way, bands in _COMPOSITES.items() if set(bands) <= set(names)}
    return ways or {"grey": (names[0],) * 3}


def stretch_limits(image: np.ndarray, imaged: np.ndarray, way: str) -> np.ndarray:
    """Return the values to show as black and as white.

    True colour keeps its balance, and even ground is not stretched into noise.
    """
    if not imaged.any():
        return np.array([0.0, 1.0])
    low, high = np.percentile(image[imaged], (0.3, 99.7), axis=None if way == "true colour" else 0)
    return np.array([np.minimum(0.8 * low, 0.4 * high) if np.min(low) >= 0 else low, high])


def stretched(image: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Return the (rows, columns, 3) ``image`` as colours from 0 to 1."""
    return (
        0.96
        * ((image - limits[0]) / np.maximum(limits[1] - limits[0], 1e-12)).clip(0, 1.04) ** 0.85
    )


def _jpeg(bands: list[np.ndarray], imaged: np.ndarray, way: str, unimaged: int) -> str:
    from PIL import Image

    image = np.dstack(bands)
    shown = 255 * stretched(image, stretch_limits(image, imaged, way))
    data = io.BytesIO()
    Image.fromarray(np.where(imaged[..., None], shown, unimaged).astype(np.uint8)).save(
        data, "JPEG", quality=85
    )
    return f"data:image/jpeg;base64,{base64.b64encode(data.getvalue()).decode()}"


def svg_path(shape: shapely.Geometry) -> str:
    rings = shapely.get_rings(shapely.get_parts(shape))
    return "".join(
        "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in ring.coords) + "Z" for ring in rings
    )


def round_length(most: float) -> float:
    """Return the longest of 1, 2 or 5 times a power of ten, for a scale bar."""
    power = 10.0 ** math.floor(math.log10(most))
    return max(step * power for step in (1, 2, 5) if step * power <= most * (1 + 1e-9))
