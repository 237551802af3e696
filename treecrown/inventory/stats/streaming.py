"""Streaming a crown layer, ours or another tool's, through a census."""

from collections.abc import Sequence

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import centres, discs
from treecrown.inventory.census import Census
from treecrown.layers.layer import Layer, is_repeat, numbers


def count_layer(source: Layer, censuses: Sequence[Census], foreign: bool) -> shapely.Geometry:
    """Feed each census, and return the convex hull of a ``foreign`` layer.

    Another tool's crowns may overlap or repeat. That is sought among features near each other in
    the file.
    """
    hull = shapely.Polygon()
    before = np.empty(0, object)
    ground = censuses[0].ground
    names = censuses[0].measured
    if "area_m2" in source.fields:
        names.append("area_m2")
    for shapes, columns in source.batches(*names):
        measures = {name: numbers(column) for name, column in zip(names, columns, strict=True)}
        points = bool((shapely.get_dimensions(shapes) == 0).any())
        twice = np.empty(0, object)
        if points and "area_m2" not in measures:
            raise TreecrownError(
                f"{source.path}: holds points, which have no area. "
                "Give a layer of crown polygons, or points with a field area_m2."
            )
        if points:
            sized = measures["area_m2"] > 0
            source.note("without a number in area_m2, skipped", np.sum(~sized))
            shapes = shapes[sized]
            measures = {name: values[sized] for name, values in measures.items()}
        middles = centres(shapes)
        if points:
            areas = measures["area_m2"]
        else:
            areas = ground.areas(shapes)
        if points:
            shapes = discs(middles, areas / ground.area_scale(middles))
        if foreign and len(shapes):
            if points:
                repeated = np.empty(0, int)
            else:
                repeated, twice = _overlaps(shapes, before, source)
            shapes, middles, areas = (
                np.delete(a, repeated, axis=0) for a in (shapes, middles, areas)
            )
            measures = {name: np.delete(values, repeated) for name, values in measures.items()}
            hull = shapely.convex_hull(shapely.GeometryCollection([hull, *shapes]))
            before = np.concatenate([before[-40_000:], shapes])
        for census in censuses:
            census.cover(twice, -ground.areas(twice))
            census.add(middles, areas, shapes, measures)
    return hull


def _overlaps(
    shapes: np.ndarray, before: np.ndarray, source: Layer
) -> tuple[np.ndarray, np.ndarray]:
    """Return the repeated ones of ``shapes``, and the parts of the others that earlier ones already
    cover.
    """
    both = np.concatenate([before, shapes])
    new, old = shapely.STRtree(both).query(shapes, "intersects")
    new, old = new[old < new + len(before)], old[old < new + len(before)]
    touching = np.union1d(old, new + len(before))
    repeated = touching[is_repeat(both[touching])] - len(before)
    repeated = repeated[repeated >= 0]
    shared = shapely.intersection(shapes[new], both[old])
    real = (shapely.area(shared) > 1e-9 * shapely.area(shapes[new])) & ~np.isin(new, repeated)
    if real.any():
        groups = np.split(shared[real], np.flatnonzero(np.diff(new[real])) + 1)
    else:
        groups = []
    source.note("duplicate, skipped", len(repeated))
    source.note("overlapping another, the shared area counted once in cover", len(groups))
    return repeated, np.array([shapely.union_all(group) for group in groups], object)
