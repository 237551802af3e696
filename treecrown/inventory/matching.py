"""One-to-one matching of crowns with labels. Evaluation, learning and the benchmarks all use this."""

from dataclasses import dataclass

import numpy as np
import shapely

POINT_REACH = 1.5
"""Unless told otherwise, a crown matches a point within this many typical crown radii."""


@dataclass(frozen=True)
class Pairs:
    """Crown ``crowns[k]`` goes with label ``labels[k]``; ``quality`` is their IoU, or their closeness."""

    crowns: np.ndarray
    labels: np.ndarray
    quality: np.ndarray

    def take(self, which: np.ndarray) -> "Pairs":
        return Pairs(self.crowns[which], self.labels[which], self.quality[which])


def by_outline(crowns: np.ndarray, labels: np.ndarray, least_iou: float, *, boxes: bool = False) -> Pairs:
    """Every pair of polygons, or of their ``boxes``, whose intersection over union reaches ``least_iou``."""
    if boxes:
        crowns, labels = shapely.envelope(crowns), shapely.envelope(labels)
    c, t = shapely.STRtree(labels).query(crowns)
    areas = shapely.area(crowns)[c], shapely.area(labels)[t]
    a, b = shapely.bounds(crowns)[c], shapely.bounds(labels)[t]
    common = (np.minimum(a[:, 2:], b[:, 2:]) - np.maximum(a[:, :2], b[:, :2])).prod(axis=1)
    at_most, both = np.minimum(common, np.minimum(*areas)), areas[0] + areas[1]
    least_iou -= 1e-9
    possible = at_most >= least_iou * (both - at_most)  # spares most of the costly intersections
    c, t, both = c[possible], t[possible], both[possible]
    shared = shapely.area(shapely.intersection(crowns[c], labels[t]))
    pairs = Pairs(c, t, shared / np.maximum(both - shared, 1e-300))
    return pairs.take((pairs.quality >= least_iou) & (shared > 0))


def near(crowns: np.ndarray, labels: np.ndarray, distance: float) -> Pairs:
    """Every pair of positions (rows of coordinates) at most ``distance`` apart."""
    from scipy.spatial import KDTree

    found = KDTree(crowns).sparse_distance_matrix(KDTree(labels), distance + 1e-9, output_type="ndarray")
    return Pairs(found["i"], found["j"], 1 - found["v"] / distance)


def one_to_one(pairs: Pairs) -> Pairs:
    """As many pairs as can be had with no crown or label used twice, and of those the best."""
    alone = (np.bincount(pairs.crowns)[pairs.crowns] == 1) & (np.bincount(pairs.labels)[pairs.labels] == 1)
    if alone.all():
        return pairs
    from scipy.sparse import coo_array, csgraph

    contested = np.flatnonzero(~alone)
    rows = np.unique(pairs.crowns[contested], return_inverse=True)[1]
    columns = np.unique(pairs.labels[contested], return_inverse=True)[1]
    n, m = rows.max() + 1, columns.max() + 1
    graph = coo_array((np.ones(len(rows)), (rows, columns + n)), (n + m, n + m))
    # The solver is worse than linear, so it gets a few thousand separate tangles at a time.
    batch = csgraph.connected_components(graph, directed=False)[1][rows] // 2000
    for part in (np.flatnonzero(batch == b) for b in np.unique(batch)):
        alone[contested[part]] = _assign(rows[part], columns[part], pairs.quality[contested[part]])
    return pairs.take(alone)


def _assign(rows: np.ndarray, columns: np.ndarray, quality: np.ndarray) -> np.ndarray:
    """Which edges are in the best matching. Each row also has a dear way to stay unmatched."""
    from scipy.sparse import csgraph, csr_array

    rows, columns = (np.unique(v, return_inverse=True)[1] for v in (rows, columns))
    n, m = rows.max() + 1, columns.max() + 1
    cost = np.concatenate([np.rint(1e4 * (2 - quality)), np.full(n, 1e4 * (n + 3))])
    edges = np.concatenate([rows, np.arange(n)]), np.concatenate([columns, m + np.arange(n)])
    graph = csr_array((cost, tuple(e.astype(np.int32) for e in edges)), (n, m + n))
    return csgraph.min_weight_full_bipartite_matching(graph)[1][rows] == columns


def settle(pairs: Pairs, crowns_inside: np.ndarray, labels_inside: np.ndarray) -> tuple[Pairs, np.ndarray]:
    """Match one to one, and return the matches and the crowns that count within a scored area.

    A matched crown goes where its label is, so a tree on the area's edge is not both missed and spurious.
    """
    pairs = one_to_one(pairs.take(labels_inside[pairs.labels] | crowns_inside[pairs.crowns]))
    counted = crowns_inside.copy()
    counted[pairs.crowns] = labels_inside[pairs.labels]
    return pairs.take(labels_inside[pairs.labels]), counted


def detections(
    crowns: np.ndarray, centres: np.ndarray, pairs: Pairs, counted: np.ndarray, wanted: np.ndarray
) -> tuple[int, int, int, int]:
    """The paper's counts: correct detections, false positives, false negatives and joined trees.

    Trees are joined if one crown holds their ``centres`` and no other crown matched them. Each label
    is exactly one of correct, missed and joined.
    """
    partner = np.full(len(centres), -1)
    partner[pairs.labels] = pairs.crowns
    crown, label = shapely.STRtree(shapely.points(centres)).query(crowns)
    holds = counted[crown] & wanted[label] & ((partner[label] == crown) | (partner[label] < 0))
    crown, label = crown[holds], label[holds]
    holds = shapely.contains_xy(crowns[crown], *centres[label].T)
    crown, label = crown[holds], label[holds]
    joining = np.bincount(crown, minlength=len(crowns)) > 1
    correct, joined = int(np.sum(~joining[pairs.crowns])), len(np.unique(label[joining[crown]]))
    return correct, int(counted.sum() - joining.sum()) - correct, int(wanted.sum()) - correct - joined, joined


def f1(matched: float, crowns: float, labels: float) -> float:
    return 2 * matched / (crowns + labels) if crowns + labels else 0.0
