"""Gaussians without labels or a download: the estimate from discs, with the packaged network as a second
opinion.

Discs alone can take a crown's lobes for trees, or see nothing in a ragged grove. The network knows what a
tree is, but carries over to new imagery too poorly to be trusted with more than the radius.
"""

import logging
from dataclasses import replace

from treecrown.geo import radiometry
from treecrown.geo.features import SMALLEST_RADIUS, features_of
from treecrown.geo.mosaic import Mosaic
from treecrown.learn.estimate import estimate_with_merit
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.marking import Marker
from treecrown.learn.sampling import spread
from treecrown.learn.scenes import label_count
from treecrown.learn.survey import Survey
from treecrown.learn.teacher import Teacher
from treecrown.params import Params, bands_for
from treecrown.util.threads import learning_threads

log = logging.getLogger(__name__)

# Discs of this merit need no second opinion. The network's counts from this support on, if the radii differ
# so.
_PLAIN, _SUPPORT, _APART = 0.3, 0.03, 2.2
# The typical radius, over that of the crowns that cover the most ground.
_TYPICAL = 0.85
_SPOTS, _PLOTS = 10, 4


def estimate(mosaic: Mosaic, params: Params) -> Params | None:
    """``params`` with its radius and Gaussians filled in; None if the mosaic shows no trees."""
    found, merit = estimate_with_merit(mosaic, params)
    if found and (params.radius or merit > _PLAIN):
        return found
    with learning_threads(1) as threads:
        survey = Survey(Teacher.packaged(), spread([mosaic], _SPOTS), params.radius)
        survey.extend(_SPOTS, threads)
        smallest = 1.005 * SMALLEST_RADIUS * float(mosaic.pixel_sizes.max())
        radius = (
            params.radius or float(f"{max(_TYPICAL * survey.dominant, smallest):.3g}")
            if survey.strength
            else 0
        )
        log.debug(
            "%s: the discs' merit is %.2g; the network's support for %g is %.2g.",
            mosaic.name,
            merit,
            radius,
            survey.strength,
        )
        if survey.strength < _SUPPORT or (
            found and found.radius and 1 / _APART < radius / found.radius < _APART
        ):
            return found
        params = replace(params, radius=radius)
        if params.gaussians:
            return params
        plots = Marker(survey, [radius], threads, lambda views: None).first(survey.teacher, _PLOTS)
    features = [params.band] if params.band else features_of(plots[0].bands) if plots else []
    if label_count(plots) < 3 or not set(bands_for(features[0])) <= set(plots[0].bands):
        return estimate_with_merit(mosaic, params)[0]
    options = learn_gaussians(plots, features)
    best = max(options, key=lambda g: abs(g.mu - g.mu_background) / (g.sigma + g.sigma_background))
    return replace(
        params,
        band=None,
        gaussians=best,
        radiometry=radiometry.measure(mosaic.rasters, bands_for(best.band)[0]),
    )
