"""Learning texture from few labels, with the help of the unlabelled imagery around them.

Twenty neighbouring crowns show a network little of the stand: few sizes, and hardly any open ground. So
the Gaussian likelihood marks crowns on the rest, and a network learns from those and the real labels.
Averaged with one that saw the real labels alone, it marks the rest again, for the network that is kept.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import shapely

from treecrown.learn.scenes import Scene, paint
from treecrown.learn.training import train
from treecrown.learn.tuning import judge, with_sizes
from treecrown.model import scoring
from treecrown.model.detect import detect, maps_for
from treecrown.model.filters import sample
from treecrown.params import Params, Texture, Weights

FEW = 150
"""Labels. From this many on, the network learns from them alone."""
ROUNDS = 3
# The real labels are drawn this much more often than their number says.
_EMPHASIS = 8
# A teacher with more than this share of its crowns on labelled background takes something else for trees.
_MOST_DECOYS = 0.25
# Between these scores, the second teacher's crowns count as neither tree nor background.
_DOUBT = (0.1, 0.45)


def self_trained(
    labelled: Sequence[Scene],
    unlabelled: Sequence[Scene],
    teachers: Sequence[Params],
    blank: Texture,
    steps: int,
    tick: Callable[[], object],
    seed: int,
) -> Texture:
    """The network of the last round. The first of ``teachers`` that agrees with the labels is used."""
    usual = with_sizes(Weights(), labelled, "layered")
    options = (replace(teacher, method="layered", weights=usual) for teacher in teachers)
    teacher = next((option for option in options if agrees(option, labelled)), None)
    alone = train(labelled, blank, steps if teacher else ROUNDS * steps, tick, seed)
    if teacher is None:
        return alone

    def taught(by: Params, doubt: tuple[float, float], seed: int) -> Texture:
        marked = [_marked(scene, by, doubt) for scene in unlabelled]
        return train([*labelled] * _EMPHASIS + marked, blank, steps, tick, seed)

    pupil = taught(teacher, (usual.min_score, usual.min_score), seed + 10)
    return taught(teacher.with_texture(alone.joined(pupil)), _DOUBT, seed + 20)


def _crowns(scene: Scene, params: Params) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The outline, centre and score of each candidate of a fitting size."""
    found = detect(maps_for(scene.bands, params), scene.cover, params.method, params.weights)
    fits = scoring.accepted(found.traits, replace(params.weights, min_score=0.0))
    return (
        found.rings.polygons()[fits],
        found.centres[fits],
        scoring.score(found.traits[fits], params.weights.score),
    )


def agrees(teacher: Params, labelled: Sequence[Scene]) -> bool:
    """Does the teacher find the labelled trees, and little else between them?"""
    on_labels: list[bool] = []
    for scene in labelled:
        _, centres, scores = _crowns(scene, teacher)
        centres = centres[(scores >= teacher.weights.min_score) & sample(scene.known, centres)]
        on_labels += sample(paint(scene.crowns, scene.cover.shape)[1] > 0, centres).tolist()
    return bool(on_labels and 1 - np.mean(on_labels) <= _MOST_DECOYS and judge(labelled, teacher).f1 >= 0.15)


def _marked(scene: Scene, teacher: Params, doubt: tuple[float, float]) -> Scene:
    shapes, _, scores = _crowns(scene, teacher)
    sure, unsure = shapes[scores >= doubt[1]], shapes[(scores >= doubt[0]) & (scores < doubt[1])]
    clear = paint(shapely.buffer(unsure, 1), scene.cover.shape)[1] == 0
    return replace(scene, labels=sure, kind="polygons").within(
        clear | (paint(sure, scene.cover.shape)[1] > 0)
    )
