"""What a crown's class is told by: DINOv2's features of a square around it, its colours, size and
height.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from treecrown.imagery.features import lacking
from treecrown.imagery.mosaic import Box, Grid, Mosaic
from treecrown.imagery.reader import read_block
from treecrown.networks.backbone import PATCH, Backbone
from treecrown.networks.planes import readable
from treecrown.networks.unet import HEAD

SIDE = 84
"""Of a crown's picture, in pixels."""
_SPAN = 2.6  # that side, in the crown's radii
_LEAST_RADIUS = 1.0  # metres: a smaller crown is shown as if it had this radius
_CHUNK = 256  # crowns whose traits are held at once
_PER_BAND = 4  # figures of colour
_OTHERS = 9  # figures of light, size and height
_AWAY = np.hypot(*(np.indices((SIDE, SIDE)) + 0.5 - SIDE / 2)) * _SPAN / SIDE
"""From the middle, in radii."""
_CORE = _AWAY < 0.75
_PATCH_WEIGHTS = np.exp(-0.5 * (_AWAY[PATCH // 2 :: PATCH, PATCH // 2 :: PATCH] / 0.6) ** 2)


class Subjects(NamedTuple):
    """The crowns to look at."""

    centres: np.ndarray
    radii: np.ndarray
    """In metres."""
    heights: np.ndarray
    """In metres; NaN where unknown."""


class Seen(NamedTuple):
    """Some crowns, by their rows, and the traits of each."""

    rows: np.ndarray
    traits: np.ndarray


@dataclass(frozen=True)
class Looking:
    imagery: Mosaic
    bands: tuple[str, ...]
    backbone: Backbone | None
    """None if only colours, size and height are read."""

    @property
    def plain_count(self) -> int:
        """How many traits come before DINOv2's."""
        return _PER_BAND * len(self.bands) + _OTHERS

    @property
    def count(self) -> int:
        return self.plain_count + (HEAD.features if self.backbone else 0)

    def chunks(
        self, crowns: Subjects, rows: np.ndarray, threads: Executor, tick: Callable[[int], object]
    ) -> Iterator[Seen]:
        """Yield some of ``rows`` at a time, with their traits.

        Those of a crown off the imagery are NaN.
        """
        for start in range(0, len(rows), _CHUNK):
            some = rows[start : start + _CHUNK]
            traits = threads.map(self.traits_of, *(column[some] for column in crowns))
            yield Seen(some, np.array(list(traits)))
            tick(len(some))

    def traits_of(self, centre: np.ndarray, radius: float, height: float) -> np.ndarray:
        grid = self.imagery.grid(
            _SPAN * max(radius, _LEAST_RADIUS if self.imagery.crs else 0) / SIDE
        )
        left, top = np.rint(centre / (grid.dx, grid.dy) - SIDE / 2).astype(int).tolist()
        bands, imaged = self._read(grid, Box(left, top, left + SIDE, top + SIDE))
        core = _CORE & imaged
        if core.sum() < _CORE.sum() / 4:
            return np.full(self.count, np.nan, np.float32)
        traits = [*_colours(bands, core, imaged), np.log(radius), np.log(max(height, 1))]
        if self.backbone is None:
            return np.array(traits, np.float32)
        features = self.backbone(_picture(bands, imaged))
        return np.concatenate(
            [traits, np.tensordot(features, _PATCH_WEIGHTS) / _PATCH_WEIGHTS.sum()], dtype="f4"
        )

    def _read(self, grid: Grid, box: Box) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the bands as shares of their raster's usual bright green, so that any pixel type
        will do.
        """
        rasters = [
            r for r in self.imagery.touching(grid.polygon(box)) if not lacking(r, self.bands)
        ]
        block = read_block(rasters, grid, box, self.bands)
        level = 1.0
        if rasters:
            if "green" in self.bands:
                reference = "green"
            else:
                reference = self.bands[0]
            level = rasters[0].levels[rasters[0].band_index(reference) or 0] * rasters[0].gain
        level = level if level > 0 else 1.0
        return {
            name: band.clip(0) / np.float32(level) for name, band in block.bands.items()
        }, block.cover >= 0.5


def _colours(bands: dict[str, np.ndarray], core: np.ndarray, imaged: np.ndarray) -> list[float]:
    """Return ``_PER_BAND`` figures for each band, and some of the light.

    The sunlit half tells the most.
    """
    logs = np.log(np.stack(list(bands.values())) + 0.03)
    light = logs.mean(axis=0)
    sunlit = core & (light >= np.median(light[core]))
    figures = []
    for colour in logs - light:
        own = colour[sunlit].mean()
        figures += [own, colour[sunlit].std(), colour[core].mean(), own - colour[imaged].mean()]
    slopes = np.hypot(*np.gradient(light))
    levels = np.percentile(light[core], (10, 50, 90))
    texture = [light[sunlit].std(), slopes[core].mean(), slopes[sunlit].mean()]
    return [*figures, *levels, light[core].mean() - light[imaged].mean(), *texture]


def _picture(bands: dict[str, np.ndarray], imaged: np.ndarray) -> np.ndarray:
    """Return red, green and blue from 0 to 1.

    Unlike the teacher's picture, it keeps the crown's own colour.
    """
    bands = readable(bands)
    if "blue" in bands and "red" in bands:
        names = ["red", "green", "blue"]
    else:
        names = [name if name in bands else "green" for name in ("nir", "red", "green")]
    picture = np.stack([bands[name] for name in names])
    picture[:, ~imaged] = picture[:, imaged].mean(axis=1, keepdims=True)
    return np.tanh(0.9 * picture).astype(np.float32)
