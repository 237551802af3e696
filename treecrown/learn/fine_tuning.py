"""Fine-tuning a network: the teacher on labels, or a student on the teacher's outputs and any labels.

Wherever the labels are silent, a guide's outputs are the answer. The teacher is its own guide, so a few
labels from one spot cannot pull it away from what it knew elsewhere.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from treecrown.contour.detect import detect
from treecrown.contour.likelihood import network_maps
from treecrown.evidence.maps import Resources, network_of
from treecrown.evidence.views import Imagery, View
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn.sampling import Spot, model_labelled, outputs_on, spread
from treecrown.learn.scenes import Scene, label_count
from treecrown.learn.trial import Trial
from treecrown.learn.truth import guided, truth_of
from treecrown.networks.descent import TRUTHS, Batch, Descent, rate_at
from treecrown.networks.planes import UNIMAGED_PLANE
from treecrown.networks.teacher import TURNS, VIEW, Network
from treecrown.networks.unet import packaged, stored
from treecrown.params import Ladder, Params, Student
from treecrown.util.progress import progress_bar
from treecrown.util.threads import learning_threads

f32 = np.float32
LABEL_VIEWS = (24, 320)  # views of the labels: for a few labels, and for many
HEAD_STEPS = (30, 320)  # steps of descent for the teacher's head: for a few labels, and for many
STUDENT_STEPS = (150, 900)  # the same for a student
MANY_LABELS = 1000
TAUGHT_VIEWS = (16, 800)  # the teacher's views that a student learns from: for a small area, and at most
_VIEWS_FOR_A_KM2 = 48  # they grow with the square root of the area
_VIEWS_PER_MOSAIC = 2  # the least on average, since each mosaic may be another landscape
_STEPS_PER_TAUGHT_VIEW = 3
_STUDENT_SCORE_SHARE = 0.7  # of the teacher's min_score, since a student's centres are fainter
TAUGHT_SEED_LINK = 0.9  # a network that was taught what is one tree needs fewer of its seeds joined
_HELD_OUT_EVERY = 8  # of the spots, one in so many scores the student against its teacher
_ZOOMS = (0, 1, -1)  # in rungs from the labels' size: views of labels take turns at these scales
_SPOT_ZOOMS = (0.5, 1, -0.5)  # the same from a spot's scale, above which most of its evidence comes
_RATE = 5e-4  # the learning rate of a network that is its own guide
_STUDENT_RATE = 1.5e-3  # that of a student, which has further to go
_PARTS = 2  # of a batch, for threads to share
_VIEWS_PER_PART = 3
_DROPOUT = 0.2  # the share of DINOv2's features that each view loses
_GUIDE_WEIGHT = 0.3  # how much a guide's output counts between the labels, beside a label
_SPOT_WEIGHT = 2.0  # the same away from them, where it alone keeps the network from forgetting
_HALF_TRUST = 20  # so many labels move the teacher half of the way that descent would


class Place(NamedTuple):
    """A view to learn from."""

    view: View
    imagery: Imagery
    truth: np.ndarray
    """What labels say of it."""
    guide: Network
    """The network whose outputs stand in where they are silent."""
    guide_weight: float


def fine_tuned(
    network: Network,
    guide: Network,
    scenes: Sequence[Scene],
    spots: Sequence[Spot],
    ladder: Ladder,
    threads: Executor,
    tick: Callable[..., object],
) -> np.ndarray:
    """Return new weights for ``network``, from the labels of ``scenes`` and from ``guide`` at ``spots``."""
    labels = label_count(scenes)
    effort = np.sqrt(min(labels / MANY_LABELS, 1))
    least, most = HEAD_STEPS if network.backbone else STUDENT_STEPS
    steps = max(int(effort * most), least, 0 if guide is network else _STEPS_PER_TAUGHT_VIEW * len(spots))
    silent = np.zeros((TRUTHS, VIEW, VIEW), f32)
    views = threads.map(lambda n: spots[n].view(ladder, _SPOT_ZOOMS[n % len(_SPOT_ZOOMS)]), range(len(spots)))
    places = [Place(*view, silent, guide, _SPOT_WEIGHT) for view in views]
    trust = labels / (labels + _HALF_TRUST)
    if labels:  # between the labels, the guide would contradict what they teach
        count = max(int(effort * LABEL_VIEWS[1]), LABEL_VIEWS[0])
        places += _at_labels(scenes, count, network, _GUIDE_WEIGHT * (1 - trust), threads)
    examples = [example for example in threads.map(partial(_example, network, tick), places) if example]
    descent, rate = Descent(network.net, network.weights), _RATE if guide is network else _STUDENT_RATE
    for step in range(steps if examples else 0):
        parts = [partial(_batch, examples, step, part) for part in range(_PARTS)]
        descent.step(parts, rate * rate_at(step, steps), threads)
        tick()
    return network.weights + f32(trust if guide is network else 1) * (descent.weights - network.weights)


def distilled(
    teacher: Params, mosaics: Sequence[Mosaic], resources: Resources, progress: bool
) -> tuple[Params, float | None]:
    """Return ``teacher`` with a student in its place, and the student's F1 against it on held-out plots."""
    assert teacher.texture and teacher.ladder
    guide, student = network_of(teacher, resources), Network(packaged("student"))
    km2 = sum(m.area * np.prod(m.scale) for m in mosaics) / (1e6 if teacher.unit == "m" else 64e6)
    views = max(_VIEWS_FOR_A_KM2 * np.sqrt(km2), _VIEWS_PER_MOSAIC * len(mosaics))
    spots = spread(mosaics, int(np.clip(views, *TAUGHT_VIEWS)))
    fitting = [spot for n, spot in enumerate(spots, 1) if n % _HELD_OUT_EVERY]
    work = len(fitting) + max(_STEPS_PER_TAUGHT_VIEW * len(fitting), STUDENT_STEPS[0])
    with learning_threads(resources.jobs) as threads, progress_bar(work, "Teaching", progress) as tick:
        student = Network(fine_tuned(student, guide, [], fitting, teacher.ladder, threads, tick))
    plots = [s.plot(teacher.ladder, s.mosaic.bands) for s in spots[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]]
    plots = [model_labelled(plot, guide, teacher.weights) for plot in plots]
    least = round(_STUDENT_SCORE_SHARE * teacher.weights.min_score, 3)
    weights = replace(teacher.weights, min_score=least, seed_link=TAUGHT_SEED_LINK)
    found = [detect(network_maps(outputs_on(p, student)), p.cover, "layered", weights) for p in plots]
    agreement = round(Trial(plots, found).tally(weights).f1, 3) if label_count(plots) else None
    texture = Student(teacher.texture.bands, stored(student.weights))
    return replace(teacher, texture=texture, weights=weights), agreement


