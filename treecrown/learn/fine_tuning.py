"""Fine-tuning a student: on the teacher's outputs, on labels, or on both.

Wherever the labels are silent, a guide's outputs are the answer. Without the teacher, the student
is its own guide, so a few labels from one spot cannot pull it away from what it knew elsewhere.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from treecrown.contour.detect import detect
from treecrown.contour.likelihood import network_maps
from treecrown.evidence.download import backbone_for
from treecrown.evidence.ladder import USUAL_LADDERS, Ladder
from treecrown.evidence.likelihood import Resources
from treecrown.evidence.on_ladder import Student, network_from
from treecrown.evidence.packaged import primed_student
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn.lessons import (
    Lesson,
    Place,
    effort_for,
    lesson_at,
    places_at_labels,
    trained,
    trust_in,
)
from treecrown.learn.sampling import Spot, model_labelled, outputs_on, spread
from treecrown.learn.scenes import Scene, label_count
from treecrown.learn.trial import Trial
from treecrown.networks.descent import TRUTHS
from treecrown.networks.teacher import VIEW, Network
from treecrown.networks.unet import stored
from treecrown.params import Params, resolve
from treecrown.util.progress import progress_bar
from treecrown.util.threads import learning_threads

f32 = np.float32
LABEL_VIEWS = (24, 320)  # views of the labels: for a few labels, and for many
STUDENT_STEPS = (150, 900)  # steps of descent: for a few labels, and for many
TAUGHT_VIEWS = (16, 800)
"""The teacher's views that a student learns from: for a small area, and at most."""
TAUGHT_SEED_LINK = 0.9  # a network that was taught what is one tree needs fewer of its seeds joined
_VIEWS_FOR_A_KM2 = 48  # they grow with the square root of the area
_KM2 = {"m": 1e6, "px": 64e6}  # by unit
_VIEWS_PER_MOSAIC = 2  # the least on average, since each mosaic may be another landscape
_STEPS_PER_TAUGHT_VIEW = 3
_STUDENT_SCORE_SHARE = 0.7  # of the teacher's min_score, since a student's centres are fainter
_HELD_OUT_EVERY = 8  # of the spots, one in so many scores the student against its teacher
_ZOOMS = (0, 1, -1)  # in rungs from the labels' size: views of labels take turns at these scales
_SPOT_ZOOMS = (0.5, 1, -0.5)  # the same from a spot's scale, above which most of its evidence comes
_OWN_RATE = 5e-4  # the learning rate of a student that is its own guide
_TAUGHT_RATE = 1.5e-3  # that of one which follows the teacher, and so has further to go
_GUIDE_WEIGHT = 0.3  # how much a guide's output counts between the labels, beside a label
_SPOT_WEIGHT = 2.0  # the same away from them, where it alone keeps the network from forgetting

Guides = Callable[[Spot], Network]
"""Gives the network whose outputs are the answer at a spot."""


def fine_tuned(
    student: Student,
    guides: Guides | None,
    scenes: Sequence[Scene],
    spots: Sequence[Spot],
    threads: Executor,
    tick: Callable[..., object],
) -> Student:
    """Return ``student`` with new weights, from the labels of ``scenes`` and from ``guides`` at
    ``spots``.
    """
    network = student.runnable(Resources())
    labels = label_count(scenes)
    trust = trust_in(labels)
    silent = np.zeros((TRUTHS, VIEW, VIEW), f32)

    def at_spot(number: int) -> Lesson | None:
        spot = spots[number]
        view, imagery = spot.view(student, _SPOT_ZOOMS[number % len(_SPOT_ZOOMS)])
        tick()
        return lesson_at(
            Place(view, imagery, silent, _SPOT_WEIGHT), network, guides(spot) if guides else network
        )

    lessons = list(threads.map(at_spot, range(len(spots))))
    if labels:  # between the labels, the teacher would contradict what they teach
        count = effort_for(labels, LABEL_VIEWS)
        places = places_at_labels(scenes, count, _ZOOMS, _GUIDE_WEIGHT * (1 - trust), threads)
        lessons += threads.map(lambda place: lesson_at(place, network, network), places)
    imaged = [lesson for lesson in lessons if lesson]
    steps = effort_for(labels, STUDENT_STEPS)
    if guides:
        steps = max(steps, _STEPS_PER_TAUGHT_VIEW * len(spots))
        weights = trained(network, imaged, steps, _TAUGHT_RATE, threads, tick)
    else:
        weights = trained(network, imaged, steps, _OWN_RATE, threads, tick)
        weights = network.weights + f32(trust) * (weights - network.weights)
    return replace(student, weights=stored(weights))


def guides_of(teacher: Params, resources: Resources) -> Guides:
    """Return the teacher's head at each spot.

    If labels have adapted it, that depends on the spot's look.
    """
    model = resolve(teacher)
    backbone = backbone_for(resources.model)

    def guide_at(spot: Spot) -> Network:
        grid, box, imagery = spot.surroundings()
        shares = model.shares(imagery, grid.polygon(box).bounds, resources)
        own = max(shares, key=lambda pair: pair[1].on(grid, box).mean())[0]
        return network_from(own.likelihood.tables()["teacher"]["network"], backbone)

    return guide_at


def distilled(
    teacher: Params, mosaics: Sequence[Mosaic], resources: Resources, progress: bool
) -> tuple[Params, float | None]:
    """Return ``teacher`` with a student in its place, and the student's F1 against it on held-out
    plots.
    """
    guides = guides_of(teacher, resources)
    km2 = sum(mosaic.area * np.prod(mosaic.scale) for mosaic in mosaics) / _KM2[teacher.unit]
    views = max(_VIEWS_FOR_A_KM2 * np.sqrt(km2), _VIEWS_PER_MOSAIC * len(mosaics))
    spots = spread(mosaics, int(np.clip(views, *TAUGHT_VIEWS)))
    fitting = [spot for n, spot in enumerate(spots, 1) if n % _HELD_OUT_EVERY]
    work = len(fitting) + max(_STEPS_PER_TAUGHT_VIEW * len(fitting), STUDENT_STEPS[0])
    with (
        learning_threads(resources.jobs) as threads,
        progress_bar(work, "Teaching", progress) as tick,
    ):
        student = fine_tuned(_untaught(teacher), guides, [], fitting, threads, tick)

    least = round(_STUDENT_SCORE_SHARE * teacher.weights.min_score, 3)
    weights = replace(teacher.weights, min_score=least, seed_link=TAUGHT_SEED_LINK)
    plots = []
    found = []
    for spot in spots[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]:
        plot = model_labelled(spot.plot(student, spot.mosaic.bands), guides(spot), teacher.weights)
        maps = network_maps(outputs_on(plot, student.runnable(resources)))
        plots.append(plot)
        found.append(detect(maps, plot.cover, "layered", weights))
    agreement = None
    if label_count(plots):
        agreement = round(Trial(plots, found).tally(weights).f1, 3)
    return replace(
        teacher, texture=student, weights=weights, elsewhere=None, other_radii=()
    ), agreement


def _untaught(teacher: Params) -> Student:
    """Return the primed student, on the teacher's bands and ladder."""
    assert teacher.texture
    ladder = teacher.texture.ladder or USUAL_LADDERS[teacher.unit]
    if not teacher.on_ladder and teacher.radius:
        ladder = Ladder(teacher.radius, teacher.radius)
    return replace(primed_student(teacher.unit), bands=teacher.texture.bands, ladder=ladder)
