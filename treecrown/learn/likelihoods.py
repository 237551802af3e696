"""Fitting each likelihood to labels, and choosing between them by their F1 on labels that were held
out.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from treecrown.evidence.download import teacher_is_available
from treecrown.evidence.on_ladder import Student
from treecrown.evidence.packaged import TEACHER_WEIGHTS, plain_student, primed_student
from treecrown.learn.adapting import adapted
from treecrown.learn.fine_tuning import TAUGHT_SEED_LINK, Guides, fine_tuned, guides_of
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.sampling import Spot, model_labelled, spread
from treecrown.learn.scenes import Scene, label_count
from treecrown.learn.sizes import FEW_LABELS, shifted
from treecrown.learn.task import Task
from treecrown.learn.trial import Tally
from treecrown.learn.tuning import affordable, judge, tune
from treecrown.networks.planes import network_bands
from treecrown.params import Params, with_packaged_network
from treecrown.settings import SHARP_EDGES, WORKING_RADIUS, network_weights
from treecrown.util.alerts import alert

log = logging.getLogger(__name__)
TIE = 0.02  # scores within this much F1 are a tie
NEARLY_ALL = 0.95  # the F1 from which the Gaussians win a tie
GAUSSIAN_TRIALS = 90  # of the weights, where Gaussians were asked for; else a third as many
NETWORK_TRIALS = 30
_USUAL_BAND_LEAD = 0.08  # the usual band stands unless another's F1 is better by this much
_HOPELESS_F1 = 0.8  # Gaussians that start below this are tuned only if they were asked for
_FEWEST_TO_TUNE = 60
"""Held-out labels for tuning a student's weights; it fits its own labels too well."""
_UNLABELLED_SPOTS = 24  # where a student is held to what its guide said before
_EXTRA_PLOTS = 8  # of those, so many test the Gaussians away from the labels


@dataclass(frozen=True)
class Fit:
    """Parameters, and how they did on labels that were held out."""

    params: Params
    f1: dict[str, float] = field(default_factory=dict)
    """Of each likelihood that was tried."""
    before: Tally | None = None
    """Of the default, which has learnt nothing."""
    after: Tally | None = None


def gaussians_win(own: float, of_network: float) -> bool:
    """Return True if the Gaussians are to be kept, going by the two F1.

    They cost least, but they suit one stand in one light. So they win a tie only where they are
    nearly perfect.
    """
    if own >= NEARLY_ALL:
        return own >= of_network - TIE
    return own > of_network + TIE


def learn(task: Task) -> Fit:
    examples = task.examples
    held_out = affordable(examples.held_out)
    gaussians = _fit_gaussians(task, examples.scenes)
    trial = gaussians
    of_gaussians = Fit(gaussians)
    if held_out and task.likelihood in ("auto", "gaussian"):
        trial = _fit_gaussians(task, examples.fitting)
        tally = judge(held_out, trial)
        of_gaussians = Fit(gaussians, {"gaussian": tally.f1}, after=tally)
    if task.likelihood == "gaussian":
        return of_gaussians

    has_teacher = teacher_is_available(task.resources.model, task.progress)
    if not has_teacher:
        alert(
            log,
            "The packaged network stands in, and is less accurate. Connect once, or give --model.",
        )
    default = with_packaged_network(task.asked, teacher=has_teacher)
    guides = None
    if has_teacher:
        guides = guides_of(default, task.resources)
    student = _unadapted_student(task, has_teacher)
    own = 0.0
    if task.likelihood == "auto":
        own = _f1_here_and_elsewhere(task, trial, held_out, student, guides)
        if gaussians_win(own, 1.0):
            return _with_default(of_gaussians, default, held_out, task)

    if has_teacher and task.likelihood != "texture":
        params, first_fold, before, after = adapted(task, default)
        fit = Fit(params, before=before, after=after)
    else:
        fit = _with_default(_fit_student(task, student, guides), default, held_out, task)
        first_fold = fit.after
    scores = dict(of_gaussians.f1)
    if first_fold:
        scores[fit.params.likelihood] = first_fold.f1
    if (
        first_fold
        and "gaussian" in scores
        and gaussians_win(min(own, scores["gaussian"]), first_fold.f1)
    ):
        return _with_default(replace(of_gaussians, f1=scores), default, held_out, task)
    params = replace(fit.params, radius=gaussians.radius, gaussians=gaussians.gaussians)
    return replace(fit, params=params, f1=scores)


