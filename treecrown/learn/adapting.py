"""Adapting the teacher to labels: its scale, its head and its least score, for ground that looks
like theirs.

A few labels may move the head only a part of the way. Other ground is safe because it keeps the
plain teacher.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from treecrown.contour.detect import detect
from treecrown.contour.likelihood import Maps
from treecrown.evidence.model import Elsewhere
from treecrown.evidence.on_ladder import Teacher
from treecrown.learn.fine_tuning import TAUGHT_SEED_LINK
from treecrown.learn.labelled_looks import likeness_of
from treecrown.learn.lessons import effort_for, lesson_at, places_at_labels, trained, trust_in
from treecrown.learn.scenes import Scene, label_count
from treecrown.learn.sizes import label_sizes, scales_between
from treecrown.learn.task import Task
from treecrown.learn.trial import Tally, Trial
from treecrown.learn.tuning import affordable, tune_on
from treecrown.networks.unet import stored
from treecrown.params import Params
from treecrown.settings import Weights

LABEL_VIEWS = (160, 600)  # views of the labels: for a few labels, and for many
HEAD_STEPS = (100, 600)  # steps of descent: for a few labels, and for many
TRIALS = 30  # of the contour's weights
_RATE = 5e-4
_ZOOMS = (0, 1, -0.5, 0.5, 1.5)  # in rungs from the labels' size; most evidence comes from above it
_GUIDE_WEIGHT = 0.05
"""How much the plain teacher's outputs count on unlabelled ground, beside a label."""
_MOST_ROOM = 0.6  # a share of the labels' greatest scale; forty labels get a third of it
_ENOUGH_TO_TRUST = 400  # from so many labels on, the two shares of the descent hardly differ
_ENOUGH_HELD_OUT = 60  # folds are held out in turn until they have had so many labels


class Adapted(NamedTuple):
    params: Params
    first_fold: Tally | None
    """The score on the fold on which the Gaussians are scored too.

    None without folds, as are the next.
    """
    before: Tally | None
    """The plain teacher's score on all the ground that was held out."""
    after: Tally | None
    """The adapted one's."""


def adapted(task: Task, plain: Params) -> Adapted:
    """Adapt the packaged teacher of ``plain`` to the task's labels."""
    examples = task.examples
    assert isinstance(plain.texture, Teacher)
    teacher = _reaching_the_labels(plain.texture, task)
    network = teacher.runnable(task.resources)
    folds = _folds_to_score(examples.folds)
    count = effort_for(examples.count, LABEL_VIEWS)
    places = places_at_labels(examples.scenes, count, _ZOOMS, _GUIDE_WEIGHT, task.threads, folds)
    lessons = []
    for lesson in task.threads.map(lambda place: lesson_at(place, network, network), places):
        task.tick()
        if lesson:
            lessons.append(lesson)
    top_down = teacher.top_down
    if not task.asked.radius:
        top_down = replace(top_down, between=scales_between(examples.scenes))

    shares = _shares_to_try(examples.count)

    def taught(held_out: int | None) -> list[Teacher]:
        """Return the teacher after each of the ``shares`` of its descent."""
        steps = effort_for(examples.count, HEAD_STEPS)
        end = trained(network, lessons, steps, _RATE, task.threads, task.tick, held_out)
        heads = (network.weights + share * (end - network.weights) for share in shares)
        return [replace(teacher, weights=stored(head), top_down=top_down) for head in heads]

    weights = examples.limiting(replace(plain.weights, seed_link=TAUGHT_SEED_LINK))
    elsewhere = Elsewhere(likeness_of(examples.scenes, network, plain.unit), teacher, plain.weights)
    on_all = taught(None)
    params = replace(plain, texture=on_all[0], weights=weights, elsewhere=elsewhere)
    if not folds:
        return Adapted(_with_room(params, examples.count), None, None, None)

    scenes = []
    seen = []
    for fold, parts in enumerate(folds):
        own = taught(fold)
        for scene in affordable(parts):
            scenes.append(scene)
            seen.append(_before_and_after(scene, teacher, own, task))
    before, *by_share = zip(*seen, strict=True)
    best = 0
    if len(shares) > 1:
        merits = [_trial(scenes, maps, params).tally(weights).merit for maps in by_share]
        best = int(np.argmax(merits))
    after = by_share[best]
    params = replace(params, texture=on_all[best], weights=_calibrated(scenes, after, params, task))
    first = len(affordable(folds[0]))
    return Adapted(
        _with_room(params, examples.count),
        first_fold=_trial(scenes[:first], after[:first], params).tally(params.weights),
        before=_trial(scenes, before, plain).tally(plain.weights),
        after=_trial(scenes, after, params).tally(params.weights),
    )


