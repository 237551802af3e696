"""One-to-one matching of crowns with labels.

Evaluation, learning and the benchmarks all use this.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import shapely

from treecrown.util.compiled import kernel

POINT_REACH = 1.5
"""Unless told otherwise, a crown matches a point within this many typical crown radii."""


@dataclass(frozen=True)
class Pairs:
    """Crown ``crowns[k]`` goes with label ``labels[k]``; ``quality`` is their IoU, or their
    closeness.
    """

    crowns: np.ndarray
    labels: np.ndarray
    quality: np.ndarray

    @classmethod
    def join(cls, parts: Iterable["Pairs"]) -> "Pairs":
        columns = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        columns += [(part.crowns, part.labels, part.quality) for part in parts]
        return cls(*map(np.concatenate, zip(*columns, strict=True)))

    def among(self, crowns: np.ndarray, labels: np.ndarray) -> "Pairs":
        """Turn rows that were found in a part of each layer into rows of the whole layer."""
        return Pairs(crowns[self.crowns], labels[self.labels], self.quality)

    def take(self, which: np.ndarray) -> "Pairs":
        return Pairs(self.crowns[which], self.labels[which], self.quality[which])


def by_outline(
    crowns: np.ndarray, labels: np.ndarray, least_iou: float, *, boxes: bool = False
) -> Pairs:
    """Return every pair of polygons, or of their ``boxes``, whose IoU reaches ``least_iou``."""
    if boxes:
        crowns = shapely.envelope(crowns)
        labels = shapely.envelope(labels)
    c, t = shapely.STRtree(labels).query(crowns)
    areas = shapely.area(crowns)[c], shapely.area(labels)[t]
    a = shapely.bounds(crowns)[c]
    b = shapely.bounds(labels)[t]
    common = (np.minimum(a[:, 2:], b[:, 2:]) - np.maximum(a[:, :2], b[:, :2])).prod(axis=1)
    at_most = np.minimum(common, np.minimum(*areas))
    both = areas[0] + areas[1]
    least_iou -= 1e-9
    possible = at_most >= least_iou * (both - at_most)  # spares most of the costly intersections
    c = c[possible]
    t = t[possible]
    both = both[possible]
    if boxes:
        shared = common[possible]
    else:
        shared = shared_areas(crowns, labels, c, t)
    pairs = Pairs(c, t, shared / np.maximum(both - shared, 1e-300))
    return pairs.take((pairs.quality >= least_iou) & (pairs.quality > 1e-9))


def shared_areas(
    first: np.ndarray, second: np.ndarray, rows: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """Return the area that ``first[rows]`` have in common with ``second[others]``."""
    plain = np.ones(len(rows), bool)
    rings = []
    for shapes, which in ((first, rows), (second, others)):
        is_polygon = shapely.get_type_id(shapes) == shapely.GeometryType.POLYGON
        one_ring = is_polygon & (shapely.get_num_interior_rings(shapes) == 0)
        plain &= one_ring[which]
        starts = np.append(0, np.cumsum(shapely.get_num_coordinates(shapes), dtype=np.int64))
        rings += [shapely.get_coordinates(shapes), starts]
    areas = np.empty(len(rows))
    areas[plain] = _shared(rings[0], rings[1], rings[2], rings[3], rows[plain], others[plain])
    areas[~plain] = shapely.area(shapely.intersection(first[rows[~plain]], second[others[~plain]]))
    return areas


# shapely takes five times as long over these intersections, and tuning repeats them some hundred
# times.
@kernel
def _shared(
    a: np.ndarray,
    a_starts: np.ndarray,
    b: np.ndarray,
    b_starts: np.ndarray,
    rows: np.ndarray,
    others: np.ndarray,
) -> np.ndarray:
    """Return the area that each pair of rings has in common.

    A ring is the signed sum of the areas beneath its edges, so two rings share those of their pairs
    of edges.
    """
    areas = np.empty(len(rows))
    for n in range(len(rows)):
        total = 0.0
        floor = a[a_starts[rows[n]], 1]
        for i in range(a_starts[rows[n]], a_starts[rows[n] + 1] - 1):
            x0 = a[i, 0]
            x1 = a[i + 1, 0]
            y0 = a[i, 1] - floor
            y1 = a[i + 1, 1] - floor
            for j in range(b_starts[others[n]], b_starts[others[n] + 1] - 1):
                u0 = b[j, 0]
                u1 = b[j + 1, 0]
                left = max(min(x0, x1), min(u0, u1))
                right = min(max(x0, x1), max(u0, u1))
                if left < right:
                    rise = (y1 - y0) / (x1 - x0)
                    climb = (b[j + 1, 1] - b[j, 1]) / (u1 - u0)
                    p = y0 + rise * (left - x0)
                    q = b[j, 1] - floor + climb * (left - u0)
                    r = p + rise * (right - left)
                    s = q + climb * (right - left)
                    d = abs(p - q)
                    e = abs(r - s)
                    if (p - q) * (r - s) >= 0:
                        apart = (d + e) / 2
                    else:
                        apart = (d * d + e * e) / (2 * (d + e))
                    lower = (right - left) * ((p + q + r + s) / 4 - apart / 2)
                    total += lower if (x1 > x0) == (u1 > u0) else -lower
        areas[n] = abs(total)
    return areas


def near(crowns: np.ndarray, labels: np.ndarray, distance: float) -> Pairs:
    """Return every pair of positions (rows of coordinates) at most ``distance`` apart."""
    from scipy.spatial import KDTree

    found = KDTree(crowns).sparse_distance_matrix(
        KDTree(labels), distance + 1e-9, output_type="ndarray"
    )
    return Pairs(found["i"], found["j"], 1 - found["v"] / distance)


def one_to_one(pairs: Pairs) -> Pairs:
    """Return the most pairs that use no crown or label twice, and of those the best."""
    alone = (np.bincount(pairs.crowns)[pairs.crowns] == 1) & (
        np.bincount(pairs.labels)[pairs.labels] == 1
    )
    if alone.all():
        return pairs
    from scipy.sparse import coo_array, csgraph

    contested = np.flatnonzero(~alone)
    rows = np.unique(pairs.crowns[contested], return_inverse=True)[1]
    columns = np.unique(pairs.labels[contested], return_inverse=True)[1]
    n = rows.max() + 1
    m = columns.max() + 1
    graph = coo_array((np.ones(len(rows)), (rows, columns + n)), (n + m, n + m))
    # The solver is worse than linear, so it gets a few thousand separate tangles at a time.
    batch = csgraph.connected_components(graph, directed=False)[1][rows] // 2000
    for part in (np.flatnonzero(batch == b) for b in np.unique(batch)):
        alone[contested[part]] = _assign(rows[part], columns[part], pairs.quality[contested[part]])
    return pairs.take(alone)


def _assign(rows: np.ndarray, columns: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Return which edges are in the best matching.

    Each row may also stay unmatched, at a high cost.
    """
    from scipy.sparse import csgraph, csr_array

    rows, columns = (np.unique(v, return_inverse=True)[1] for v in (rows, columns))
    n = rows.max() + 1
    m = columns.max() + 1
    cost = np.concatenate([np.rint(1e4 * (2 - quality)), np.full(n, 1e4 * (n + 3))])
    edges = np.concatenate([rows, np.arange(n)]), np.concatenate([columns, m + np.arange(n)])
    graph = csr_array((cost, tuple(e.astype(np.int32) for e in edges)), (n, m + n))
    return csgraph.min_weight_full_bipartite_matching(graph)[1][rows] == columns


