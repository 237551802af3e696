"""The height of each crown: its highest pixel that is no spike, in a model that is first put in its
place.
"""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely

from treecrown.alignment import Offset, offset_of
from treecrown.contour.filters import blur, peaks, sample
from treecrown.contour.outline import shape_of
from treecrown.ground import bounds_of, move_points, radii_of, unit_of
from treecrown.imagery.heights.sources import TALLEST, HeightModel
from treecrown.imagery.heights.tiles import Tile
from treecrown.rings import Rings
from treecrown.util.compiled import kernel

log = logging.getLogger(__name__)
_CELL = 1024  # the side of the squares of a model that are read at once, in its pixels
_CORE = 0.8
"""Of a crown's radius; its rim is left out, since a taller neighbour's pixels reach into it."""
_RING = 0.5  # metres: a pixel is compared with a ring of this radius, or of one pixel
_SPIKE = 4.0  # metres: a pixel that stands this far above that ring's median is a spike or a wire
_STEEPEST = 6.0  # further metres that it may stand above, for each metre of the ring's radius
_WIDEST_RING = 0.6
"""Of a crown's radius; a wider ring falls off the crown, so spikes cannot be told."""
_SMOOTHING = 0.4  # of a crown's radius, before tree tops are sought
_LOWEST_TOP = 1.0  # metres
_AROUND = 20.0  # metres around the crowns in which tops are sought
_MANY_SPIKES = 0.01  # the share of the crowns from which spikes are worth a warning
_MANY = 0.1  # the share of the crowns from which it warns that they are dropped, blank or absurd
_SLENDERNESS = (0.2, 11.0)  # the least and greatest credible height, in crown diameters
_MOSTLY = 0.5  # the share of the crowns that shows a wrong unit


