"""The report's maps, as SVG: stands over the imagery, with names, a scale bar and a north arrow."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import shapely

from treecrown.ground import Ground, extent, lon_lat, move_points, unit_of
from treecrown.imagery.mosaic import Mosaic
from treecrown.report.charts import GREENS, GREY, key_of
from treecrown.report.pictures import picture, round_length, svg_path
from treecrown.report.places import places_of

_ONE_MAP = (900, 620)  # its greatest width and height, in pixels
_SMALL_MAP = (260, 220)  # the same, for each of several places
_MOST_PLACES = 40  # more than these are drawn on one map
_MARGIN = 16  # pixels around the stands
_FOOT = 40  # pixels below them, for the scale bar and the arrow
_LETTER = (8, 16)  # the room that a letter of a name takes, in pixels
_LONGEST_NAME = 22  # letters
_MOST_MARKS = 4000  # dots of one kind
_MARKS = {"felled": "#d7301f", "new": "#2166ac", "gaps": "#6a3d9a", "dead": "#333333"}


@dataclass(frozen=True)
class Atlas:
    """What all the maps of one report share."""

    rows: Sequence[Any]
    shapes: np.ndarray
    ground: Ground
    imagery: Mosaic | None

    def of_density(self) -> str:
        """Draw the stands over the imagery, coloured by their visible crowns."""
        values = [row.density_per_ha if self.ground.crs else row.count for row in self.rows]
        most = max(value or 0 for value in values)
        step = round_length(max(most, 1) / len(GREENS) * 2.5)
        classes = int(min(most / step + 1, len(GREENS)))
        key = [(GREENS[n], f"{n * step:,g} to {(n + 1) * step:,g}") for n in range(classes)]
        colours = [
            GREY if value is None else GREENS[min(int(value / step), classes - 1)]
            for value in values
        ]
        if most >= classes * step:
            key[-1] = (GREENS[classes - 1], f"{(classes - 1) * step:,g} or more")
        return self._maps(colours, {}, key, self.imagery)

    def of_marks(self, marks: Mapping[str, np.ndarray]) -> str:
        """Draw the stands plain, under points of some kinds."""
        colours = [GREY if row.count is None else GREENS[0] for row in self.rows]
        return self._maps(colours, marks, [(_MARKS[kind], kind) for kind in marks], None)

    def _maps(
        self,
        colours: list[str],
        marks: Mapping[str, np.ndarray],
        key: list[tuple[str, str]],
        imagery: Mosaic | None,
    ) -> str:
        if not shapely.area(self.shapes).any():
            return "<p>There is no area to draw.</p>"
        places = places_of(self.shapes)
        room = _SMALL_MAP
        if not 1 < len(places) <= _MOST_PLACES:
            places = [np.arange(len(self.shapes))]
            room = _ONE_MAP
        maps = []
        for rows in sorted(places, key=min):
            sheet = _Sheet(self.shapes[rows], self.ground, room)
            names = [self.rows[n].stand for n in rows]
            layers = [
                sheet.backdrop(imagery) if imagery else "",
                sheet.stands(names, [colours[n] for n in rows], bool(imagery)),
                *(sheet.dots(spots, _MARKS[kind]) for kind, spots in marks.items()),
                sheet.names(names),
            ]
            maps.append(sheet.framed("".join(layers)))
        if GREY in colours:
            key = [*key, (GREY, "not imaged")]
        return f'{key_of(key)}<div class="maps">{"".join(maps)}</div>'


class _Sheet:
    """One map. It takes map coordinates to its own pixels."""

    def __init__(self, shapes: np.ndarray, ground: Ground, room: tuple[int, int]) -> None:
        self._crs = ground.crs
        low, high = extent(shapes).reshape(2, 2)
        self._middle = (low + high) / 2
        metres = np.array(ground.scale(*self._middle))
        sides = np.maximum((high - low) * metres, 1e-9)
        self._zoom = float(min((np.array(room) - 2 * _MARGIN) / sides))
        self._size = np.maximum(sides * self._zoom + 2 * _MARGIN, (_SMALL_MAP[0], 0))
        self._steps = metres * self._zoom
        if ground.crs:
            self._steps *= (1, -1)
        self._shapes = shapely.simplify(shapely.transform(shapes, self._placed), 0.3)

    def _placed(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self._middle) * self._steps + self._size / 2)

    def backdrop(self, imagery: Mosaic) -> str:
        side = int(self._size.max())
        shown = picture(imagery, self._middle, side / self._zoom, (side, side), unimaged=255)
        corners = self._placed(shown.bounds.reshape(2, 2))
        x, y = corners.min(axis=0)
        width, height = np.ptp(corners, axis=0)
        place = f'x="{x:.1f}" y="{y:.1f}" width="{width:.1f}" height="{height:.1f}"'
        return f'<image {place} href="{next(iter(shown.images.values()))}"/>'

    def stands(self, names: Sequence[str], colours: Sequence[str], see_through: bool) -> str:
        paths = "".join(
            f'<path d="{svg_path(shape)}" fill="{colour}"><title>{escape(name)}</title></path>'
            for name, shape, colour in zip(names, self._shapes, colours, strict=True)
        )
        opacity = 0.6 if see_through else 1
        return f'<g class="stands" fill-opacity="{opacity}">{paths}</g>'

    def dots(self, spots: np.ndarray, colour: str) -> str:
        """Draw one dot for each pixel that has any, so that the page stays small."""
        dots = np.unique(np.rint(self._placed(spots)), axis=0)
        dots = dots[((dots >= 0) & (dots <= self._size)).all(axis=1)]
        dots = dots[:: len(dots) // _MOST_MARKS + 1]
        radius = 3 if len(dots) < 500 else 1.5
        return "".join(
            f'<circle cx="{x:.0f}" cy="{y:.0f}" r="{radius}" fill="{colour}"/>' for x, y in dots
        )

    def names(self, names: Sequence[str]) -> str:
        """Write each name on its stand, or a line beside. One that finds no room is left out."""
        taken: list[shapely.Geometry] = []
        labels = []
        for n in np.argsort(-shapely.area(self._shapes), kind="stable"):
            name = names[n]
            if name == "all" or self._shapes[n].is_empty:
                continue
            if len(name) > _LONGEST_NAME:
                name = name[: _LONGEST_NAME - 1] + "…"
            half = np.multiply(_LETTER, (len(name), 1)) / 2
            spot = shapely.get_coordinates(self._shapes[n].point_on_surface())[0]
            for lines in (0, -1, 1):
                x, y = np.clip(spot + np.multiply(_LETTER, (0, lines)), half, self._size - half)
                box = shapely.box(x - half[0], y - half[1], x + half[0], y + half[1] - 1)
                if not shapely.intersects(box, taken).any():
                    taken.append(box)
                    labels.append(f'<text x="{x:.0f}" y="{y + 5:.0f}">{escape(name)}</text>')
                    break
        return f'<g text-anchor="middle">{"".join(labels)}</g>'

    def framed(self, drawing: str) -> str:
        width, height = self._size.round().astype(int)
        length = round_length(width / self._zoom / 3)
        bar = length * self._zoom
        return (
            f'<svg class="map" role="img" aria-label="Map of the stands" width="{width}" '
            f'viewBox="0 0 {width} {height + _FOOT}">'
            f'<svg width="{width}" height="{height}">{drawing}</svg>'
            f'<rect x="2" y="{height + 16}" width="{bar:.1f}" height="4"/>'
            f'<text x="{bar + 10:.0f}" y="{height + 23}">{length:,g} {unit_of(self._crs)}</text>'
            f"{self._north_arrow(width - 14, height + 19)}</svg>"
        )

    def _north_arrow(self, x: int, y: int) -> str:
        """Point to true north, which is not quite up on most grids."""
        if not self._crs:
            return ""
        here = move_points(self._middle[None], self._crs, lon_lat())
        further = move_points(here + np.array([0, 1e-4]), lon_lat(), self._crs)
        right, down = np.nan_to_num(self._placed(further)[0] - self._size / 2)
        turn = np.degrees(np.arctan2(right, -down))
        return (
            f'<g class="north" aria-label="North" transform="translate({x} {y})">'
            f'<path transform="rotate({turn:.0f})" d="M0-14L7 12L0 6L-7 12Z"/>'
            '<text x="-22" y="5">N</text></g>'
        )
