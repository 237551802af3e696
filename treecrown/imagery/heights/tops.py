"""The height of each crown: its highest pixel that is no spike, in a model that is first put in its place."""

from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from treecrown.alignment import Offset, offset_of
from treecrown.contour.filters import blur, peaks
from treecrown.contour.outline import shape_of
from treecrown.ground import move_points
from treecrown.imagery.heights.sources import TALLEST, HeightModel
from treecrown.imagery.heights.tiles import Tile
from treecrown.rings import Rings
from treecrown.util.compiled import kernel

_CELL = 1024
# A crown's rim is left out, since a taller neighbour's pixels reach into it.
_CORE = 0.8
# A pixel is a spike or a wire if it stands above the median of a ring of this radius in metres by the second,
# and by the third for each metre of that radius.
_RING, _SPIKE, _STEEPEST = 0.5, 4.0, 6.0
# Tree tops are sought after smoothing by this share of a crown's radius, from so many metres up, and so far
# around.
_SMOOTHING, _LOWEST_TOP, _AROUND = 0.4, 1.0, 20.0
# Spikes are worth a warning in this share of the crowns.
_MANY_SPIKES = 0.01


class Measuring:
    """Measures a run's crowns, and keeps what was doubtful."""

    def __init__(self, model: HeightModel) -> None:
        self.model, self._shift = model, np.zeros(2)
        self._offsets: list[Offset] = []
        self._crowns = self._blank = self._spiked = 0

    def align(self, crowns: Sequence[Rings], scale: tuple[float, float]) -> None:
        """Find how far the model's tops lie from some ``crowns`` of the mosaic that comes next."""
        self._shift = np.zeros(2)
        if not crowns:
            return
        areas, centres, _ = shape_of(Rings.join(crowns))
        radius = float(np.sqrt(np.median(areas) * np.prod(scale) / np.pi))
        groups = _groups(centres, _CELL * radius / 10 / min(scale))
        centres = centres[max(groups, key=len)]
        tops = [self._tops_near(tile, centres, radius) for tile in self._tiles_near(centres)]
        if offset := offset_of(centres * scale, np.concatenate([np.empty((0, 2)), *tops]) * scale, radius):
            self._shift = -np.array(offset) / scale
            self._offsets.append(Offset(-offset.x, -offset.y))

    def of(self, rings: Rings) -> np.ndarray:
        """In metres; NaN where the model has none."""
        centres, owner = shape_of(rings)[1], np.repeat(np.arange(len(rings)), rings.counts)
        cores = centres[owner] + _CORE * (rings.points - centres[owner]) + self._shift
        found = np.full((len(rings), 2), np.nan)
        for tile in self._tiles_near(cores):
            points, middles = (tile.to_pixels(p, self.model.crs) for p in (cores, centres + self._shift))
            ring = max(round(_RING / tile.pixel), 1)
            for rows in _groups(middles, _CELL):
                some = Rings(points, rings.starts).take(rows)
                if window := tile.window_around(some.points, ring):
                    corner, jump = (
                        np.array([window.col_off, window.row_off]),
                        _SPIKE + _STEEPEST * ring * tile.pixel,
                    )
                    tops = _tops(
                        tile.metres(window),
                        some.points - corner,
                        some.starts,
                        middles[rows] - corner,
                        ring,
                        jump,
                    )
                    found[rows] = np.fmax(found[rows], tops)
        heights, with_spikes = found.T
        self._crowns, self._blank = self._crowns + len(rings), self._blank + int(np.isnan(heights).sum())
        self._spiked += int(np.sum(with_spikes > heights + _SPIKE))
        return np.maximum(heights, 0)

    def doubts(self) -> Iterator[str]:
        said = list(self.model.doubts)
        if self._offsets:
            offset = max(self._offsets, key=lambda offset: np.hypot(*offset)).describe(
                "m" if self.model.crs else "px"
            )
            said.append(
                f"it is offset from the imagery by {offset}, and was shifted back. Check the CRS of both."
            )
        if self._spiked > _MANY_SPIKES * self._crowns:
            said.append(
                f"spikes or wires stand above {self._spiked} crowns, and were left out of their heights."
            )
        if self._blank:
            said.append(
                f"{self._blank} crowns lie where it has no value. They count, and their height is blank."
            )
        return (f"the height model {self.model.path}: {text}" for text in said)

    def _tiles_near(self, points: np.ndarray) -> list[Tile]:
        around = shapely.envelope(shapely.multipoints([points.min(axis=0), points.max(axis=0)]))
        return [tile for tile in self.model.tiles if tile.outline.intersects(around)]

    def _tops_near(self, tile: Tile, centres: np.ndarray, radius: float) -> np.ndarray:
        window = tile.window_around(tile.to_pixels(centres, self.model.crs), round(_AROUND / tile.pixel))
        if window is None:
            return np.empty((0, 2))
        heights = np.nan_to_num(tile.metres(window)).clip(0, TALLEST)
        x, y, _ = peaks(blur(heights, _SMOOTHING * radius / tile.pixel), _LOWEST_TOP).astype(float).T
        places = tile.transform @ (x + window.col_off + 0.5, y + window.row_off + 0.5)
        return move_points(np.column_stack(places), tile.crs, self.model.crs)