class Measuring:
    """Measures a run's crowns, and judges the result."""

    def __init__(self, model: HeightModel) -> None:
        self.model = model
        self._shift = np.zeros(2)
        self._offsets: list[Offset] = []
        self._crowns = self._spiked = self._squat = self._slender = self.too_low = 0
        self._blank: Counter[str] = Counter()  # by the file that has no value there

    def align(self, crowns: Sequence[Rings], scale: tuple[float, float]) -> None:
        """Find how far the model's tops lie from some ``crowns`` of the mosaic that comes next."""
        self._shift = np.zeros(2)
        if not crowns:
            return
        areas, centres, _ = shape_of(Rings.join(crowns))
        radius = float(radii_of(np.median(areas), scale))
        groups = _groups(centres, _CELL * radius / 10 / min(scale))
        centres = centres[max(groups, key=len)]
        tops = [self._tops_near(tile, centres, radius) for tile in self._tiles_near(centres)]
        if offset := offset_of(
            centres * scale, np.concatenate([np.empty((0, 2)), *tops]) * scale, radius
        ):
            self._shift = -np.array(offset) / scale
            self._offsets.append(Offset(-offset.x, -offset.y))

    def of(self, rings: Rings, scale: tuple[float, float]) -> np.ndarray:
        """Return each crown's height in metres; NaN where the model has none."""
        areas, centres, _ = shape_of(rings)
        radii = radii_of(areas, scale)
        owner = np.repeat(np.arange(len(rings)), rings.counts)
        cores = Rings(
            centres[owner] + _CORE * (rings.points - centres[owner]) + self._shift, rings.starts
        )
        found = np.full((len(rings), 2), np.nan)
        at_fault = np.full(len(rings), self.model.path, object)
        for tile in self._tiles_near(cores.points):
            own = self._tops_in(tile, cores, centres + self._shift, radii)
            found = np.fmax(found, own)
            if tile.terrain and np.isnan(own).any():
                surface = self._highest_at(replace(tile, terrain=()), centres)
                at_fault[np.isfinite(surface)] = f"{tile.terrain[0].name}, the terrain"
        heights, with_spikes = np.maximum(found, 0).round(2).T
        self._crowns += len(rings)
        self._blank.update(at_fault[np.isnan(heights)].tolist())
        self._spiked += int(np.sum(with_spikes > heights + _SPIKE))
        self.too_low += int(np.sum(heights < (self.model.least or 0)))
        if self.model.crs:
            self._squat += int(np.sum(heights < _SLENDERNESS[0] * 2 * radii))
            self._slender += int(np.sum(heights > _SLENDERNESS[1] * 2 * radii))
        return heights

    def _tops_in(
        self, tile: Tile, cores: Rings, centres: np.ndarray, radii: np.ndarray
    ) -> np.ndarray:
        """Return each core's highest pixel in one tile: without spikes, and with them."""
        found = np.full((len(cores), 2), np.nan)
        ring = max(round(_RING / tile.pixel), 1)
        metres = ring * tile.pixel
        jumps = np.where(metres > _WIDEST_RING * radii, np.inf, _SPIKE + _STEEPEST * metres)
        points, middles = (tile.to_pixels(p, self.model.crs) for p in (cores.points, centres))
        for rows in _groups(middles, _CELL):
            some = Rings(points, cores.starts).take(rows)
            if window := tile.window_around(some.points, ring):
                corner = np.array([window.col_off, window.row_off])
                places = some.points - corner, some.starts, middles[rows] - corner
                found[rows] = _tops(tile.metres(window), *places, ring, jumps[rows])
        return found

    def is_too_low(self, places: np.ndarray) -> np.ndarray:
        """Return which rows of (x, y) have a height, but none of --min-height within a pixel."""
        highest = np.full(len(places), -np.inf)
        for tile in self._tiles_near(places + self._shift) if len(places) else ():
            highest = np.maximum(highest, self._highest_at(tile, places))
        return np.isfinite(highest) & (highest < (self.model.least or 0))

    def _highest_at(self, tile: Tile, places: np.ndarray) -> np.ndarray:
        """Return a tile's highest value within a pixel of each place; −∞ where it has none."""
        from scipy.ndimage import maximum_filter

        at = tile.to_pixels(places + self._shift, self.model.crs)
        highest = np.full(len(places), -np.inf)
        rows = np.flatnonzero(((at >= 0) & (at < tile.size)).all(axis=1))
        if len(rows) and (window := tile.window_around(at[rows], 2)):
            heights = maximum_filter(np.fmax(tile.metres(window), -np.inf), 3)
            highest[rows] = sample(heights, at[rows] - (window.col_off + 0.5, window.row_off + 0.5))
        return highest

    def doubts(self) -> Iterator[str]:
        """Yield what is doubtful, each with the file that is at fault."""
        said = [
            *self.model.doubts,
            *(f"{self.model.path}: {text}" for text in self._of_the_result()),
        ]
        if self._blank.total() > _MANY * self._crowns:
            file = self._blank.most_common(1)[0][0]
            count = self._blank.total()
            outcome = "They count, and their height is blank."
            said.append(f"{file}: {count} crowns lie where it has no value. {outcome}")
        elif self._blank:
            log.info("%d crowns lie where the height model has no value.", self._blank.total())
        return (f"the height model {text}" for text in said)

    def _of_the_result(self) -> Iterator[str]:
        if self._offsets:
            offset = max(self._offsets, key=lambda offset: np.hypot(*offset))
            words = offset.describe(unit_of(self.model.crs))
            yield (
                f"it is offset from the imagery by {words}, and was shifted back. Check the CRS "
                "of both."
            )
        if self._spiked > _MANY_SPIKES * self._crowns:
            yield (
                f"spikes or wires stand above {self._spiked} crowns, and were left out of their "
                "heights."
            )
        if self.too_low > _MANY * self._crowns:
            yield (
                f"{self.too_low} of {self._crowns} crowns are lower than --min-height in it, and "
                "are left out of the count and the canopy. If they are trees, check its unit and "
                "its date."
            )
        for count, share, how in ((self._squat, _MOSTLY, "low"), (self._slender, _MANY, "tall")):
            if count > share * (self._crowns - self._blank.total()):
                yield (
                    f"{count} of {self._crowns} trees are implausibly {how} for the size of their "
                    "crowns. Check that it holds the trees' heights above the ground, and its "
                    "unit (--height-unit)."
                )

    def _tiles_near(self, points: np.ndarray) -> list[Tile]:
        around = shapely.envelope(shapely.multipoints(bounds_of(points).reshape(2, 2)))
        return [tile for tile in self.model.tiles if tile.outline.intersects(around)]

    def _tops_near(self, tile: Tile, centres: np.ndarray, radius: float) -> np.ndarray:
        window = tile.window_around(
            tile.to_pixels(centres, self.model.crs), round(_AROUND / tile.pixel)
        )
        if window is None:
            return np.empty((0, 2))
        heights = np.nan_to_num(tile.metres(window)).clip(0, TALLEST)
        x, y, _ = (
            peaks(blur(heights, _SMOOTHING * radius / tile.pixel), _LOWEST_TOP).astype(float).T
        )
        places = tile.transform @ (x + window.col_off + 0.5, y + window.row_off + 0.5)
        return move_points(np.column_stack(places), tile.crs, self.model.crs)


