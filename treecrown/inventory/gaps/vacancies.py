"""The empty places of a planting pattern. Points and steps are complex numbers, in metres."""

import numpy as np
from scipy.sparse import coo_array, csgraph
from scipy.spatial import KDTree

from treecrown.inventory.gaps.lattice import Patterns
from treecrown.util.compiled import kernel

_LONGEST_GAP = 7  # places in a row that may be empty; more are a clearing
_FILLED_WITHIN = 0.45  # in spacings: a tree this near to a place fills it
_TRACK_WIDTH = 0.62  # in places: half the width of a treeless strip that is a track
_TRACK_LENGTH = 4.4  # in places: half its length
_TRACK_NEIGHBOURS = 160  # the nearest trees, which may block a track
_PATTERN_NEIGHBOURS = 60  # the nearest trees, which tell if a place lies within their pattern
_ON_LATTICE = 0.2  # in spacings: a tree this near to a point of the place's lattice is on it
_WIDEST_OPENING = np.radians(182)  # the angle over which such trees may leave a place open
_CHUNK = 5000


def _xy(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points.real, points.imag])


def vacancies(
    trees: np.ndarray, radii: np.ndarray, index: KDTree, patterns: Patterns
) -> np.ndarray:
    """Return the empty places that lie among trees of one pattern."""
    along, across, in_step = patterns
    slant = np.real(across * np.conj(along))
    third = np.where(np.abs(slant) > 0.3 * np.abs(along) ** 2, across - np.sign(slant) * along, 0)
    steps = along, across * in_step, third * in_step
    walks = [_walk(trees, index, patterns, sign * step) for step in steps for sign in (1, -1)]
    places, sources = map(np.concatenate, zip(*walks, strict=True))
    if not len(places):
        return places
    places, sources = _merged(places, sources, _FILLED_WITHIN * np.abs(along[sources]))
    distances, nearest = index.query(_xy(places))
    empty = distances > np.maximum(_FILLED_WITHIN * np.abs(along[sources]), 0.8 * radii[nearest])
    for at in np.array_split(np.flatnonzero(empty), len(places) // _CHUNK + 1):
        near = index.query(_xy(places[at]), min(_TRACK_NEIGHBOURS, len(trees)))[1]
        own = sources[at]
        offsets = trees[near] - places[at, None]
        empty[at] = ~_on_track(offsets, along[near], along[own], across[own])
        near = near[:, :_PATTERN_NEIGHBOURS]
        offsets = offsets[:, :_PATTERN_NEIGHBOURS]
        fellows = _has_step(patterns, near, along[own, None])
        fellows &= _on_lattice(offsets, along[own, None], across[own, None], in_step[own, None])
        empty[at] &= _is_among(offsets, fellows) & (fellows[:, :8].mean(axis=1) >= 0.5)
    return places[empty]


def _has_step(patterns: Patterns, rows: np.ndarray, steps: np.ndarray) -> np.ndarray:
    along = patterns.along[rows]
    across = patterns.across[rows]
    theirs = along, across, along + across, along - across
    misses = [np.abs(steps - sign * step) for step in theirs for sign in (1, -1)]
    return np.min(misses, axis=0) < 0.12 * np.abs(steps)


def _on_lattice(
    offsets: np.ndarray, along: np.ndarray, across: np.ndarray, in_step: np.ndarray
) -> np.ndarray:
    rows = np.rint((offsets / along).imag / (across / along).imag)
    rest = (offsets - rows * across) / along
    miss = np.hypot(rest.imag, (rest.real - np.rint(rest.real)) * (in_step | (rows == 0)))
    return miss < _ON_LATTICE + 0.02 * np.abs(offsets / along)


def _is_among(offsets: np.ndarray, fellows: np.ndarray) -> np.ndarray:
    """Return which places are surrounded by trees of their own pattern.

    Beyond those lies the headland.
    """
    angles = np.angle(offsets)
    angles = np.sort(
        np.where(fellows, angles, angles[np.arange(len(angles)), fellows.argmax(axis=1), None])
    )
    return np.diff(angles, append=angles[:, :1] + 2 * np.pi).max(axis=1) < _WIDEST_OPENING


def _walk(
    trees: np.ndarray, index: KDTree, patterns: Patterns, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Step from each tree to the next.

    Return the places passed on the way, which are empty, and the trees that led to them.

    Where none comes, the first two may still be, at the block's edge.
    """
    rows = np.flatnonzero(steps)
    places = [np.empty(0, complex)]
    sources = [np.empty(0, int)]
    for count in range(1, _LONGEST_GAP + 2):
        distances, ends = index.query(_xy(trees[rows] + count * steps[rows]))
        arrived = distances < (_FILLED_WITHIN + 0.01 * count) * np.abs(patterns.along[rows])
        alike = arrived & _has_step(patterns, ends, steps[rows])
        first = rows[alike]
        last = ends[alike]
        for passed in range(1, count):
            places.append(trees[first] + (trees[last] - trees[first]) * passed / count)
            sources.append(first)
        rows = rows[~arrived]
    places += [trees[rows] + count * steps[rows] for count in (1, 2)]
    return np.concatenate(places), np.concatenate([*sources, rows, rows])


def _merged(
    places: np.ndarray, sources: np.ndarray, reach: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the places that walks in several directions have found."""
    distances, nearest = KDTree(_xy(places)).query(_xy(places), [2, 3, 4, 5])
    rows, columns = np.nonzero(distances < reach[:, None])
    graph = coo_array((np.ones(len(rows)), (rows, nearest[rows, columns])), (len(places),) * 2)
    groups = csgraph.connected_components(graph, directed=False)[1]
    means = (
        np.bincount(groups, places.real) + 1j * np.bincount(groups, places.imag)
    ) / np.bincount(groups)
    return means, sources[np.unique(groups, return_index=True)[1]]


@kernel
def _on_track(
    steps: np.ndarray, theirs: np.ndarray, along: np.ndarray, across: np.ndarray
) -> np.ndarray:
    """Return which places have a treeless strip running through them.

    ``steps`` lead from each place to the trees around it.

    A tree whose own step, in ``theirs``, is of another block ends the track and does not block it.
    """
    track = np.zeros(len(steps), np.bool_)
    for n in range(len(steps)):
        own = steps[n] / along[n]
        x = own.real
        y = own.imag / abs((across[n] / along[n]).imag)
        # The steps of one square or triangular grid are alike in this.
        turns = (theirs[n] / along[n]) ** 12
        ours = (turns.real > 0.5 * np.abs(turns)) | (np.abs(own) < 2)
        for angle in np.arange(36) * np.pi / 36:
            cos = np.cos(angle)
            sin = np.sin(angle)
            blocked = False
            for k in range(len(x)):
                ahead = x[k] * cos + y[k] * sin
                aside = y[k] * cos - x[k] * sin
                if ours[k] and abs(ahead) < _TRACK_LENGTH and abs(aside) < _TRACK_WIDTH:
                    blocked = True
                    break
            track[n] |= not blocked
    return track
