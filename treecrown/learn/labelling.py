"""The teacher's crowns as labels, and how other parameters agree with them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from treecrown.contour import scoring
from treecrown.contour.detect import detect
from treecrown.contour.likelihood import network_maps
from treecrown.learn.scenes import Scene, paint
from treecrown.learn.trial import Trial
from treecrown.learn.tuning import candidates
from treecrown.params import Params, Weights

# A wrong label teaches a mistake, so crowns whose score is within this factor of the least are left in doubt.
_DOUBT = (0.4, 1.15)
# From so many trees on, a plot's crown area means something.
_SOME = 6


class Agreement(NamedTuple):
    f1: float
    worst: float
    """F1 on the worst plot, where two slips are forgiven."""
    unevenness: float
    """How far the bias of crown area on any plot with some trees is below that on the median plot."""
    plots: list[list[float]]
    """For each plot: the map's x and y, the teacher's count, and the other's."""


def labelled_by_teacher(scene: Scene, weights: Weights) -> Scene:
    """With the sure crowns of its ``guide`` as labels. The ground under doubtful ones is not known."""
    assert scene.guide is not None
    found = detect(network_maps(scene.guide), scene.cover, "layered", weights)
    likely, sure = (
        scoring.accepted(found.traits, replace(weights, min_score=weights.min_score * factor))
        for factor in _DOUBT
    )
    shapes = found.rings.polygons()
    doubtful = paint(shapes[likely & ~sure], scene.cover.shape)[1] > 0.5
    return replace(scene, labels=shapes[sure], kind="polygons").within(~doubtful)


def agreement(plots: Sequence[Scene], params: Params) -> Agreement:
    """Of ``params`` with the teacher, who has labelled ``plots``."""
    tallies = [Trial([plot], [candidates(plot, params)]).tally(params.weights) for plot in plots]
    matched, crowns, labels = np.array([(t.matched, t.crowns, t.labels) for t in tallies]).T
    rows = [
        [*plot.grid.polygon(plot.box).centroid.coords[0], tally.labels, tally.crowns]
        for plot, tally in zip(plots, tallies, strict=True)
    ]
    f1 = round(float(2 * matched.sum() / max(crowns.sum() + labels.sum(), 1)), 3)
    worst = ((2 * matched + 2) / np.maximum(crowns + labels, 1)).min()
    biases = [tally.area_bias for tally in tallies if tally.labels >= _SOME] or [0.0]
    return Agreement(f1, float(worst), float(np.median(biases) - min(biases)), rows)
