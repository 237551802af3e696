"""Learning without labels: the teacher marks some plots, and the cheapest student that agrees with it is
kept.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from treecrown.geo import radiometry
from treecrown.geo.features import features_of
from treecrown.geo.mosaic import Mosaic
from treecrown.learn.enough import discs_see_more, passing_gaussians
from treecrown.learn.exam import examined
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.marking import Marker
from treecrown.learn.sampling import spread
from treecrown.learn.scenes import label_count
from treecrown.learn.survey import Survey
from treecrown.learn.teacher import PACKAGED, Teacher
from treecrown.learn.training import train
from treecrown.model.planes import network_bands
from treecrown.model.student import stored
from treecrown.model.unet import packaged
from treecrown.params import Params, Student, bands_for

SPOTS = (8, 16, 48)
"""How many the survey looks at: first, if the Gaussians are not enough, and before it says treeless."""
VIEWS, STEPS = 280, 600
VIEW_COST = 2
"""A view takes about as long as so many steps."""
WORK = VIEW_COST * VIEWS + STEPS
_FIRST_PLOTS, _USUAL_COARSENING = 8, 1.15
_HELD_OUT_EVERY = 5


@dataclass(frozen=True)
class Lesson:
    params: Params | None
    """None if the teacher saw no trees. Without Gaussians, each mosaic is left to be estimated."""
    teacher: str
    agreement: float | None = None
    """F1 against the teacher, on plots that the student had not learnt from."""
    plots: list[list[float]] = field(default_factory=list)
    """For each plot: the map's x and y, the teacher's count, and the student's."""

    def summary(self) -> list[str]:
        if self.params is None:
            return []
        if self.params.gaussians is None:
            return ["Without the teacher, Gaussians are estimated for each mosaic."]
        score = "" if self.agreement is None else f"; F1 against it is {self.agreement:.3f}"
        trees = sum(plot[2] for plot in self.plots)
        return [
            f"Learnt from {trees:.0f} trees that the teacher ({self.teacher}) labelled{score}.",
            *self.params.describe(),
        ]


def learn_unaided(
    teacher: Teacher,
    mosaics: Sequence[Mosaic],
    asked: Params,
    likelihood: str,
    threads: Executor,
    tick: Callable[..., object],
) -> Lesson:
    survey = surveyed(teacher, mosaics, asked.radius, SPOTS[0], threads)
    if teacher.name == PACKAGED and likelihood == "auto" and discs_see_more(survey, mosaics, asked):
        return Lesson(replace(asked, weights=asked.weights.for_gaussians()), teacher.name)
    marker = glanced(survey, threads, tick)
    if likelihood == "auto" and common_bands(mosaics) and (exam := passing_gaussians(marker, mosaics, asked)):
        return _finished(Lesson(exam.params, teacher.name, exam.agreement, exam.plots), mosaics)
    if not marker.radii:
        return Lesson(None, teacher.name)
    marker = Marker(survey, settled_radii(marker), threads, marker.tick)
    marker.all(teacher, VIEWS)
    if not label_count(marker.labelled()):
        return Lesson(None, teacher.name)
    start = replace(asked, radius=marker.radii[0], other_radii=tuple(marker.radii[1:]))
    return _finished(_texture(marker, start, common_bands(mosaics), tick), mosaics)


def surveyed(
    teacher: Teacher, mosaics: Sequence[Mosaic], radius: float | None, spots: int, threads: Executor
) -> Survey:
    survey = Survey(teacher, spread(mosaics), radius)
    survey.extend(spots, threads)
    if not survey.radii():
        survey.extend(SPOTS[2], threads)
    return survey


def glanced(survey: Survey, threads: Executor, tick: Callable[..., object]) -> Marker:
    """With a few plots marked, if the imagery seems to hold one size of crown."""
    marker = Marker(survey, survey.radii(), threads, lambda views: tick(VIEW_COST * views))
    if len(marker.radii) == 1:
        marker.first(survey.teacher, _FIRST_PLOTS)
    return marker


def settled_radii(glance: Marker) -> tuple[float, ...]:
    """After more spots, and a look on a coarser grid."""
    survey = glance.survey
    if survey.given:
        return (survey.given,)
    survey.extend(SPOTS[1], glance.threads)
    radii = survey.radii() or glance.radii
    factor = glance.coarsening(survey.teacher) if len(radii) == len(glance.radii) == 1 else _USUAL_COARSENING
    return tuple(float(f"{factor * radius:.3g}") for radius in radii)


def common_bands(mosaics: Sequence[Mosaic]) -> tuple[str, ...]:
    """What the network reads, if that is the same in all mosaics."""
    choices = {tuple(network_bands(mosaic.bands)) for mosaic in mosaics}
    return choices.pop() if len(choices) == 1 else ()


def _texture(marker: Marker, start: Params, bands: tuple[str, ...], tick: Callable[..., object]) -> Lesson:
    """The network learns the surest crowns, is scored on other plots, and helps to label all again."""
    plots, threads = [plot for plot in marker.labelled() if plot.known.any()], marker.threads
    held_out = plots[_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY]
    boxes = {(plot.grid, plot.box) for plot in held_out}
    fitting = [plot for plot in marker.labelled(wary=True) if (plot.grid, plot.box) not in boxes]
    steps = int(STEPS * np.clip(np.sqrt(sum(plot.known.sum() for plot in plots) / 200_000), 0.5, 1) / 2)
    treed = max(plots, key=lambda plot: plot.counted.sum())
    alike = [plot for plot in plots if plot.bands.keys() == treed.bands.keys()]
    [gaussians] = learn_gaussians(
        alike[:12] if label_count(alike[:12]) else [treed], features_of(treed.bands)[:1]
    )
    weights = start.weights.for_student()
    params = replace(start, gaussians=gaussians, weights=weights)
    network = train(
        packaged("student"), [(fitting if label_count(fitting) else plots, 1)], steps, threads, tick
    )
    early = replace(params, texture=Student(bands, stored(network)))
    agreement = examined(held_out, early, threads).agreement if label_count(held_out) else None
    again = marker.reconsidered(network)
    network = train(network, [(again if label_count(again) else plots, 1)], steps + 1, threads, tick)
    exam = examined(plots, replace(params, texture=Student(bands, stored(network))), threads)
    return Lesson(exam.params, marker.survey.teacher.name, agreement, exam.plots)


def _finished(lesson: Lesson, mosaics: Sequence[Mosaic]) -> Lesson:
    assert lesson.params and lesson.params.gaussians
    rasters = [raster for mosaic in mosaics for raster in mosaic.rasters]
    reference = radiometry.measure(rasters, bands_for(lesson.params.gaussians.band)[0])
    return replace(lesson, params=replace(lesson.params, radiometry=reference))