def _groups(points: np.ndarray, side: float) -> list[np.ndarray]:
    """The rows in each square of ``side``."""
    cells = np.unique((points - points.min(axis=0)) // side, axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(cells == cell) for cell in range(cells.max() + 1)]


@kernel
def _tops(
    heights: np.ndarray, points: np.ndarray, starts: np.ndarray, middles: np.ndarray, ring: int, jump: float
) -> np.ndarray:
    """The highest pixel whose centre is in each ring, or that under its middle: without spikes, and with."""
    tops = np.full((len(middles), 2), np.nan)
    for n in range(len(tops)):
        outline = points[starts[n] : starts[n + 1]]
        for y in range(max(int(outline[:, 1].min()), 0), min(int(outline[:, 1].max()) + 1, heights.shape[0])):
            left, right = _span(outline, y + 0.5)
            if y == np.floor(middles[n, 1]):
                middle = np.floor(middles[n, 0]) + 0.5
                left, right = min(left, middle), max(right, middle)
            if left > right:
                continue
            for x in range(
                max(int(np.ceil(left - 0.5)), 0), min(int(np.floor(right - 0.5)) + 1, heights.shape[1])
            ):
                value = heights[y, x]
                if value <= TALLEST and not value <= tops[n, 0]:
                    around = _ring_median(heights, x, y, ring)
                    own = around if value > around + jump else value
                    tops[n, 0] = tops[n, 0] if own <= tops[n, 0] else own
                    tops[n, 1] = tops[n, 1] if value <= tops[n, 1] else value
    return tops


@kernel
def _span(outline: np.ndarray, y: float) -> tuple[float, float]:
    """Where the line at ``y`` first and last crosses it."""
    left, right = np.inf, -np.inf
    for i in range(len(outline) - 1):
        x0, y0, x1, y1 = outline[i, 0], outline[i, 1], outline[i + 1, 0], outline[i + 1, 1]
        if (y0 > y) != (y1 > y):
            x = x0 + (y - y0) * (x1 - x0) / (y1 - y0)
            left, right = min(left, x), max(right, x)
    return left, right


@kernel
def _ring_median(heights: np.ndarray, x: int, y: int, ring: int) -> float:
    """The upper median of the eight pixels ``ring`` away; NaN if none has a value."""
    values, count = np.empty(8), 0
    for j in (y - ring, y, y + ring):
        for i in (x - ring, x, x + ring):
            inside = 0 <= j < heights.shape[0] and 0 <= i < heights.shape[1] and (i, j) != (x, y)
            if inside and not np.isnan(heights[j, i]):
                at = count
                while at and values[at - 1] > heights[j, i]:
                    values[at], at = values[at - 1], at - 1
                values[at], count = heights[j, i], count + 1
    return values[count // 2] if count else np.nan
