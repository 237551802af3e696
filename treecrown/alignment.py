"""How far two sources of the same trees lie apart: two flights, labels and imagery, or heights and
imagery.

Each pair of an old and a new crown votes for the step between them. On a planted grid a whole row's
offset gets nearly as many votes as the truth. The truth still wins, because a vote is narrow and
needs crowns of like size: only the right step matches each tree's own small offset, its size, and
the gaps.
"""

from typing import NamedTuple

import numpy as np

from treecrown.contour.filters import blur
from treecrown.util.compiled import kernel

_SQUARE_SIDE = 30.0  # in crown radii: the side of a square that shares one shift
# In crown radii: the standard deviation by which a voter's weight falls from the square's middle.
_VOTER_REACH = 22.0
_VOTE_WIDTH = 0.14  # in crown radii: the side of the cells that votes are counted in
_LARGEST_SHIFT = 12.0  # metres
_LARGEST_SHIFT_RADII = 3.0  # the largest shift in crown radii, if that is more
# Votes are gathered so much further, so that a shift at the limit, or somewhat past it, is seen
# whole.
_SPARE = 1.6
_FEWEST_TREES = 4.0  # with fewer, no shift is sought
_MOST_VOTERS = 500  # for one square
# Between equals the smaller shift wins: the largest is handicapped by this share.
_HANDICAP = 0.1
_CLEAR_PEAK = 3.0  # a square's peak counts if it is so many times what chance gives
_SHARED_WEIGHT = 0.25  # how much the votes of all squares count beside a square's own

_SAME_TREE = 0.5
"""In crown radii: two places this near are one tree, so a smaller shift does no harm."""
_LEAST_GAIN = 1.5  # a shift must pair this many times as many trees as no shift does
_SIGNIFICANCE = 1e-3  # the probability with which chance may pair as many
_MOST_SAMPLED = 3000


class Offset(NamedTuple):
    """In metres along x and y, or in pixels where there is no georeferencing."""

    x: float
    y: float

    def describe(self, unit: str = "m") -> str:
        if unit != "m":
            return f"{self.x:+.1f} {unit} along x and {self.y:+.1f} along y"
        east = "east" if self.x >= 0 else "west"
        north = "north" if self.y >= 0 else "south"
        return f"{abs(self.x):.1f} m {east} and {abs(self.y):.1f} m {north}"


