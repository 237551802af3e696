"""How far one flight lies from another, place by place, going by their crowns.

Each pair of an old and a new crown votes for the step between them. On a planted grid a whole row's offset
gets nearly as many votes as the truth. The truth still wins, because a vote is narrow and needs crowns of
like size: only the right step matches each tree's own small offset, its size, and the gaps.
"""

import numpy as np

from treecrown.model.filters import blur
from treecrown.util.compiled import kernel

# In typical crown radii: the side of a square that shares one shift, the reach of its votes, and their width.
_SIDE, _HEARD, _WIDTH = 30.0, 22.0, 0.14
# The largest shift: in metres, or in crown radii if that is more.
_FARTHEST, _FARTHEST_RADII = 12.0, 3.0
_FEWEST, _MOST_VOTERS = 4.0, 500
# Between equals the smaller shift wins: the largest is handicapped by this share.
_HANDICAP = 0.06
# A square's peak counts if it is so many times what chance gives. The votes of all squares count by the
# second.
_CLEAR, _SHARED = 3.0, 0.25


def local_shifts(old: np.ndarray, new: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, bool]:
    """From old to new, at each of ``places``; and whether any was found.

    Crowns are rows of (x, y, radius) in metres.
    """
    from scipy.spatial import KDTree

    if min(len(old), len(new)) < _FEWEST:
        return np.zeros((len(places), 2)), False
    radius = float(np.median(old[:, 2]))
    farthest, step = max(_FARTHEST, _FARTHEST_RADII * radius), _WIDTH * radius
    half = int(np.ceil(farthest / step))
    indices = KDTree(old[:, :2]), KDTree(new[:, :2])
    sized = [
        np.column_stack([trees[:, :2], np.log(trees[:, 2] / np.median(trees[:, 2]))]) for trees in (old, new)
    ]
    handicap = 1 - _HANDICAP * np.hypot(*np.indices((2 * half + 1,) * 2) - half) / half

    def votes(middle: np.ndarray) -> np.ndarray:
        distances, rows = indices[0].query(middle, _MOST_VOTERS, distance_upper_bound=2 * _HEARD * radius)
        distances, rows = distances[rows < len(old)], rows[rows < len(old)]
        others = indices[1].query_ball_point(middle, distances.max(initial=0) + 1.5 * farthest)
        weights = np.exp(-0.5 * (distances / (_HEARD * radius)) ** 2)
        return _votes(sized[0][rows], weights, sized[1][others].reshape(-1, 3), step, half)

    cells, cell_of = np.unique((old[:, :2] // (_SIDE * radius)) @ (1, 1j), return_inverse=True)
    middles = (
        np.column_stack([np.bincount(cell_of, old[:, n]) for n in (0, 1)]) / np.bincount(cell_of)[:, None]
    )
    shared = blur(np.mean([votes(middle) for middle in middles[:: len(cells) // 200 + 1]], axis=0), 2.5)
    found = np.full((len(cells), 2), np.nan)
    for n, middle in enumerate(middles):
        own = votes(middle)
        surface = (blur(own, 1.0) + blur(own, 2.5) + _SHARED * shared) * handicap
        y, x = np.unravel_index(np.argmax(surface), surface.shape)
        top = np.s_[max(y - 3, 0) : y + 4, max(x - 3, 0) : x + 4]
        if own[top].sum() > max(_FEWEST / 2, _CLEAR * own.mean() * own[top].size):
            found[n] = (np.mgrid[top][::-1] * own[top]).sum(axis=(1, 2)) / own[top].sum() - half
    sure = np.isfinite(found[:, 0])
    if not sure.any():
        return np.zeros((len(places), 2)), False
    return step * found[sure][KDTree(middles[sure]).query(places)[1]], True


@kernel
def _votes(old: np.ndarray, weights: np.ndarray, new: np.ndarray, step: float, half: int) -> np.ndarray:
    """Crowns are rows of (x, y, log size)."""
    votes = np.zeros((2 * half + 1, 2 * half + 1))
    for i in range(len(old)):
        for j in range(len(new)):
            x, y = (new[j, 0] - old[i, 0]) / step + half, (new[j, 1] - old[i, 1]) / step + half
            if 0 <= x < 2 * half and 0 <= y < 2 * half:
                unlike = (new[j, 2] - old[i, 2]) ** 2
                vote = weights[i] * (0.6 / (1 + unlike / 0.1) + 0.4 / (1 + unlike / 0.004))
                column, row = int(x), int(y)
                fx, fy = x - column, y - row
                votes[row, column] += vote * (1 - fx) * (1 - fy)
                votes[row, column + 1] += vote * fx * (1 - fy)
                votes[row + 1, column] += vote * (1 - fx) * fy
                votes[row + 1, column + 1] += vote * fx * fy
    return votes