def settle(
    pairs: Pairs, crowns_inside: np.ndarray, labels_inside: np.ndarray
) -> tuple[Pairs, np.ndarray]:
    """Match one to one, and return the matches and the crowns that count within a scored area.

    A matched crown goes where its label is, so a tree on the area's edge is not both missed and
    spurious.
    """
    pairs = one_to_one(pairs.take(labels_inside[pairs.labels] | crowns_inside[pairs.crowns]))
    counted = crowns_inside.copy()
    counted[pairs.crowns] = labels_inside[pairs.labels]
    return pairs.take(labels_inside[pairs.labels]), counted


def holding(crowns: np.ndarray, centres: np.ndarray) -> Pairs:
    """Return every crown with every one of ``centres`` that lies in it."""
    crown, label = shapely.STRtree(shapely.points(centres)).query(crowns)
    holds = shapely.contains_xy(crowns[crown], *centres[label].T)
    return Pairs(crown[holds], label[holds], np.ones(holds.sum()))


def detections(
    held: Pairs, pairs: Pairs, counted: np.ndarray, wanted: np.ndarray
) -> tuple[int, int, int, int]:
    """Return the paper's counts: correct detections, false positives, false negatives and joined
    trees.

    Trees are joined if one crown holds their centres (``held``) and no other crown matched them.
    Each label is exactly one of correct, missed and joined.
    """
    partner = np.full(len(wanted), -1)
    partner[pairs.labels] = pairs.crowns
    crown = held.crowns
    label = held.labels
    holds = counted[crown] & wanted[label] & ((partner[label] == crown) | (partner[label] < 0))
    crown = crown[holds]
    label = label[holds]
    joining = np.bincount(crown, minlength=len(counted)) > 1
    correct = int(np.sum(~joining[pairs.crowns]))
    joined = len(np.unique(label[joining[crown]]))
    return (
        correct,
        int(counted.sum() - joining.sum()) - correct,
        int(wanted.sum()) - correct - joined,
        joined,
    )


def f1(matched: float, crowns: float, labels: float) -> float:
    if crowns + labels:
        return 2 * matched / (crowns + labels)
    return 0.0