def offset_of(places: np.ndarray, trees: np.ndarray, radius: float) -> Offset | None:
    """Return how far ``places`` lie from ``trees`` as a whole.

    It is None if they line up, or if no shift clearly helps.

    Both are rows of (x, y) in metres, and ``radius`` is the typical crown's.
    """
    from scipy.spatial import KDTree
    from scipy.special import bdtrc

    if min(len(places), len(trees)) < _FEWEST_TREES:
        return None
    if len(places) > _MOST_SAMPLED:
        places = places[
            np.argsort(np.hypot(*(places - places[len(places) // 2]).T))[:_MOST_SAMPLED]
        ]
    index = KDTree(trees)
    reach = _SPARE * max(_LARGEST_SHIFT, _LARGEST_SHIFT_RADII * radius)

    def paired(shift: np.ndarray) -> int:
        distances = index.query(places + shift, distance_upper_bound=_SAME_TREE * radius)[0]
        return int(np.isfinite(distances).sum())

    unmoved = paired(np.zeros(2))
    if _LEAST_GAIN * unmoved > len(places):
        return None
    near = trees[
        np.unique(np.concatenate([[], *index.query_ball_point(places, 2 * reach)])).astype(int)
    ]
    step = _VOTE_WIDTH * radius
    half = int(np.ceil(reach / step))
    sizeless = [np.column_stack([points, np.zeros(len(points))]) for points in (places, near)]
    shift = step * _peak(_votes(sizeless[0], np.ones(len(places)), sizeless[1], step, half), 0)[0]
    chance = np.mean(
        [paired(other) for other in np.random.default_rng(0).uniform(-reach, reach, (30, 2))]
    )
    tries = (reach / (_SAME_TREE * radius)) ** 2
    moved = paired(shift)
    luck = tries * bdtrc(moved - 1, len(places), max(float(chance), 0.5) / len(places))
    matters = np.hypot(*shift) > _SAME_TREE * radius / 2
    real = matters and moved > _LEAST_GAIN * unmoved and luck < _SIGNIFICANCE
    if not real:
        return None
    return Offset(*(-shift).round(2).tolist())


def _peak(votes: np.ndarray, shared: np.ndarray | float) -> tuple[np.ndarray, bool]:
    """Return the best step, in cells from the middle of ``votes``; and whether it stands clear of
    chance.
    """
    half = len(votes) // 2
    handicap = 1 - _HANDICAP * np.hypot(*np.indices(votes.shape) - half) / half
    surface = (blur(votes, 1.0) + blur(votes, 2.5) + _SHARED_WEIGHT * shared) * handicap
    middle = np.unravel_index(np.argmax(surface), surface.shape)
    top = tuple(slice(max(at - 3, 0), min(at + 4, len(votes))) for at in middle)
    total = votes[top].sum()
    step = (np.mgrid[top][::-1] * votes[top]).sum(axis=(1, 2)) / max(total, 1e-9) - half
    return step, bool(total > max(_FEWEST_TREES / 2, _CLEAR_PEAK * votes.mean() * votes[top].size))


def local_shifts(old: np.ndarray, new: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the shift from old to new at each of ``places``, and whether any shift was found.

    Crowns are rows of (x, y, radius) in metres.
    """
    from scipy.spatial import KDTree

    if min(len(old), len(new)) < _FEWEST_TREES:
        return np.zeros((len(places), 2)), False
    radius = float(np.median(old[:, 2]))
    farthest = _SPARE * max(_LARGEST_SHIFT, _LARGEST_SHIFT_RADII * radius)
    step = _VOTE_WIDTH * radius
    half = int(np.ceil(farthest / step))
    indices = KDTree(old[:, :2]), KDTree(new[:, :2])
    sized = [np.column_stack([t[:, :2], np.log(t[:, 2] / np.median(t[:, 2]))]) for t in (old, new)]

    def votes(middle: np.ndarray) -> np.ndarray:
        reach = 2 * _VOTER_REACH * radius
        distances, rows = indices[0].query(middle, _MOST_VOTERS, distance_upper_bound=reach)
        distances = distances[rows < len(old)]
        rows = rows[rows < len(old)]
        others = indices[1].query_ball_point(middle, distances.max(initial=0) + 1.5 * farthest)
        weights = np.exp(-0.5 * (distances / (_VOTER_REACH * radius)) ** 2)
        return _votes(sized[0][rows], weights, sized[1][others].reshape(-1, 3), step, half)

    cells, cell_of = np.unique(
        (old[:, :2] // (_SQUARE_SIDE * radius)) @ (1, 1j), return_inverse=True
    )
    middles = np.column_stack(
        [np.bincount(cell_of, old[:, n]) / np.bincount(cell_of) for n in (0, 1)]
    )
    shared = blur(
        np.mean([votes(middle) for middle in middles[:: len(cells) // 200 + 1]], axis=0), 2.5
    )
    found = np.full((len(cells), 2), np.nan)
    for n, middle in enumerate(middles):
        shift, clear = _peak(votes(middle), shared)
        found[n] = shift if clear else np.nan
    sure = np.isfinite(found[:, 0])
    if not sure.any():
        return np.zeros((len(places), 2)), False
    return step * found[sure][KDTree(middles[sure]).query(places)[1]], True


@kernel
def _votes(
    old: np.ndarray, weights: np.ndarray, new: np.ndarray, step: float, half: int
) -> np.ndarray:
    """Count the votes for each step from an old crown to a new one.

    Crowns are rows of (x, y, log size).
    """
    votes = np.zeros((2 * half + 1, 2 * half + 1))
    for i in range(len(old)):
        for j in range(len(new)):
            x = (new[j, 0] - old[i, 0]) / step + half
            y = (new[j, 1] - old[i, 1]) / step + half
            if 0 <= x < 2 * half and 0 <= y < 2 * half:
                unlike = (new[j, 2] - old[i, 2]) ** 2
                vote = weights[i] * (0.6 / (1 + unlike / 0.1) + 0.4 / (1 + unlike / 0.004))
                column = int(x)
                row = int(y)
                fx = x - column
                fy = y - row
                votes[row, column] += vote * (1 - fx) * (1 - fy)
                votes[row, column + 1] += vote * fx * (1 - fy)
                votes[row + 1, column] += vote * (1 - fx) * fy
                votes[row + 1, column + 1] += vote * fx * fy
    return votes
