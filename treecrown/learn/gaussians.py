"""The paper's likelihood from labels, and whether it is enough."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from treecrown.contour.likelihood import feature_image
from treecrown.evidence.maps import maps_for
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.labelling import Agreement, agreement, labelled_by_teacher
from treecrown.learn.scenes import Scene, label_count, paint
from treecrown.learn.tuning import affordable, judge, tune
from treecrown.networks.unet import CANOPY
from treecrown.params import Params, Weights, bands_for

log = logging.getLogger(__name__)
TRIALS = 90
# The usual band stands unless another's F1 is better by this much.
_USUAL_BAND = 0.08
# Unless they were asked for, Gaussians are not tuned if their F1 starts below this.
_HOPELESS = 0.8
# The F1 against the teacher that they must reach on all plots, and on each.
_ENOUGH, _ENOUGH_ON_EACH = 0.96, 0.88
# In a shadow they still count right, but their crowns shrink by more than this share.
_UNEVEN = 0.15
# The share of a plot that the teacher may see as canopy beyond its own crowns. Gaussians would miss it.
_BEYOND_CROWNS = 0.25
# So many of the teacher's trees may be false. Leaves lie above their ground by this much in each index.
_SLIPS, _GREENER = 2, {"ndvi": 0.1, "greenness": 0.02}


def fitted(
    scenes: Sequence[Scene],
    start: Params,
    features: Sequence[str],
    asked_for: bool,
    tick: Callable[[], object],
) -> Params:
    """The best of ``features``, with its Gaussians and tuned weights."""
    some = affordable(scenes)
    options = [replace(start, gaussians=gaussians) for gaussians in learn_gaussians(scenes, features)]
    scores = np.array([judge(some, tune(scenes, option, 1, lambda: None)).f1 for option in options])
    best = int(np.argmax(scores + _USUAL_BAND * (np.arange(len(scores)) == 0)))
    params = options[best]
    if start.method == "layered":  # the usual weights suit sharp edges; format 1's suit noise
        sharp = replace(params, weights=start.weights.for_gaussians())
        params = max(params, sharp, key=lambda option: judge(some, option).merit)
    trials = TRIALS if asked_for else TRIALS // 3 if scores[best] > _HOPELESS else 1
    return tune(scenes, params, trials, tick)


def enough(params: Params, glances: Sequence[Scene], weights: Weights) -> Agreement | None:
    """Their agreement with the teacher's ``glances``, if it is near perfect on every kind of ground."""
    plots = [labelled_by_teacher(scene, weights) for scene in glances]
    if not label_count(plots) or max(map(_canopy_beyond_crowns, plots)) > _BEYOND_CROWNS:
        return None
    found = agreement(plots, params)
    log.debug(
        "Against the teacher, Gaussians score %.3f, and %.2f on their worst plot.", found.f1, found.worst
    )
    counted = found.f1 >= _ENOUGH and found.worst >= _ENOUGH_ON_EACH
    return found if counted and found.unevenness < _UNEVEN else None


def see_more(params: Params, glances: Sequence[Scene], weights: Weights) -> bool:
    """Do they find the teacher's trees, and further green discs?

    A stand of plain discs can be so unlike a photograph that the teacher is blind to it.
    """
    plots = [labelled_by_teacher(scene, weights) for scene in glances]
    if not plots or max(map(_canopy_beyond_crowns, plots)) > _BEYOND_CROWNS:
        return False
    found = judge(plots, params)
    holds_the_teachers = found.matched + _SLIPS >= _ENOUGH_ON_EACH * found.labels
    return holds_the_teachers and _ENOUGH * found.crowns > found.labels and _are_green(plots, params)


def _are_green(plots: Sequence[Scene], params: Params) -> bool:
    """Imagery without colours cannot say that they are not."""
    index = next((name for name in _GREENER if set(bands_for(name)) <= plots[0].bands.keys()), None)
    if index is None:
        return True
    values = np.concatenate([feature_image(plot.bands, index)[plot.cover > 0.5] for plot in plots])
    inside = np.concatenate([maps_for(plot, params).odds[plot.cover > 0.5] > 0 for plot in plots])
    return bool(np.mean(values[inside]) > np.mean(values[~inside]) + _GREENER[index])


def _canopy_beyond_crowns(plot: Scene) -> float:
    assert plot.guide is not None
    beyond = (plot.guide[CANOPY] > 0) & (paint(plot.labels, plot.cover.shape)[1] == 0)
    return float(np.sum(beyond & plot.known) / max(plot.known.sum(), 1))
