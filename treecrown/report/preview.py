"""A picture of a run: outlines over the image, a scale bar, and one place at full resolution."""

import math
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
from treecrown.report.places import places_of
from treecrown.rings import Rings

_OVERVIEW_SIDE = 1200  # pixels
_INSET_INCHES = 4.6  # the side of the place at full resolution
_GAP = 0.2  # inches between two pictures
_TITLE = 0.35  # inches above them all
_CAPTION = 0.35  # inches above each
_LEAST_PANEL = 300  # pixels of room for a place, however narrow it is
_MOST_PANELS = 16  # places
_LONGEST_NAME = 26  # letters of a raster's name
_MOST_THICK_LINES = 1500  # more crowns are drawn with a fine pen
_DPI = 100  # pixels in an inch
# Up to this many crowns are drawn as lines; more are finer than the overview's pixels, and only
# tint them.
_MOST_LINES = 8000
_OUTLINE = (1.0, 0.95, 0.2)


class _Panel:
    """The overview of one place."""

    def __init__(self, imagery: Mosaic, rows: np.ndarray, side: int) -> None:
        bounds = shapely.total_bounds(imagery.outlines[rows])
        sides = np.diff(bounds.reshape(2, 2), axis=0) * imagery.scale
        self.name = Path(imagery.rasters[rows[0]].path).name[-_LONGEST_NAME:]
        if len(rows) > 1:
            self.name += f" and {len(rows) - 1} more"
        self.pixel = float(sides.max() / side)
        self.grid = imagery.grid(self.pixel)
        self.box = self.grid.box_around(bounds)
        self.marked = np.zeros(self.box.shape, bool)

    def mark(self, rings: Rings) -> None:
        spots = np.rint(self.grid.to_pixels(rings.points, self.box)).astype(int)
        x, y = spots[((spots >= 0) & (spots < self.box.shape[::-1])).all(axis=1)].T
        self.marked[y, x] = True


class Preview:
    """Takes crowns a window at a time, and keeps only what the picture can show."""

    def __init__(self, mosaics: Sequence[Mosaic]) -> None:
        rasters = tuple(raster for mosaic in mosaics for raster in mosaic.rasters)
        outlines = np.concatenate([mosaic.outlines for mosaic in mosaics])
        self._all = Mosaic(rasters, outlines, mosaics[0].crs)
        self._native = float(self._all.pixel_sizes.min())
        self._way, self._names = list(composites(rasters).items())[-1]  # infrared, if there is any
        places = places_of(outlines)
        self._places = len(places)
        self._columns = math.ceil(math.sqrt(min(len(places), _MOST_PANELS)))
        side = _OVERVIEW_SIDE // self._columns
        self._panels = [_Panel(self._all, rows, side) for rows in places[:_MOST_PANELS]]
        self._lines: list[Rings] = []
        self._marks: dict[str, list[np.ndarray]] = {}
        self._count = 0
        self._busiest = 0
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
        for panel in self._panels:
            panel.mark(rings)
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
        shapes = [panel.box.shape for panel in self._panels]
        high, wide = np.maximum(np.max(shapes, axis=0), _LEAST_PANEL) / _DPI
        rows = math.ceil(len(self._panels) / self._columns)
        inset_left = _GAP + self._columns * (wide + _GAP)
        width = inset_left + _INSET_INCHES + _GAP
        height = _TITLE + max(rows * (high + _CAPTION), _INSET_INCHES + _CAPTION) + _GAP
        figure = Figure((width, height), _DPI)
        figure.text(_GAP / width, 1 - _TITLE / height, self._title(), fontsize="large")

        def axes(left: float, top: float, sides: tuple[float, float], caption: str) -> Any:
            bottom = 1 - (_TITLE + top + _CAPTION + sides[1]) / height
            made = figure.add_axes((left / width, bottom, sides[0] / width, sides[1] / height))
            made.set_title(caption, loc="left", fontsize="small", parse_math=False)
            return made

        fine = self._all.grid(self._native)
        spot = shapely.point_on_surface(self._all.outlines[0])
        box, crowns = self._inset or (fine.box_around(spot.bounds).grown(100), [])
        frame = shapely.get_coordinates(fine.polygon(box))
        for n, panel in enumerate(self._panels):
            row, column = divmod(n, self._columns)
            left = _GAP + column * (wide + _GAP)
            overview = axes(left, row * (high + _CAPTION), (wide, high), panel.name)
            picture = self._read(panel.grid, panel.box)
            if not self._lines:
                picture[panel.marked, :3] += 0.4 * (_OUTLINE - picture[panel.marked, :3])
            thin = self._count > _MOST_THICK_LINES
            self._draw(overview, picture, self._lines, panel.grid, panel.box, panel.pixel, thin)
            corners = panel.grid.to_pixels(frame, panel.box)
            overview.plot(*corners.T, color="#00c8ff", linewidth=2)
        sides = (_INSET_INCHES, _INSET_INCHES)
        inset = axes(inset_left, 0, sides, "The blue box at full resolution")
        self._draw(inset, self._read(fine, box), crowns, fine, box, self._native, thin=False)
        figure.savefig(
            path, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 1}
        )

    def _title(self) -> str:
        title = f"{self._count:,} crowns over {', '.join(dict.fromkeys(self._names))}"
        for name, places in self._marks.items():
            title += f"; {sum(map(len, places)):,} {name}, ringed in {MARKS[name][0]}"
        if self._places > len(self._panels):
            title += f". The {len(self._panels)} largest of {self._places} places are shown."
        return title

    def _read(self, grid: Grid, box: Box) -> np.ndarray:
        """Return red, green, blue and opacity."""
        block = read_block(
            self._all.touching(grid.polygon(box)), grid, box, list(dict.fromkeys(self._names))
        )
        image = np.dstack([block.bands[name] for name in self._names])
        limits = stretch_limits(image, block.cover > 0.5, self._way)
        return np.dstack([stretched(image, limits), block.cover > 0])

    def _draw(
        self,
        axes: Any,
        picture: np.ndarray,
        crowns: list[Rings],
        grid: Grid,
        box: Box,
        pixel: float,
        thin: bool,
    ) -> None:
        axes.imshow(picture, interpolation="nearest")
        axes.set_autoscale_on(False)
        axes.set_anchor("NW")
        axes.set_axis_off()
        lines = [
            line for r in crowns for line in np.split(grid.to_pixels(r.points, box), r.starts[1:-1])
        ]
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
