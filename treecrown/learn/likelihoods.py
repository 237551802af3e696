"""Fitting each likelihood to labels, and choosing between them by their F1 on a validation set."""

import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from treecrown.evidence.download import teacher_is_available
from treecrown.evidence.maps import Resources, network_of, packaged_params
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn.examples import Examples
from treecrown.learn.fine_tuning import TAUGHT_SEED_LINK, fine_tuned
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.sampling import Spot, model_labelled, spread
from treecrown.learn.scenes import Scene, label_count
from treecrown.learn.sizes import FEW_LABELS, shifted
from treecrown.learn.tuning import affordable, judge, tune
from treecrown.networks.planes import network_bands
from treecrown.networks.teacher import Network
from treecrown.networks.unet import packaged, stored
from treecrown.params import WORKING_RADIUS, Head, Params, Student
from treecrown.util.alerts import alert

log = logging.getLogger(__name__)
TIE = 0.02  # scores within this much F1 are a tie
GAUSSIAN_TRIALS = 90  # of the weights, where Gaussians were asked for; else a third as many
NETWORK_TRIALS = 30
_USUAL_BAND_LEAD = 0.08  # the usual band stands unless another's F1 is better by this much
_HOPELESS_F1 = 0.8  # Gaussians that start below this are tuned only if they were asked for
_FEWEST_TO_TUNE = 60  # held-out labels for tuning a network's weights; it fits its own labels too well
_UNLABELLED_SPOTS = 24  # where a network is held to what the teacher said before
_EXTRA_PLOTS = 8  # of those, so many join the validation set


@dataclass(frozen=True)
class Task:
    """All that fitting a likelihood needs."""

    examples: Examples
    mosaics: Sequence[Mosaic]
    """All the imagery, with labels or without."""
    asked: Params
    """The user's radius, unit and method."""
    likelihood: str
    features: Sequence[str]
    """The bands and indices that Gaussians may be fitted to."""
    resources: Resources
    threads: Executor
    tick: Callable[..., object]
    """Advances the progress bar."""
    progress: bool


def best_likelihood(scores: Mapping[str, float]) -> str:
    """Return the likelihood with the best validation F1. The Gaussians, which cost least, win a tie."""
    best = max(scores, key=scores.__getitem__)
    return "gaussian" if scores.get("gaussian", -1.0) >= scores[best] - TIE else best


def learn(task: Task) -> tuple[Params, dict[str, float]]:
    """Return the parameters, and each tried likelihood's F1 on the labels that were held out."""
    examples, held_out, scores = task.examples, affordable(task.examples.held_out), {}
    gaussians = trial = _fit_gaussians(task, examples.scenes)
    if held_out and task.likelihood in ("auto", "gaussian"):
        trial = _fit_gaussians(task, examples.fitting)
        scores["gaussian"] = judge(held_out, trial).f1
    if task.likelihood == "gaussian":
        return gaussians, scores

    # Labels say nothing of other stands, so model-labelled plots there join the validation set.
    start = _unadapted(task, gaussians)
    spots, plots = _unlabelled(task, start)
    validation, rivals = list(held_out), {}
    if task.likelihood == "auto":
        teacher = network_of(start, task.resources)
        validation += [model_labelled(plot, teacher, start.weights) for plot in plots[:_EXTRA_PLOTS]]
        on_own_grid = [scene.zoomed(examples.radius / WORKING_RADIUS / scene.pixel) for scene in validation]
        rivals["gaussian"] = judge(on_own_grid, trial).f1 if validation else 1.0
        if best_likelihood(rivals | {"perfect": 1.0}) == "gaussian":
            return gaussians, scores

    network = _fit_network(task, start, examples.fitting, spots)
    if held_out:
        scores[network.likelihood] = judge(held_out, network, task.resources).f1
    if rivals:
        rivals[network.likelihood] = judge(validation, network, task.resources).f1
        if extra := label_count(validation) - label_count(held_out):
            listed = ", ".join(f"{name} {score:.3f}" for name, score in rivals.items())
            log.info("With %d model-labelled trees elsewhere, F1 is: %s.", extra, listed)
        if best_likelihood(rivals) == "gaussian":
            return gaussians, scores
    if label_count(held_out) >= _FEWEST_TO_TUNE:
        tuned = tune(held_out, network, NETWORK_TRIALS, task.tick, task.threads, task.resources)
        start = replace(start, weights=tuned.weights)
    return _fit_network(task, start, examples.scenes, spots) if held_out else network, scores


def _fit_gaussians(task: Task, scenes: Sequence[Scene]) -> Params:
    """Return the best of the task's features, with its Gaussians and tuned weights."""
    some, start = affordable(scenes), replace(task.asked, radius=task.examples.radius)
    options = [replace(start, gaussians=gaussians) for gaussians in learn_gaussians(scenes, task.features)]
    scores = np.array([judge(some, tune(scenes, option, 1, task.tick)).f1 for option in options])
    best = int(np.argmax(scores + _USUAL_BAND_LEAD * (np.arange(len(scores)) == 0)))
    params = options[best]
    if start.method == "layered":  # the usual weights suit sharp edges; format 1's suit noise
        sharp = replace(params, weights=start.weights.for_gaussians())
        params = max(params, sharp, key=lambda option: judge(some, option).merit)
    trials = GAUSSIAN_TRIALS
    if task.likelihood != "gaussian":
        trials = trials // 3 if task.likelihood == "auto" and scores[best] > _HOPELESS_F1 else 1
    params = tune(scenes, params, trials, task.tick, task.threads)
    return replace(params, weights=task.examples.limiting(params.weights))


def _unadapted(task: Task, gaussians: Params) -> Params:
    """Return the packaged network on the labels' ladder. The file keeps the Gaussians beside it."""
    teacher = teacher_is_available(task.resources.model, task.progress)
    if not teacher:
        alert(log, "The packaged network stands in, and is less accurate. Connect once, or give --model.")
    params, examples = packaged_params(task.asked, teacher=teacher), task.examples
    assert params.ladder and params.texture
    weights = examples.limiting(params.weights)
    return replace(
        params,
        radius=gaussians.radius,
        gaussians=gaussians.gaussians,
        texture=replace(params.texture, bands=tuple(network_bands(list(examples.scenes[0].bands)))),
        ladder=params.ladder if task.asked.radius else shifted(params.ladder, examples.scenes),
        weights=weights if examples.count < FEW_LABELS else replace(weights, seed_link=TAUGHT_SEED_LINK),
    )


def _unlabelled(task: Task, start: Params) -> tuple[list[Spot], list[Scene]]:
    """Return spots whose plots lie mostly off the labelled ground, and those plots."""
    assert start.ladder
    scenes, spots, plots = task.examples.scenes, [], []
    for spot in spread(task.mosaics, _UNLABELLED_SPOTS):
        plot = spot.plot(start.ladder, list(scenes[0].bands))
        rest = plot.within(~plot.known_in(scenes))
        if rest.known.sum() > plot.known.sum() / 2:
            spots.append(spot)
            plots.append(rest)
    return spots, plots


def _fit_network(task: Task, start: Params, scenes: Sequence[Scene], spots: Sequence[Spot]) -> Params:
    assert start.ladder and start.texture
    network = guide = network_of(start, task.resources)
    if guide.backbone and task.likelihood == "texture":
        network = Network(packaged("student"))
    weights = fine_tuned(network, guide, scenes, spots, start.ladder, task.threads, task.tick)
    kind = Head if network.backbone else Student
    return replace(start, texture=kind(start.texture.bands, stored(weights)))
