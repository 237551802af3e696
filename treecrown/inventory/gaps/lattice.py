"""The planting pattern around each tree.

Points are rows of (x, y) in metres; steps are complex numbers.

Each patch of some eighty trees proposes the pattern whose steps recur most among its neighbours.
Each tree then takes the best of the patterns of the patches around it, which draws the line between
two blocks.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from treecrown.layers.store import chunks
from treecrown.util.compiled import kernel

_PATCH_TREES = 100  # the most trees in a patch
_FEWEST_TREES = 12  # with fewer, there is no pattern
_NEIGHBOURS = 24  # of each tree, whose steps are counted
_PATCHES_AROUND = 7  # whose patterns a tree may take
# In spacings: how far a tree may stand from its place before it counts for much less.
_SLACK = 0.2
_LEAST_FIT = 0.22  # the share of the trees at which a pattern's step must be found
_OVER_CHANCE = 1.9  # and how many times as often as the same step turned any way
_TURNS = np.exp(1j * np.pi * (np.arange(12) + 0.5) / 12)


class Patterns(NamedTuple):
    """For each tree. All are 0 for a tree on no pattern."""

    along: np.ndarray
    """The step to the next place in its row."""
    across: np.ndarray
    """The shortest step to a place in the next row; straight across, where the rows are not in
    step.
    """
    in_step: np.ndarray


def patterns_of(points: np.ndarray, index: KDTree) -> Patterns:
    none = np.zeros(len(points), complex)
    found = Patterns(none, none.copy(), np.zeros(len(points), bool))
    if len(points) < _FEWEST_TREES:
        return found
    patches = list(chunks(points, _PATCH_TREES))
    places = points @ (1, 1j)

    def steps_from(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near = index.query(points[rows], min(_NEIGHBOURS + 1, len(points)))[1][:, 1:]
        return places[near] - places[rows, None], near

    proposals = [_proposal(steps_from(rows)[0]) for rows in patches]
    middles = np.array([points[rows].mean(axis=0) for rows in patches])
    around = KDTree(middles).query(middles, list(range(1, min(_PATCHES_AROUND, len(patches)) + 1)))[
        1
    ]
    for rows, others in zip(patches, around, strict=True):
        if options := [proposal for n in others if (proposal := proposals[n])]:
            close = np.column_stack([rows, steps_from(rows)[1][:, :6]])
            heard, at = np.unique(close, return_inverse=True)
            steps = steps_from(heard)[0]
            fits = np.array(
                [_excess(steps, *option)[at.reshape(close.shape)] for option in options]
            )
            in_step = np.array([[option[2]] for option in options])
            merits = fits.mean(axis=2) + fits[..., 0] / 2 + 0.03 * in_step
            on = merits.max(axis=0) > 0.17
            for column, values in zip(found, zip(*options, strict=True), strict=True):
                column[rows[on]] = np.array(values)[merits.argmax(axis=0)[on]]
    return found


def _offsets(along: complex, across: complex, in_step: bool) -> np.ndarray:
    if in_step:
        return np.array([along, 2 * along, across, across - along, across + along])
    return np.array([along, 2 * along, 3 * along])


def _excess(steps: np.ndarray, along: complex, across: complex, in_step: bool) -> np.ndarray:
    """Return for each tree, how much more often than by chance it has neighbours where the pattern
    says.
    """
    offsets = _offsets(along, across, in_step)
    turned = np.outer([1, *_TURNS[2::3]], offsets)
    fits = _fits(steps, turned.ravel(), _SLACK * abs(along)).reshape(len(steps), *turned.shape)
    return fits[:, 0].mean(axis=1) - fits[:, 1:].mean(axis=(1, 2))


def _proposal(steps: np.ndarray) -> tuple[complex, complex, bool] | None:
    nearest = np.median(np.abs(steps[:, 0]))
    slack = _SLACK * max(nearest, 1e-3)
    tries = steps[:: len(steps) // 16 + 1, :10].ravel()
    for _ in range(3):
        tries = _climbed(steps, tries, slack)
    heights = _fits(steps, tries, slack).mean(axis=0) * (np.abs(tries) > 0.6 * nearest)
    strong = tries[heights >= 0.6 * heights.max()]
    along = complex(strong[np.argmin(np.abs(strong))])
    offsets = np.array([along, 2 * along])
    fits = _fits(steps, np.outer([1, *_TURNS], offsets).ravel(), slack).mean(axis=0).reshape(-1, 2)
    over_chance = fits[0].sum() > (_OVER_CHANCE + 10 / len(steps)) * np.median(fits[1:].sum(axis=1))
    if not (abs(along) > 0 and fits[0, 0] > _LEAST_FIT and over_chance):
        return None
    # In the row's own frame the next row is the commonest distance across, and its places are whole
    # steps apart.
    own = (steps / along).ravel()
    own = np.where(own.imag < 0, -own, own)[np.abs(own.imag) > 0.55]
    if len(own) < len(steps):
        return along, 4j * along, False
    distances = np.quantile(own.imag, np.linspace(0.02, 0.98, 33))
    counts = (np.abs(own.imag - distances[:, None]) < 0.25).sum(axis=1)
    first = distances[np.argmax(counts > 0.6 * counts.max())]
    for _ in range(3):
        first = own.imag[np.abs(own.imag - first) < 0.35].mean()
    phase = np.exp(2j * np.pi * own.real[np.abs(own.imag - first) < 0.35]).mean()
    in_step = bool(abs(phase) > 0.35)
    return along, complex(along * (in_step * np.angle(phase) / (2 * np.pi) + 1j * first)), in_step


@kernel
def _fits(steps: np.ndarray, offsets: np.ndarray, slack: float) -> np.ndarray:
    """Return, from 0 to 1, how well each tree has neighbours at each offset, on both sides."""
    fits = np.empty((len(steps), len(offsets)))
    for n in range(len(steps)):
        for k in range(len(offsets)):
            ahead = behind = 1e30
            for step in steps[n]:
                ahead = min(
                    ahead, (step.real - offsets[k].real) ** 2 + (step.imag - offsets[k].imag) ** 2
                )
                behind = min(
                    behind, (step.real + offsets[k].real) ** 2 + (step.imag + offsets[k].imag) ** 2
                )
            reach = 4 * slack**2
            fits[n, k] = (max(1 - ahead / reach, 0) ** 2 + max(1 - behind / reach, 0) ** 2) / 2
    return fits


@kernel
def _climbed(steps: np.ndarray, tries: np.ndarray, slack: float) -> np.ndarray:
    """Move each trial step to the mean of the steps near it."""
    out = tries.copy()
    for k in range(len(tries)):
        total = 0j
        count = 0
        for step in steps.ravel():
            if (step.real - tries[k].real) ** 2 + (step.imag - tries[k].imag) ** 2 < (
                1.6 * slack
            ) ** 2:
                total = total + step
                count = count + 1
        out[k] = total / count if count else tries[k]
    return out
