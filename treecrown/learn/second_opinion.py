"""Gaussians without labels or a download: from discs, with the packaged network as a second opinion.

Discs alone can take a crown's lobes for trees, or see nothing in a ragged grove. The network knows what a
tree is.
"""

import logging
from dataclasses import replace

from treecrown.evidence.download import stand_in
from treecrown.imagery import radiometry
from treecrown.imagery.features import features_of
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn.estimate import estimate_with_merit
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.labelling import labelled_by_teacher
from treecrown.learn.sampling import glances, spread
from treecrown.learn.scenes import label_count
from treecrown.learn.survey import surveyed
from treecrown.learn.true_area import with_true_area
from treecrown.params import Params, Weights, bands_for

log = logging.getLogger(__name__)
# Discs of this merit need no second opinion. The network's counts from this support on, if the radii differ
# so.
_PLAIN, _SUPPORT, _APART = 0.3, 0.03, 2.2
_SPOTS = 10


def estimate(mosaic: Mosaic, params: Params) -> Params | None:
    """``params`` with its radius and Gaussians filled in; None if the mosaic shows no trees."""
    found, merit = estimate_with_merit(mosaic, params)
    if found and (params.radius or merit > _PLAIN):
        return found if params.gaussians else with_true_area(mosaic, found)
    network, spots = stand_in(), spread([mosaic], _SPOTS)
    survey = surveyed(network, spots, params.radius, 1)
    log.debug("%s: the discs' merit is %.2g; the network sees %s.", mosaic.name, merit, survey)
    if not survey.radii or survey.support < _SUPPORT:
        return found
    radius = survey.radii[0]
    if found and found.radius and 1 / _APART < radius / found.radius < _APART:
        return found
    params = replace(params, radius=radius)
    if params.gaussians:
        return params
    plots = [
        labelled_by_teacher(view, Weights().for_teacher()) for view in glances(network, spots, radius, 1)
    ]
    features = [params.band] if params.band else features_of(plots[0].bands)
    if label_count(plots) < 3 or not set(bands_for(features[0])) <= set(plots[0].bands):
        return estimate_with_merit(mosaic, params)[0]
    best = max(learn_gaussians(plots, features), key=lambda gaussians: gaussians.separation)
    reference = radiometry.measure(mosaic.rasters, bands_for(best.band)[0])
    return replace(params, band=None, gaussians=best, radiometry=reference)
