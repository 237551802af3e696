"""A picture of a run: outlines over the image, a scale bar, and one place at full resolution."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from treecrown.contour.outline import shape_of
from treecrown.ground import unit_of
from treecrown.imagery.mosaic import Box, Grid, Mosaic
from treecrown.imagery.reader import read_block
from treecrown.report.pictures import MARKS, composites, round_length, stretch_limits, stretched
from treecrown.rings import Rings

_OVERVIEW_SIDE = 1200  # pixels
_INSET_INCHES = 4.6  # the side of the place at full resolution
_DPI = 100  # pixels in an inch
# Up to this many crowns are drawn as lines; more are finer than the overview's pixels, and only
# tint them.
_MOST_LINES = 8000
_OUTLINE = (1.0, 0.95, 0.2)


class Preview:
    """Takes crowns a window at a time, and keeps only what the picture can show."""

    def __init__(self, mosaics: Sequence[Mosaic]) -> None:
        rasters = tuple(raster for mosaic in mosaics for raster in mosaic.rasters)
        self._all = Mosaic(
            rasters, np.concatenate([mosaic.outlines for mosaic in mosaics]), mosaics[0].crs
        )
        self._native = float(self._all.pixel_sizes.min())
        self._way, self._names = list(composites(rasters).items())[-1]  # infrared, if there is any
        sides = np.diff(self._all.bounds.reshape(2, 2), axis=0) * self._all.scale
        self._pixel = float(sides.max() / _OVERVIEW_SIDE)
        self._grid = self._all.grid(self._pixel)
        self._box = self._grid.box_around(self._all.bounds)
        self._marked = np.zeros(self._box.shape, bool)
        self._lines: list[Rings] = []
        self._marks: dict[str, list[np.ndarray]] = {}
        self._count = self._busiest = 0
        self._inset: tuple[Box, list[Rings]] | None = None

    def add(self, rings: Rings, marked: Mapping[str, np.ndarray]) -> None:
        """Take one window's crowns. ``marked`` says which of them have each of ``MARKS``."""
        for name, which in marked.items():
            self._marks.setdefault(name, []).append(shape_of(rings)[1][which])
        self._count += len(rings)
        if self._count <= _MOST_LINES:
            self._lines = [*self._lines, rings]
        else:
            self._lines = []
        x, y = np.rint(self._grid.to_pixels(rings.points, self._box)).astype(int).T
        self._marked[y.clip(0, self._box.shape[0] - 1), x.clip(0, self._box.shape[1] - 1)] = True
        fine = self._all.grid(self._native)
        bounds = rings.bounds()
        if self._count <= _MOST_LINES and self._inset:
            self._inset[1].append(rings)
        if len(rings) > self._busiest:
            self._busiest = len(rings)
            middle = bounds[np.argmin(np.abs(bounds - np.median(bounds, axis=0)).sum(axis=1))]
            crown = np.median(bounds[:, 2] - bounds[:, 0]) / fine.dx
            box = fine.box_around(middle).grown(int(np.clip(6 * crown, 40, 220)))
            self._inset = box.clipped(fine.box_around(self._all.bounds)), [*self._lines] or [rings]
        elif self._inset and self._count > _MOST_LINES:
            near = shapely.intersects(shapely.box(*bounds.T), fine.polygon(self._inset[0]))
            self._inset[1].extend([rings.take(near)] if near.any() else [])

    def save(self, path: Path) -> None:
        height, width = np.maximum(self._box.shape, (500, 300)) / _DPI
        size = width + _INSET_INCHES + 0.6, height + 0.7
        figure = Figure(size, _DPI)

        def axes(left: float, wide: float, high: float) -> Any:
            bottom = 1 - (0.5 + high) / size[1]
            return figure.add_axes((left / size[0], bottom, wide / size[0], high / size[1]))

        image, cover = self._read(self._grid, self._box)
        limits = stretch_limits(image, cover > 0.5, self._way)
        picture = np.dstack([stretched(image, limits), cover > 0])
        if not self._lines:
            picture[self._marked, :3] += 0.4 * (_OUTLINE - picture[self._marked, :3])
        overview = axes(0.2, width, height)
        self._draw(overview, picture, self._lines, self._grid, self._box, self._pixel)
        title = f"{self._count:,} crowns over {', '.join(dict.fromkeys(self._names))}"
        for name, places in self._marks.items():
            title += f"; {sum(map(len, places)):,} {name}, ringed in {MARKS[name][0]}"
        overview.set_title(title, loc="left")
        fine = self._all.grid(self._native)
        spot = shapely.point_on_surface(self._all.outlines[0])
        box, crowns = self._inset or (fine.box_around(spot.bounds).grown(100), [])
        inset = axes(width + 0.4, _INSET_INCHES, _INSET_INCHES)
        image, cover = self._read(fine, box)
        self._draw(
            inset, np.dstack([stretched(image, limits), cover > 0]), crowns, fine, box, self._native
        )
        inset.set_title("The blue box at full resolution", loc="left")
        frame = self._grid.to_pixels(shapely.get_coordinates(fine.polygon(box)), self._box)
        overview.plot(*frame.T, color="#00c8ff", linewidth=2)
        figure.savefig(
            path, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 1}
        )

    def _read(self, grid: Grid, box: Box) -> tuple[np.ndarray, np.ndarray]:
        block = read_block(
            self._all.touching(grid.polygon(box)), grid, box, list(dict.fromkeys(self._names))
        )
        return np.dstack([block.bands[name] for name in self._names]), block.cover

    def _draw(
        self,
        axes: Any,
        picture: np.ndarray,
        crowns: list[Rings],
        grid: Grid,
        box: Box,
        pixel: float,
    ) -> None:
        axes.imshow(picture, interpolation="nearest")
        axes.set_autoscale_on(False)
        axes.set_anchor("NW")
        axes.set_axis_off()
        lines = [
            line for r in crowns for line in np.split(grid.to_pixels(r.points, box), r.starts[1:-1])
        ]
        thin = grid is self._grid and self._count > 1500
        axes.add_collection(
            LineCollection(lines, colors=[_OUTLINE], linewidths=0.4 if thin else 0.9)
        )
        for name, places in self._marks.items():
            spots = grid.to_pixels(np.concatenate(places), box).T
            axes.plot(
                *spots,
                "o",
                color=MARKS[name][1],
                markersize=4 if thin else 9,
                fillstyle="none",
                mew=2,
            )
        height, width = box.shape
        length = round_length(width * pixel / 4)
        x = 0.04 * width
        y = 0.96 * height
        for colour, thickness in (("black", 6), ("white", 3)):
            axes.plot((x, x + length / pixel), (y, y), color=colour, linewidth=thickness)
        label = f"{length:,g} {unit_of(grid.crs)}"
        backing = {"facecolor": "white", "linewidth": 0, "pad": 2}
        axes.annotate(label, (x, y), (0, 9), textcoords="offset points", bbox=backing)
