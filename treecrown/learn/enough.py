"""Are the paper's Gaussians enough?

They are if they agree with the teacher. They also are on a stand of plain green discs, which can be so unlike
a photograph that the teacher sees it less well than they do.
"""

import logging
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from itertools import islice

import numpy as np
import shapely

from treecrown.geo.features import features_of
from treecrown.geo.mosaic import Mosaic
from treecrown.inventory import matching
from treecrown.learn import sampling
from treecrown.learn.estimate import estimate_with_merit
from treecrown.learn.exam import Exam, examined
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.marking import Marker
from treecrown.learn.scenes import Scene, label_count
from treecrown.learn.survey import Survey
from treecrown.learn.tuning import candidates
from treecrown.model import scoring
from treecrown.model.filters import sample
from treecrown.model.likelihood import feature_image
from treecrown.params import WORKING_RADIUS, Params, Weights, bands_for

log = logging.getLogger(__name__)

# The F1 against the teacher that they must reach on all plots, and on each.
_ENOUGH, _ENOUGH_ON_EACH = 0.96, 0.88
# Plain discs have this merit. But for this share, they score so much and hold the teacher's trees.
_PLAIN_MERIT, _SLIPS, _PLAIN_SCORE, _PLOTS = 0.6, 0.03, 0.75, 8
_GREENER = {"ndvi": 0.1, "greenness": 0.02}
# A survey of this strength is to be trusted. Below it, discs of the second merit beat the packaged network.
_SURE, _DISC_MERIT = 0.3, 0.05


def passing_gaussians(glance: Marker, mosaics: Sequence[Mosaic], asked: Params) -> Exam | None:
    """Those of the image's discs are tried first, and then those of the teacher's crowns."""
    if len(glance.radii) > 1 and glance.survey.strength > _SURE:
        return None
    asked = replace(asked, weights=replace(Weights().for_gaussians(), min_score=asked.weights.min_score))
    marked = [plot for plot in glance.labelled() if plot.known.any()]
    discs, merit = estimate_with_merit(max(mosaics, key=lambda m: shapely.area(m.outlines).sum()), asked)
    if discs and discs.radius and merit > _PLAIN_MERIT:
        plots = [plot.zoomed(discs.radius / glance.radii[0]) for plot in marked]
        if label_count(plots) and _is_enough(exam := examined(plots, discs, glance.threads)):
            return exam
        unmarked = islice(sampling.plots(glance.survey.spots, discs.radius), _PLOTS)
        if _are_plain(plots or list(unmarked), discs):
            return Exam(discs, None, 1, [])
    exams = (examined(plots, params, glance.threads) for plots, params in _taught(marked, asked, glance))
    return next(filter(_is_enough, exams), None)


def gaussians_suffice(plots: Sequence[Scene], params: Params, threads: Executor) -> bool:
    return _is_enough(examined(plots, params, threads))


def discs_see_more(survey: Survey, mosaics: Sequence[Mosaic], asked: Params) -> bool:
    """Than the packaged network, whose survey this is."""
    if survey.strength > _SURE:
        return False
    some = mosaics[:: -(-len(mosaics) // 7)]
    return bool(np.median([estimate_with_merit(mosaic, asked)[1] for mosaic in some]) > _DISC_MERIT)


def _taught(plots: list[Scene], start: Params, glance: Marker) -> Iterator[tuple[list[Scene], Params]]:
    """Gaussians from half of the plots, with all the plots on their grid."""
    if label_count(plots[::2]) < 3:
        return
    if not start.radius:  # blobs are sought at the crowns' own size
        size = np.median(np.concatenate([plot.radii[plot.counted] for plot in plots])) / WORKING_RADIUS
        start = replace(start, radius=float(f"{size * glance.radii[0]:.3g}"))
        plots = [plot.zoomed(size) for plot in plots]
    for gaussians in learn_gaussians(plots[::2], features_of(plots[0].bands)[:2]):
        yield plots, replace(start, gaussians=gaussians)


def _is_enough(exam: Exam) -> bool:
    log.debug(
        "Against the teacher, Gaussians score %.3f, and %.2f on their worst plot.", exam.agreement, exam.worst
    )
    return (exam.agreement or 0) >= _ENOUGH and exam.worst >= _ENOUGH_ON_EACH


def _are_plain(plots: Sequence[Scene], params: Params) -> bool:
    """Are the crowns sure and green, with one at each of the teacher's trees?"""
    scores, green, missed = list[float](), list[bool](), 0
    for plot in plots:
        found = candidates(plot, params)
        kept = scoring.accepted(found.traits, params.weights)
        near = matching.near(found.centres[kept], plot.centres[plot.counted], 0.7 * WORKING_RADIUS)
        missed += plot.counted.sum() - len(matching.one_to_one(near).labels)
        kept &= sample(plot.known, found.centres)
        scores += scoring.score(found.traits[kept], params.weights.score).tolist()
        index = next((name for name in _GREENER if set(bands_for(name)) <= plot.bands.keys()), None)
        ground = plot.known & (found.owner == 0)
        if index and kept.any() and ground.any():
            image = feature_image(plot.bands, index)
            green.append(sample(image, found.centres[kept]).mean() > image[ground].mean() + _GREENER[index])
    sure = len(scores) >= 10 and np.quantile(scores, _SLIPS) > _PLAIN_SCORE
    return bool(sure and all(green) and missed <= _SLIPS * len(scores))