def _with_default(fit: Fit, default: Params, held_out: Sequence[Scene], task: Task) -> Fit:
    """Add what the default makes of the same held-out labels."""
    if not held_out:
        return fit
    return replace(fit, before=judge(held_out, default, task.resources))


def _fit_gaussians(task: Task, scenes: Sequence[Scene]) -> Params:
    """Return the best of the task's features, with its Gaussians and tuned weights."""
    some = affordable(scenes)
    start = replace(task.asked, radius=task.examples.radius)
    options = [
        replace(start, gaussians=gaussians) for gaussians in learn_gaussians(scenes, task.features)
    ]
    scores = np.array([judge(some, tune(scenes, option, 1, task.tick)).f1 for option in options])
    best = int(np.argmax(scores + _USUAL_BAND_LEAD * (np.arange(len(scores)) == 0)))
    params = options[best]
    if start.method == "layered":
        sharp = replace(params, weights=SHARP_EDGES)
        params = max(params, sharp, key=lambda option: judge(some, option).merit)
    trials = 1
    if task.likelihood == "gaussian":
        trials = GAUSSIAN_TRIALS
    elif task.likelihood == "auto" and scores[best] > _HOPELESS_F1:
        trials = GAUSSIAN_TRIALS // 3
    params = tune(scenes, params, trials, task.tick, task.threads)
    return replace(params, weights=task.examples.limiting(params.weights))


def _f1_here_and_elsewhere(
    task: Task, gaussians: Params, held_out: Sequence[Scene], student: Params, guides: Guides | None
) -> float:
    """Score the Gaussians on the held-out labels, and on plots elsewhere that a network labels.

    Labels say nothing of other stands, and one band's Gaussians seldom suit two.
    """
    assert isinstance(student.texture, Student)
    scenes = list(held_out)
    for spot, plot in _unlabelled(task, student.texture)[:_EXTRA_PLOTS]:
        if guides:
            network = guides(spot)
        else:
            network = student.texture.runnable(task.resources)
        scenes.append(model_labelled(plot, network, student.weights))
    if not scenes:
        return 1.0
    pixel = task.examples.radius / WORKING_RADIUS
    f1 = judge([scene.zoomed(pixel / scene.pixel) for scene in scenes], gaussians).f1
    if label_count(scenes) > label_count(held_out):
        log.debug(
            "The Gaussians' F1 is %.3f if plots that a network labelled elsewhere count too.", f1
        )
    return f1


def _unadapted_student(task: Task, has_teacher: bool) -> Params:
    """Return a packaged student, on the labels' bands and with their shift of the scale."""
    examples = task.examples
    params = with_packaged_network(task.asked, teacher=False)
    student = plain_student(params.unit)
    weights = params.weights
    if has_teacher:  # it will see as the teacher does
        student = primed_student(params.unit)
        weights = network_weights(TEACHER_WEIGHTS, params.method)
    student = replace(student, bands=tuple(network_bands(list(examples.scenes[0].bands))))
    if task.asked.radius:
        student = student.fixed_at(task.asked.radius)
    else:
        student = shifted(student, examples.scenes)
    if examples.count >= FEW_LABELS:
        weights = replace(weights, seed_link=TAUGHT_SEED_LINK)
    return replace(params, texture=student, weights=examples.limiting(weights))


def _unlabelled(task: Task, student: Student) -> list[tuple[Spot, Scene]]:
    """Return spots whose plots lie mostly off the labelled ground, each with that plot."""
    scenes = task.examples.scenes
    found = []
    for spot in spread(task.mosaics, _UNLABELLED_SPOTS):
        plot = spot.plot(student, list(scenes[0].bands))
        rest = plot.within(~plot.known_in(scenes))
        if rest.known.sum() > plot.known.sum() / 2:
            found.append((spot, rest))
    return found


def _fit_student(task: Task, start: Params, guides: Guides | None) -> Fit:
    """Teach the student the fitting labels, to score it; and then all of them."""
    student = start.texture
    assert isinstance(student, Student)
    examples = task.examples
    spots = [spot for spot, _ in _unlabelled(task, student)]

    def taught(scenes: Sequence[Scene]) -> Params:
        return replace(
            start, texture=fine_tuned(student, guides, scenes, spots, task.threads, task.tick)
        )

    params = taught(examples.fitting)
    held_out = affordable(examples.held_out)
    if not held_out:
        return Fit(params)
    tally = judge(held_out, params)
    if label_count(held_out) >= _FEWEST_TO_TUNE:
        params = tune(held_out, params, NETWORK_TRIALS, task.tick, task.threads)
    return Fit(replace(taught(examples.scenes), weights=params.weights), after=tally)
