"""The review page: one HTML file that holds its plots, pictures, style and script."""

import json
from collections.abc import Iterable
from html import escape
from itertools import compress
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
import shapely
from scipy.special import stdtrit

from treecrown.formats.answers import Plot, Sample, content_of
from treecrown.ground import middle_of, radii_of
from treecrown.imagery.mosaic import Mosaic
from treecrown.layers.stands import Stands
from treecrown.layers.store import Store
from treecrown.report.pictures import picture

# What is shown, in sides of a plot.
_VIEW = 1.6


def review_page(
    title: str,
    saved_as: str,
    sample: Sample,
    crowns: Store,
    imagery: Mosaic,
    stands: Stands | None,
    blank: shapely.Geometry,
) -> str:
    corners = shapely.bounds([plot.shape for plot in sample.plots]).reshape(-1, 2, 2)
    side = float((np.ptp(corners, axis=1) * imagery.scale).max())
    if len(crowns):
        radius = float(radii_of(np.median(crowns.areas), imagery.scale))
    else:
        radius = side / 10
    data = {
        "answers": content_of(sample),
        "savedAs": saved_as,
        "count": len(crowns),
        "blank": blank.area,
        "studentT": stdtrit(np.arange(len(sample.plots)).clip(1), 0.975).round(6).tolist(),
        "views": [
            _view(plot, max(_VIEW * side, side + 4 * radius), radius, crowns, imagery, stands)
            | {"blank": (plot.shape & blank).area}
            for plot in sample.plots
        ],
    }
    files = "review.html", "review.css", "estimator.js", "review.js"
    html, style, estimator, script = (
        Path(__file__).with_name(name).read_text("utf-8") for name in files
    )
    text = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    return Template(html).substitute(
        title=escape(title), style=style, data=text, script=estimator + script
    )


def _view(
    plot: Plot, side: float, radius: float, crowns: Store, imagery: Mosaic, stands: Stands | None
) -> dict[str, Any]:
    """Describe one plot for the page.

    Geometry is in the picture's pixels, and ``place`` takes those to the map.
    """
    shown = picture(imagery, middle_of(plot.shape.bounds), side)
    grid = shown.grid
    box = shown.box
    shapes = crowns.shapes(crowns.near(shown.bounds))
    simple = shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON
    outlines = shown.pixels(
        shapely.get_exterior_ring(np.where(simple, shapes, shapely.convex_hull(shapes)))
    )
    rings = shapely.get_rings(shapely.get_parts(shown.pixels(plot.shape)))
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
        "rings": [_points(ring, 3) for ring in rings],
        "area": plot.shape.area,
        "crowns": [_points(ring, 2) for ring in outlines],
        "radius": radius * box.shape[0] / side,
        "stands": list(touched),
    }


def _points(ring: shapely.Geometry, decimals: int) -> list[list[float]]:
    return shapely.get_coordinates(ring).round(decimals).tolist()
