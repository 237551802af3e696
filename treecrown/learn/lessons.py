"""Views of the labels, and the steps of descent that teach them to a network."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from treecrown.evidence.views import Imagery, View
from treecrown.learn.scenes import Scene
from treecrown.learn.truth import guided, truth_of
from treecrown.networks.descent import Batch, Descent, rate_at
from treecrown.networks.planes import UNIMAGED_PLANE
from treecrown.networks.teacher import TURNS, VIEW, Network
from treecrown.networks.unet import OUTPUTS

f32 = np.float32
MANY_LABELS = 1000  # from so many on, more labels earn no more views or steps
_HALF_TRUST = 20  # so many labels move a network half of the way that descent would
_PARTS = 2  # of a batch, for threads to share
_VIEWS_PER_PART = 3
_DROPOUT = 0.2  # the share of DINOv2's features that each view loses


class Place(NamedTuple):
    """A view to learn from."""

    view: View
    imagery: Imagery
    truth: np.ndarray
    """What labels say of it."""
    guide_weight: float
    """How much a guide's outputs count where they are silent."""
    folds: np.ndarray | None = None
    """Each pixel's fold of the labelled ground, or −1."""


class Lesson(NamedTuple):
    """A place as the network reads it. All its arrays are turned as its view is."""

    inputs: Batch
    truth: np.ndarray
    guide: np.ndarray
    guide_weight: np.ndarray
    folds: np.ndarray | None

    def example(self, held_out: int | None) -> Batch:
        """Return the inputs, and last what the network should answer, without the labels of one
        fold.
        """
        truth = self.truth.astype(f32)
        if held_out is not None and self.folds is not None:
            truth[OUTPUTS:] *= self.folds != held_out
        return *self.inputs, guided(truth, self.guide, self.guide_weight)


def effort_for(labels: int, limits: tuple[int, int]) -> int:
    """Return a number within ``limits`` that grows with the square root of the labels."""
    least, most = limits
    return max(int(most * np.sqrt(min(labels / MANY_LABELS, 1))), least)


def trust_in(labels: int) -> float:
    """Return the share of the way from its old weights that so many labels may move a network.

    Taken all the way, a few labels make it miss the trees that look unlike those few.
    """
    return labels / (labels + _HALF_TRUST)


def places_at_labels(
    scenes: Sequence[Scene],
    count: int,
    zooms: Sequence[float],
    guide_weight: float,
    threads: Executor,
    folds: Sequence[Sequence[Scene]] = (),
) -> list[Place]:
    """Return views around labels drawn at random, turned every way.

    They take turns at the ``zooms``, which are in rungs from the scenes' own grid.
    """
    counts = np.array([scene.counted.sum() for scene in scenes])
    drawn_scenes = np.random.default_rng(0).choice(len(scenes), count, p=counts / counts.sum())
    drawn = np.column_stack([drawn_scenes, np.arange(count) % len(zooms)])

    def places_in(number: int, zoom: int) -> list[Place]:
        scene = scenes[number].zoomed(2 ** (zooms[zoom] / 2))
        if not scene.counted.any():
            return []
        rng = np.random.default_rng([number, zoom])
        truth = truth_of(scene)
        fold_of = np.full(scene.cover.shape, -1, np.int8)
        for fold, parts in enumerate(folds):
            fold_of[scene.known_in(parts)] = fold
        places = []
        wanted = np.sum((drawn == (number, zoom)).all(axis=1))
        for centre in rng.choice(scene.centres[scene.counted], wanted):
            corner = centre - VIEW / 2 + rng.uniform(-VIEW / 3, VIEW / 3, 2)
            corner = (
                corner.clip(0, np.subtract(scene.cover.shape[::-1], VIEW)) // 2 * 2 + scene.box[:2]
            )
            view = View(scene.grid, int(corner[0]), int(corner[1]), TURNS[rng.integers(len(TURNS))])
            at = view.box.within(scene.box)
            places.append(
                Place(view, scene.imagery, truth[:, *at].copy(), guide_weight, fold_of[at].copy())
            )
        return places

    return [place for some in threads.map(places_in, *np.unique(drawn, axis=0).T) for place in some]


def lesson_at(place: Place, network: Network, guide: Network) -> Lesson | None:
    """Look at a place. Return None if it is not imaged."""
    view = place.view
    inputs = view.inputs(network, place.imagery)
    if inputs is None:
        return None
    if guide is network:
        of_guide: tuple[np.ndarray, ...] | None = inputs
    else:
        of_guide = view.inputs(guide, place.imagery)
    assert of_guide
    return Lesson(
        inputs=tuple(array.astype(np.float16) for array in inputs),
        truth=view.turn.of(place.truth).astype(np.float16),
        guide=guide.outputs(of_guide),
        guide_weight=f32(place.guide_weight) * (inputs[0][UNIMAGED_PLANE] == 0),
        folds=None if place.folds is None else view.turn.of(place.folds),
    )


def trained(
    network: Network,
    lessons: Sequence[Lesson],
    steps: int,
    rate: float,
    threads: Executor,
    tick: Callable[[], object],
    held_out: int | None = None,
) -> np.ndarray:
    """Return the weights after ``steps`` on the lessons, without the fold ``held_out``."""
    if not lessons:
        return network.weights
    descent = Descent(network.net, network.weights)
    for step in range(steps):
        parts = [partial(_batch, lessons, held_out, step, part) for part in range(_PARTS)]
        descent.step(parts, rate * rate_at(step, steps), threads)
        tick()
    return descent.weights


def _batch(lessons: Sequence[Lesson], held_out: int | None, step: int, part: int) -> Batch:
    rng = np.random.default_rng([step, part])
    chosen = [
        lessons[n].example(held_out) for n in rng.integers(len(lessons), size=_VIEWS_PER_PART)
    ]
    planes, *features, truth = (
        np.stack(arrays, axis=1, dtype=f32) for arrays in zip(*chosen, strict=True)
    )
    if not features:  # DINOv2's features cannot be turned, but a student's inputs can
        turn = TURNS[rng.integers(len(TURNS))]
        return turn.of(planes).copy(), turn.of(truth).copy()
    kept = rng.random((*features[0].shape[:2], 1, 1)) > _DROPOUT
    features[0] *= kept / f32(1 - _DROPOUT)
    return planes, features[0], truth