def _at_labels(
    scenes: Sequence[Scene], count: int, guide: Network, weight: float, threads: Executor
) -> list[Place]:
    """Return views around labels drawn at random, at several scales and turned every way."""
    counts = np.array([scene.counted.sum() for scene in scenes])
    drawn_scenes = np.random.default_rng(0).choice(len(scenes), count, p=counts / counts.sum())
    drawn = np.column_stack([drawn_scenes, np.arange(count) % len(_ZOOMS)])

    def places_in(number: int, zoom: int) -> list[Place]:
        scene, rng = scenes[number].zoomed(2 ** (_ZOOMS[zoom] / 2)), np.random.default_rng([number, zoom])
        if not scene.counted.any():
            return []
        truth, places = truth_of(scene), []
        for centre in rng.choice(scene.centres[scene.counted], np.sum((drawn == (number, zoom)).all(axis=1))):
            corner = centre - VIEW / 2 + rng.uniform(-VIEW / 3, VIEW / 3, 2)
            corner = corner.clip(0, np.subtract(scene.cover.shape[::-1], VIEW)) // 2 * 2 + scene.box[:2]
            view = View(scene.grid, int(corner[0]), int(corner[1]), TURNS[rng.integers(len(TURNS))])
            own = truth[:, *view.box.within(scene.box)].copy()
            places.append(Place(view, scene.imagery, own, guide, weight))
        return places

    return [place for some in threads.map(places_in, *np.unique(drawn, axis=0).T) for place in some]


def _example(network: Network, tick: Callable[[], object], place: Place) -> Batch | None:
    """Return the network's inputs at a place, and last what it should answer; None if it is not imaged."""
    view, imagery, truth, guide, guide_weight = place
    if (inputs := view.inputs(network, imagery)) is None:
        return None
    answers = guide.outputs(inputs if guide is network else view.inputs(guide, imagery) or ())
    truth = guided(view.turn.of(truth), answers, guide_weight * (inputs[0][UNIMAGED_PLANE] == 0))
    tick()
    return tuple(array.astype(np.float16) for array in (*inputs, truth))


def _batch(examples: Sequence[Batch], step: int, part: int) -> Batch:
    rng = np.random.default_rng([step, part])
    chosen = [examples[n] for n in rng.integers(len(examples), size=_VIEWS_PER_PART)]
    planes, *features, truth = (np.stack(arrays, axis=1, dtype=f32) for arrays in zip(*chosen, strict=True))
    if not features:  # DINOv2's features cannot be turned, but a student's inputs can
        turn = TURNS[rng.integers(len(TURNS))]
        return turn.of(planes).copy(), turn.of(truth).copy()
    kept = rng.random((*features[0].shape[:2], 1, 1)) > _DROPOUT
    return planes, features[0] * kept / f32(1 - _DROPOUT), truth
