"""The review page: one HTML file that holds its plots, pictures, style and script."""

import json
from collections.abc import Iterable
from html import escape
from itertools import compress
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import numpy as np
import shapely
from scipy.special import stdtrit

from treecrown.formats.answers import Plot, Sample, content_of
from treecrown.ground import middle_of, radii_of
from treecrown.imagery.mosaic import Mosaic
from treecrown.layers.stands import Stands
from treecrown.layers.store import Store
from treecrown.report.pictures import Picture, picture

# What is shown, in sides of a plot.
_VIEW = 1.6
_SLIVER = 1e-6  # a plot with no more than this share in the stands is outside them
_SCRIPTS = ("estimator.js", "geometry.js", "memory.js", "drawing.js", "review.js")


class Names(NamedTuple):
    """What the page says of files."""

    title: str
    saved_as: str
    command: str
    """The command that reads the answers."""


def review_page(
    names: Names,
    sample: Sample,
    crowns: Store,
    imagery: Mosaic,
    stands: Stands | None,
    footprint: shapely.Geometry,
    blank: shapely.Geometry,
) -> str:
    """Return the page. With stands, its estimate is of those together, as in ``stats``."""
    corners = shapely.bounds([plot.shape for plot in sample.plots]).reshape(-1, 2, 2)
    side = float((np.ptp(corners, axis=1) * imagery.scale).max())
    if len(crowns):
        radius = float(radii_of(np.median(crowns.areas), imagery.scale))
    else:
        radius = side / 10
    counted = footprint
    count = len(crowns)
    if stands:
        together = shapely.union_all(stands.shapes)
        counted = counted & together
        count = int(shapely.intersects_xy(together, *crowns.centres.T).sum())
    shown_side = max(_VIEW * side, side + 4 * radius)
    views = []
    for plot in sample.plots:
        shown = picture(imagery, middle_of(plot.shape.bounds), shown_side)
        view = _view(plot, shown, crowns, stands)
        view["radius"] = radius * shown.box.shape[0] / shown_side
        view["counted"] = _counted_part(plot, shown, counted, blank)
        views.append(view)
    data = {
        "answers": content_of(sample),
        "savedAt": [1000 * plot.saved_at for plot in sample.plots],
        "savedAs": names.saved_as,
        "command": names.command,
        "inStands": bool(stands),
        "count": count,
        "area": counted.area,
        "blank": (blank & counted).area,
        "studentT": stdtrit(np.arange(len(sample.plots)).clip(1), 0.975).round(6).tolist(),
        "views": views,
    }
    return Template(_text_of("review.html")).substitute(
        title=escape(names.title),
        style=_text_of("review.css"),
        data=json.dumps(data, separators=(",", ":")).replace("<", "\\u003c"),
        script="".join(map(_text_of, _SCRIPTS)),
    )


def _text_of(name: str) -> str:
    return Path(__file__).with_name(name).read_text("utf-8")


def _counted_part(
    plot: Plot, shown: Picture, counted: shapely.Geometry, blank: shapely.Geometry
) -> dict[str, Any]:
    part = plot.shape & counted
    if part.area <= _SLIVER * plot.shape.area:
        return {"rings": [], "area": 0, "blank": 0}
    return {"rings": _rings(part, shown), "area": part.area, "blank": (part & blank).area}


def _rings(shape: shapely.Geometry, shown: Picture) -> list[list[list[float]]]:
    return [_points(ring, 3) for ring in shapely.get_rings(shapely.get_parts(shown.pixels(shape)))]


def _view(plot: Plot, shown: Picture, crowns: Store, stands: Stands | None) -> dict[str, Any]:
    """Describe one plot for the page.

    Geometry is in the picture's pixels, and ``place`` takes those to the map.
    """
    grid = shown.grid
    box = shown.box
    shapes = crowns.shapes(crowns.near(shown.bounds))
    simple = shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON
    outlines = shown.pixels(
        shapely.get_exterior_ring(np.where(simple, shapes, shapely.convex_hull(shapes)))
    )
    if stands:
        touched: Iterable[str] = compress(
            stands.names, shapely.intersects(stands.shapes, plot.shape)
        )
    else:
        touched = ()
    return {
        "images": shown.images,
        "size": box.shape[0],
        "place": [box.left * grid.dx, grid.dx, box.top * grid.dy, grid.dy],
        "rings": _rings(plot.shape, shown),
        "crowns": [_points(ring, 2) for ring in outlines],
        "stands": list(touched),
    }


def _points(ring: shapely.Geometry, decimals: int) -> list[list[float]]:
    return shapely.get_coordinates(ring).round(decimals).tolist()
