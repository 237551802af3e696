"""Sub-pixel outlines of labelled regions: simple, disjoint and cut at the edge of the imagery.

An outline has one vertex between each of its pixels and each outside 4-neighbour, so it cannot
cross itself. Two regions that touch stop just short of the same point, so they cannot overlap.
"""

import numpy as np
import shapely

from treecrown.rings import Rings
from treecrown.util.compiled import kernel

_GAP = 0.002  # pixels by which an outline stops short of its neighbour's


def trace(
    owner: np.ndarray, depth: np.ndarray, cover: np.ndarray
) -> tuple[Rings, np.ndarray, np.ndarray]:
    """Outline the largest piece of each region, with its holes filled.

    ``owner`` numbers the regions from 1, ``depth`` is each pixel's distance from an outline, and
    ``cover`` the share of it that is imaged. Returns the rings in pixel coordinates, the region
    that each belongs to (from 0), and whether the imagery's edge cuts it.
    """
    padded = np.pad(owner.astype(np.int32, copy=False), 1)
    points, starts, about = _trace(padded, np.pad(depth, 1), np.pad(cover, 1))
    region = about[:, 0].astype(np.int64)
    area = about[:, 1]
    cut = about[:, 2] > 0
    order = np.lexsort((-area, region))
    largest = order[np.unique(region[order], return_index=True)[1]]
    rings = Rings(points, starts)
    holes = np.flatnonzero(area < 0)
    if len(holes):
        holed = rings.take(largest[np.isin(region[largest], region[holes])]).polygons()
        first_points = shapely.points(points[starts[largest]])
        largest = np.delete(largest, shapely.STRtree(first_points).query(holed, "contains")[1])
    return rings.take(largest), region[largest], cut[largest]


@kernel
def _trace(
    owner: np.ndarray, depth: np.ndarray, cover: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Walk round every boundary. Each ring gets a row of (region, signed area, cut)."""
    width = owner.shape[1]
    owners = owner.ravel()
    depths = depth.ravel()
    covers = cover.ravel()
    labels = np.empty_like(owners)
    for i in range(len(labels)):
        labels[i] = owners[i] if covers[i] >= 0.5 else 0
    cracks = 0
    next_one = labels[1:]
    next_row = labels[width:]
    for i in range(len(next_row)):
        cracks += (labels[i] != next_one[i]) + (labels[i] != next_row[i])
    points = np.empty((3 * cracks + 1, 2), np.float32)
    starts = np.zeros(cracks // 2 + 2, np.int64)
    about = np.empty((cracks // 2 + 1, 3))
    seen = np.zeros(len(labels), np.bool_)
    steps = (-width, 1, width, -1)
    dx = (0, 1, 0, -1)
    dy = (-1, 0, 1, 0)
    n = rings = 0
    for first in range(len(next_row)):
        label = next_row[first]
        if label == 0 or labels[first] == label or seen[first + width]:
            continue
        at = first + width
        side = 0
        area = 0
        cut = False
        x = at % width - 1
        y = at // width - 1
        while True:
            out = at + steps[side]
            if owners[out] == label:
                t = 1.0
            else:
                t = depths[at] / (depths[at] + depths[out] + 1e-9)
            if covers[out] < 0.5:
                t = min(t, covers[at] + covers[out] - 0.5)
                cut = True
            t = min(max(t, 2 * _GAP), 1 - 2 * _GAP) - _GAP
            points[n, 0] = x + t * dx[side]
            points[n, 1] = y + t * dy[side]
            n += 1
            area += dx[side] * x + (side == 1)
            if side == 0:
                seen[at] = True
            along = (side + 1) & 3
            if labels[at + steps[along]] != label:
                side = along
            else:
                at = at + steps[along]
                x = x + dx[along]
                y = y + dy[along]
                if labels[at + steps[side]] == label:
                    at = at + steps[side]
                    x = x + dx[side]
                    y = y + dy[side]
                    side = (side + 3) & 3
            if side == 0 and at == first + width:
                break
        points[n, 0], points[n, 1] = points[starts[rings], 0], points[starts[rings], 1]
        n += 1
        about[rings, 0] = label - 1
        about[rings, 1] = area
        about[rings, 2] = cut
        rings += 1
        starts[rings] = n
    return points[:n], starts[: rings + 1], about[:rings]


def shape_of(rings: Rings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each ring's area, centroid (x, y) and circularity, 4π · area / perimeter²."""
    table = _moments(rings.points, rings.starts)
    return table[:, 0], table[:, 1:3], table[:, 3]


@kernel
def _moments(points: np.ndarray, starts: np.ndarray) -> np.ndarray:
    table = np.empty((len(starts) - 1, 4))
    for r in range(len(table)):
        x0 = float(points[starts[r], 0])
        y0 = float(points[starts[r], 1])
        twice = sx = sy = length = px = py = 0.0
        for i in range(starts[r] + 1, starts[r + 1]):
            x = points[i, 0] - x0
            y = points[i, 1] - y0
            cross = px * y - x * py
            twice = twice + cross
            sx = sx + (px + x) * cross
            sy = sy + (py + y) * cross
            length += np.sqrt((x - px) ** 2 + (y - py) ** 2)
            px = x
            py = y
        table[r, 0] = abs(twice) / 2
        table[r, 3] = 2 * np.pi * abs(twice) / length**2
        table[r, 1] = x0 + sx / (3 * twice)
        table[r, 2] = y0 + sy / (3 * twice)
    return table
