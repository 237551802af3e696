"""Joining windows, so that a tree on a seam appears once and no two crowns overlap."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import shapely

from treecrown.batch.window import Window
from treecrown.measures.found import Found
from treecrown.rings import Rings


def joined(results: Iterable[tuple[Window, Found]]) -> Iterator[Found]:
    """Yield the crowns of one mosaic's windows, given row by row, as clockwise rings in map
    coordinates.

    Neighbours nearly always agree about their seam. Where they do not, the earlier window wins.
    """
    earlier: list[tuple[Window, Rings, np.ndarray]] = []
    for window, found in results:
        core = window.core
        corner = np.array(window.box[:2], float)
        found = replace(found, rings=Rings(found.rings.points + corner, found.rings.starts))
        earlier = [
            entry for entry in earlier if entry[0].core.bottom + 2 * window.widest > core.top
        ]
        reach = core.grown(2 * window.widest)
        near = [entry for entry in earlier if min(entry[0].core.clipped(reach).shape) > 0]
        bounds = found.rings.bounds()
        if near and len(bounds):
            others = Rings.join([e[1] for e in near])
            their_bounds = np.concatenate([e[2] for e in near])
            found = _yielding(found, bounds, others, their_bounds, window)
            bounds = found.rings.bounds()
        outer = (bounds[:, 2] > core.right - window.widest) | (
            bounds[:, 3] > core.bottom - window.widest
        )
        earlier.append((window, found.rings.take(outer), bounds[outer]))
        points = window.grid.to_map(found.rings.points, core._replace(left=0, top=0))
        rings = Rings(points, found.rings.starts)
        if window.grid.dy > 0:  # without a flip from rows to map, the rings would run anticlockwise
            rings = Rings.from_counts(points[::-1], rings.counts[::-1]).take(
                np.arange(len(rings))[::-1]
            )
        yield replace(found, rings=rings)


def _yielding(
    found: Found, bounds: np.ndarray, others: Rings, their_bounds: np.ndarray, window: Window
) -> Found:
    """Return ``found`` without the crowns that ``others`` already has, and trimmed where they
    overlap.
    """
    rim = np.flatnonzero((bounds[:, :2] < np.array(window.core[:2]) + window.widest).any(axis=1))
    mine, theirs = shapely.STRtree(shapely.box(*their_bounds.T)).query(shapely.box(*bounds[rim].T))
    mine = rim[mine]
    rings, kept = found.rings.yielding(mine, others.take(theirs).polygons())
    return found.take(kept, rings)
