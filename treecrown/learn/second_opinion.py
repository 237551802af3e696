"""Gaussians without labels or a download: from discs, with the plain student as a second
opinion.

Discs alone can take a crown's lobes for trees, or see nothing in a ragged grove. The network knows
what a tree is.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from treecrown.evidence.likelihood import Resources
from treecrown.evidence.packaged import STUDENT_WEIGHTS, plain_student
from treecrown.imagery import radiometry
from treecrown.imagery.features import SMALLEST_RADIUS, features_of
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn.estimate import estimate_with_merit
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.sampling import model_labelled, spread
from treecrown.learn.scenes import Scene, label_count
from treecrown.params import Params
from treecrown.settings import bands_for

_CLEAR_DISCS = 0.3  # discs of more merit than this need no second opinion
_OVERRULING_RATIO = 2.2
"""The network overrules the discs if their radii differ by more than this factor."""
_PLOTS = 6
_CONFIDENT_SCORE = 0.4  # the least score of the network's crowns
_FEWEST_CROWNS = 5  # with fewer on all plots, the network has no opinion


def estimate(mosaic: Mosaic, params: Params) -> Params | None:
    """Return ``params`` with the radius and Gaussians filled in, or None if the mosaic shows no
    trees.
    """
    found, merit = estimate_with_merit(mosaic, params)
    if found and (params.radius or merit > _CLEAR_DISCS):
        return found
    plots = student_plots([mosaic], params)
    if (seen := median_radius(plots)) is None:
        return found
    radius = params.radius or float(
        f"{max(seen, 1.005 * SMALLEST_RADIUS * mosaic.pixel_sizes.max()):.3g}"
    )
    if found and found.radius and 1 / _OVERRULING_RATIO < radius / found.radius < _OVERRULING_RATIO:
        return found
    params = replace(params, radius=radius)
    if params.gaussians:
        return params
    if params.band:
        features = [params.band]
    else:
        features = features_of(plots[0].bands)
    if not set(bands_for(features[0])) <= set(plots[0].bands):
        return estimate_with_merit(mosaic, params)[0]
    best = max(learn_gaussians(plots, features), key=lambda gaussians: gaussians.separation)
    reference = radiometry.measure(mosaic.rasters, bands_for(best.band)[0])
    return replace(params, band=None, gaussians=best, radiometry=reference)


def student_plots(mosaics: Sequence[Mosaic], asked: Params) -> list[Scene]:
    """Return a few plots, labelled by the plain student at the radius ``asked`` or at their own
    scale.
    """
    student = plain_student(asked.unit)
    if asked.radius:
        student = student.fixed_at(asked.radius)
    network = student.runnable(Resources())
    weights = replace(STUDENT_WEIGHTS, min_score=_CONFIDENT_SCORE)
    plots = [spot.plot(student, spot.mosaic.bands) for spot in spread(mosaics, _PLOTS)]
    return [model_labelled(plot, network, weights) for plot in plots]


def median_radius(plots: Sequence[Scene]) -> float | None:
    """Return the median radius of the plots' labels, in metres; None if they are too few."""
    if label_count(plots) < _FEWEST_CROWNS:
        return None
    return float(
        np.median(np.concatenate([plot.radii[plot.counted] * plot.pixel for plot in plots]))
    )
