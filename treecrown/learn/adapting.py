"""Adapting the teacher to labels.

Wherever the labels are silent it is held to what it said before, there and all over the imagery. So a few
labels from one spot cannot pull it away from what it knew elsewhere.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

from treecrown.evidence.views import LOOKS, Imagery, View
from treecrown.learn.sampling import Spot, view_near
from treecrown.learn.scenes import Scene, label_count
from treecrown.learn.truth import guided, truth_of
from treecrown.networks.descent import TRUTHS, Batch, Descent, rate_at
from treecrown.networks.planes import UNIMAGED_PLANE
from treecrown.networks.teacher import TURNS, VIEW, Teacher

f32 = np.float32
VIEWS, STEPS = (24, 320), (30, 320)
"""Of the labels, and of descent: for a few labels, and for many."""
_MANY = 1000
_RATE, _PARTS, _VIEWS_A_PART = 5e-4, 2, 3
_DROPPED = 0.2
"""The share of DINOv2's features that each view loses, against learning the labels by heart."""
_TRUSTED = 20
"""So many labels move the weights half of the way that descent would."""


def effort_for(labels: int) -> tuple[int, int]:
    """How many views and steps so many labels are worth."""
    share = np.sqrt(min(labels / _MANY, 1))
    views, steps = (max(int(share * most), least) for least, most in (VIEWS, STEPS))
    return views, steps


def adapted(
    teacher: Teacher,
    scenes: Sequence[Scene],
    spots: Sequence[Spot],
    radius: float,
    threads: Executor,
    tick: Callable[..., object],
) -> Teacher:
    """``scenes`` are on the grid of ``radius``. Without labels, the teacher stays as it is."""
    if not (labels := label_count(scenes)):
        return teacher
    views, steps = effort_for(labels)
    places = _at_labels(scenes, views, threads) + _elsewhere(spots[: VIEWS[0]], scenes, radius)
    examples = [
        example for example in threads.map(lambda place: _example(teacher, *place), places) if example
    ]
    tick(len(places))

    def batch(step: int, part: int) -> Batch:
        rng = np.random.default_rng([step, part])
        chosen = [examples[n] for n in rng.integers(len(examples), size=_VIEWS_A_PART)]
        planes, *features, truth = (
            np.stack(arrays, axis=1, dtype=f32) for arrays in zip(*chosen, strict=True)
        )
        for array in features:
            array *= (rng.random((*array.shape[:2], 1, 1)) > _DROPPED) / f32(1 - _DROPPED)
        return planes, *features, truth

    descent = Descent(teacher.net, teacher.weights)
    for step in range(steps):
        parts = [partial(batch, step, part) for part in range(_PARTS)]
        descent.step(parts, _RATE * rate_at(step, steps), threads)
        tick()
    trust = f32(labels / (labels + _TRUSTED))
    return replace(teacher, weights=teacher.weights + trust * (descent.weights - teacher.weights))


Place = tuple[View, Imagery, np.ndarray]
"""A view, and what labels say of it."""


def _at_labels(scenes: Sequence[Scene], count: int, threads: Executor) -> list[Place]:
    """Around labels drawn at random, at each of the teacher's scales and turned every way."""
    rng = np.random.default_rng(0)
    counts = np.array([scene.counted.sum() for scene in scenes])
    drawn = np.column_stack(
        [rng.choice(len(scenes), count, p=counts / counts.sum()), np.arange(count) % len(LOOKS)]
    )

    def places_in(number: int, look: int) -> list[Place]:
        scene, own = scenes[number].zoomed(LOOKS[look]), np.random.default_rng([number, look])
        if not scene.counted.any():
            return []
        truth, places = truth_of(scene), []
        for centre in own.choice(scene.centres[scene.counted], np.sum((drawn == (number, look)).all(axis=1))):
            corner = centre - VIEW / 2 + own.uniform(-VIEW / 3, VIEW / 3, 2)
            left, top = (
                (corner.clip(0, np.subtract(scene.cover.shape[::-1], VIEW)) // 2 * 2).astype(int).tolist()
            )
            view = View(
                scene.grid, scene.box.left + left, scene.box.top + top, TURNS[own.integers(len(TURNS))]
            )
            places.append((view, scene.imagery, truth[:, *view.box.within(scene.box)].copy()))
        return places

    return [place for some in threads.map(places_in, *np.unique(drawn, axis=0).T) for place in some]


def _elsewhere(spots: Sequence[Spot], scenes: Sequence[Scene], radius: float) -> list[Place]:
    """At the spots whose view has no labelled ground."""
    labelled = [scene.grid.polygon(scene.box) for scene in scenes]
    silent = np.zeros((TRUTHS, VIEW, VIEW), f32)
    views = dict(view_near(spot, radius * LOOKS[n % len(LOOKS)]) for n, spot in enumerate(spots))
    return [
        (view, imagery, silent)
        for view, imagery in views.items()
        if not any(view.grid.polygon(view.box).centroid.intersects(labelled))
    ]


def _example(teacher: Teacher, view: View, imagery: Imagery, truth: np.ndarray) -> Batch | None:
    if (inputs := view.inputs(teacher, imagery)) is None:
        return None
    truth = guided(view.turn.of(truth), teacher.outputs(inputs), inputs[0][UNIMAGED_PLANE] == 0)
    return tuple(array.astype(np.float16) for array in (*inputs, truth))
