"""Streaming a crown layer, ours or another tool's, through a census."""

from collections.abc import Sequence

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.geo.ground import centres
from treecrown.geo.layer import Layer
from treecrown.inventory.census import Census


def count_layer(source: Layer, censuses: Sequence[Census], foreign: bool) -> shapely.Geometry:
    """Feed each census, and return the convex hull of a ``foreign`` layer.

    Another tool's crowns may overlap or repeat. That is sought among features near each other in the file.
    """
    hull, before, ground = shapely.Polygon(), np.empty(0, object), censuses[0].ground
    for shapes, columns in source.batches(*["height_m"] * censuses[0].with_heights):
        if (shapely.get_dimensions(shapes) == 0).any():
            raise TreecrownError(
                f"{source.path}: holds points, which have no area. Give a layer of crown polygons."
            )
        heights, twice = np.array(columns[0], float) if columns else None, np.empty(0, object)
        if foreign and len(shapes):
            repeated, twice = _overlaps(shapes, before, source)
            shapes, heights = (
                np.delete(shapes, repeated),
                None if heights is None else np.delete(heights, repeated),
            )
            hull = shapely.convex_hull(shapely.GeometryCollection([hull, *shapes]))
            before = np.concatenate([before[-40_000:], shapes])
        middles, areas = centres(shapes), ground.areas(shapes)
        for census in censuses:
            census.cover(twice, -ground.areas(twice))
            census.add(middles, areas, shapes, heights)
    return hull


def _overlaps(shapes: np.ndarray, before: np.ndarray, source: Layer) -> tuple[np.ndarray, np.ndarray]:
    """The repeated ones of ``shapes``, and the parts of the others that earlier ones already cover."""
    both = np.concatenate([before, shapes])
    new, old = shapely.STRtree(both).query(shapes, "intersects")
    new, old = new[old < new + len(before)], old[old < new + len(before)]
    repeated = np.unique(new[shapely.equals(shapes[new], both[old])])
    shared = shapely.intersection(shapes[new], both[old])
    real = (shapely.area(shared) > 1e-9 * shapely.area(shapes[new])) & ~np.isin(new, repeated)
    groups = np.split(shared[real], np.flatnonzero(np.diff(new[real])) + 1) if real.any() else []
    source.note("duplicate, skipped", len(repeated))
    source.note("overlapping another, the shared area counted once in cover", len(groups))
    return repeated, np.array([shapely.union_all(group) for group in groups], object)
