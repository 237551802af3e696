"""The empty places of a planting pattern. Points and steps are complex numbers, in metres."""

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from treecrown.inventory.lattice import Patterns
from treecrown.util.compiled import kernel

# So many places in a row may be empty; more are a clearing. A tree within this share of a spacing fills a
# place.
_LONGEST, _FILLS = 7, 0.45
# A track is a strip with no tree, of this half width and half length in places.
_TRACK_WIDTH, _TRACK_LENGTH, _AROUND = 0.62, 4.4, 80
_CHUNK = 20_000


def _xy(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points.real, points.imag])


def vacancies(
    trees: np.ndarray, radii: np.ndarray, index: KDTree, patterns: Patterns
) -> tuple[np.ndarray, np.ndarray]:
    """The empty places that lie between trees of one pattern, and for each a tree of that pattern."""
    along, across, in_step = patterns
    slant = np.real(across * np.conj(along))
    third = np.where(np.abs(slant) > 0.3 * np.abs(along) ** 2, across - np.sign(slant) * along, 0)
    walks = [_walk(trees, index, patterns, step) for step in (along, across * in_step, third * in_step)]
    places, sources = map(np.concatenate, zip(*walks, strict=True))
    if not len(places):
        return places, sources
    places, sources = _merged(places, sources, _FILLS * np.abs(along[sources]))
    distances, nearest = index.query(_xy(places))
    empty = distances > np.maximum(_FILLS * np.abs(along[sources]), 0.8 * radii[nearest])
    for at in np.array_split(np.arange(len(places)), len(places) // _CHUNK + 1):
        near = index.query(_xy(places[at]), min(_AROUND, len(trees)))[1]
        empty[at] &= ~_on_track(trees[near] - places[at, None], along[sources[at]], across[sources[at]])
    return places[empty], sources[empty]


def _walk(
    trees: np.ndarray, index: KDTree, patterns: Patterns, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From each tree, step on to the next tree. The places passed on the way are empty."""
    rows, places, sources = np.flatnonzero(steps), [np.empty(0, complex)], [np.empty(0, int)]
    for count in range(1, _LONGEST + 2):
        distances, ends = index.query(_xy(trees[rows] + count * steps[rows]))
        spacing = np.abs(patterns.along[rows])
        arrived = distances < (_FILLS + 0.01 * count) * spacing
        theirs = [patterns.along[ends], patterns.across[ends]]
        theirs += [theirs[0] + theirs[1], theirs[0] - theirs[1]]
        alike = np.min(
            [np.abs(steps[rows] - sign * step) for step in theirs for sign in (1, -1)], axis=0
        ) < 0.2 * np.abs(steps[rows])
        first, last = rows[arrived & alike], ends[arrived & alike]
        for passed in range(1, count):
            places.append(trees[first] + (trees[last] - trees[first]) * passed / count)
            sources.append(first)
        rows = rows[~arrived]
    return np.concatenate(places), np.concatenate(sources)


def _merged(places: np.ndarray, sources: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Walks in several directions find the same place."""
    distances, nearest = KDTree(_xy(places)).query(_xy(places), [2, 3])
    rows, columns = np.nonzero(distances < reach[:, None])
    graph = coo_array((np.ones(len(rows)), (rows, nearest[rows, columns])), (len(places),) * 2)
    groups = csgraph.connected_components(graph, directed=False)[1]
    means = (np.bincount(groups, places.real) + 1j * np.bincount(groups, places.imag)) / np.bincount(groups)
    return means, sources[np.unique(groups, return_index=True)[1]]


@kernel
def _on_track(steps: np.ndarray, along: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Does a treeless strip run through each place? ``steps`` lead from it to the trees around."""
    track = np.zeros(len(steps), np.bool_)
    for n in range(len(steps)):
        own = steps[n] / along[n]
        x, y = own.real, own.imag / abs((across[n] / along[n]).imag)
        for angle in np.arange(36) * np.pi / 36:
            cos, sin, blocked = np.cos(angle), np.sin(angle), False
            for k in range(len(x)):
                if (
                    abs(x[k] * cos + y[k] * sin) < _TRACK_LENGTH
                    and abs(y[k] * cos - x[k] * sin) < _TRACK_WIDTH
                ):
                    blocked = True
                    break
            track[n] |= not blocked
    return track