def _with_room(params: Params, labels: int) -> Params:
    """Let the scale rise above the labels' sizes, the further the fewer they are.

    A few patches may miss a stand's large trees, which would then be split.
    """
    teacher = params.texture
    assert isinstance(teacher, Teacher)
    if not teacher.top_down.between:
        return params
    least, most = teacher.top_down.between
    most *= 1 + _MOST_ROOM * (1 - trust_in(labels))
    top_down = replace(teacher.top_down, between=(least, round(most, 2)))
    return replace(params, texture=replace(teacher, top_down=top_down))


def _shares_to_try(labels: int) -> tuple[float, ...]:
    """Return the shares of the descent that held-out labels choose between, the safer first.

    A part of the way suits a head that was nearly right. All the way suits labels with another idea
    of a tree.
    """
    if labels >= _ENOUGH_TO_TRUST:
        return (1.0,)
    return trust_in(labels), 1.0


def _reaching_the_labels(teacher: Teacher, task: Task) -> Teacher:
    """Give the ladder more rungs if the labels lie beyond its ends."""
    sizes = label_sizes(task.examples.scenes)
    if task.asked.radius or not len(sizes):
        return teacher
    return replace(teacher, ladder=teacher.ladder.reaching(float(np.median(sizes))))


def _folds_to_score(folds: Sequence[list[Scene]]) -> list[list[Scene]]:
    chosen: list[list[Scene]] = []
    for fold in folds:
        if sum(map(label_count, chosen)) < _ENOUGH_HELD_OUT:
            chosen.append(fold)
    return chosen


def _before_and_after(
    scene: Scene, plain: Teacher, taught: Sequence[Teacher], task: Task
) -> list[Maps]:
    """Return the evidence on a scene: of the plain teacher, and then of each taught one.

    Those take the plain one's scale, held within the labels' sizes. Their own descent would double
    the time that learning takes.
    """
    resources = task.resources._replace(keep_features=True)
    field = plain.scale_field(scene.imagery, scene.known_bounds, resources)
    scales = field.on(scene.grid, scene.box)
    held = scales.clip(*taught[0].top_down.rungs_on(plain.ladder, scene.imagery))
    old = plain.evidence_at(scales, scene, resources, scene.near_known)
    return [old, *(own.evidence_at(held, scene, resources, scene.near_known) for own in taught)]


def _trial(scenes: Sequence[Scene], maps: Sequence[Maps], params: Params) -> Trial:
    pairs = zip(maps, scenes, strict=True)
    return Trial(
        scenes, [detect(own, scene.cover, params.method, params.weights) for own, scene in pairs]
    )


def _calibrated(
    scenes: Sequence[Scene], maps: Sequence[Maps], params: Params, task: Task
) -> Weights:
    """Return the weights that suit evidence from heads that did not see these labels.

    A few labels can settle the least score, and no more.
    """
    weights = params.weights
    are_many = label_count(scenes) >= _ENOUGH_HELD_OUT
    if are_many:
        weights = tune_on(scenes, lambda _: maps, params, weights, TRIALS, task.tick, task.threads)
    if params.method != "layered":
        return weights
    trial = _trial(scenes, maps, replace(params, weights=weights))
    if are_many:
        return trial.without_long_shots(weights)
    return trial.with_least_score(weights)