def _groups(points: np.ndarray, side: float) -> list[np.ndarray]:
    """Return the rows in each square of ``side``."""
    cells = np.unique((points - points.min(axis=0)) // side, axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(cells == cell) for cell in range(cells.max() + 1)]


@kernel
def _tops(
    heights: np.ndarray,
    points: np.ndarray,
    starts: np.ndarray,
    middles: np.ndarray,
    ring: int,
    jumps: np.ndarray,
) -> np.ndarray:
    """Return the highest pixel in each ring, without spikes and with them.

    A tiny ring takes the pixel under its middle.
    """
    tops = np.full((len(middles), 2), np.nan)
    for n in range(len(tops)):
        outline = points[starts[n] : starts[n + 1]]
        for y in range(
            max(int(outline[:, 1].min()), 0), min(int(outline[:, 1].max()) + 1, heights.shape[0])
        ):
            left, right = _span(outline, y + 0.5)
            if y == np.floor(middles[n, 1]):
                middle = np.floor(middles[n, 0]) + 0.5
                left = min(left, middle)
                right = max(right, middle)
            if left > right:
                continue
            first = int(np.ceil(left - 0.5))
            last = int(np.floor(right - 0.5))
            for x in range(max(first, 0), min(last + 1, heights.shape[1])):
                value = heights[y, x]
                if value <= TALLEST and not value <= tops[n, 0]:
                    around = _ring_median(heights, x, y, ring)
                    if value > around + jumps[n]:
                        own = around
                    else:
                        own = value
                    tops[n, 0] = tops[n, 0] if own <= tops[n, 0] else own
                    if value <= tops[n, 1]:
                        tops[n, 1] = tops[n, 1]
                    else:
                        tops[n, 1] = value
    return tops


@kernel
def _span(outline: np.ndarray, y: float) -> tuple[float, float]:
    """Return where the line at ``y`` first and last crosses the outline."""
    left = np.inf
    right = -np.inf
    for i in range(len(outline) - 1):
        x0 = outline[i, 0]
        y0 = outline[i, 1]
        x1 = outline[i + 1, 0]
        y1 = outline[i + 1, 1]
        if (y0 > y) != (y1 > y):
            x = x0 + (y - y0) * (x1 - x0) / (y1 - y0)
            left = min(left, x)
            right = max(right, x)
    return left, right


@kernel
def _ring_median(heights: np.ndarray, x: int, y: int, ring: int) -> float:
    """Return the upper median of the eight pixels ``ring`` away; NaN if none has a value."""
    values = np.empty(8)
    count = 0
    for j in (y - ring, y, y + ring):
        for i in (x - ring, x, x + ring):
            inside = 0 <= j < heights.shape[0] and 0 <= i < heights.shape[1] and (i, j) != (x, y)
            if inside and not np.isnan(heights[j, i]):
                at = count
                while at and values[at - 1] > heights[j, i]:
                    values[at] = values[at - 1]
                    at = at - 1
                values[at] = heights[j, i]
                count = count + 1
    if count:
        return values[count // 2]
    return np.nan
