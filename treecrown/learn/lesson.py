"""The one road from imagery, and any labels, to parameters. No labels is the case of zero labels.

the paper's Gaussians ── enough? ── else the teacher, at its own scale and adapted by any labels
                                    ── its own evidence, or a student where that would take too long
"""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from treecrown.evidence.download import NAME, name_of
from treecrown.evidence.maps import Resources
from treecrown.imagery import radiometry
from treecrown.imagery.features import features_of
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn import gaussians
from treecrown.learn.adapting import adapted
from treecrown.learn.distilling import distilled, marked_plots, within_budget
from treecrown.learn.estimate import estimate_with_merit
from treecrown.learn.examples import Examples
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.labelling import Agreement, labelled_by_teacher
from treecrown.learn.sampling import Spot, glances, spread
from treecrown.learn.scenes import Scene, label_count
from treecrown.learn.sizes import FEW, radii_for
from treecrown.learn.survey import Survey, surveyed
from treecrown.learn.true_area import with_true_area
from treecrown.learn.tuning import affordable, judge, tune
from treecrown.networks.planes import network_bands
from treecrown.networks.teacher import Teacher
from treecrown.networks.unet import stored
from treecrown.params import Gaussians, Head, Params, Student, Weights, bands_for

log = logging.getLogger(__name__)
WORK = 900
"""For the progress bar: about how many views and steps a lesson takes."""
NETWORK_TRIALS = 30
_GLANCES = 12
# Discs of less merit than this are not put to the teacher, unless they are plain.
_WORTH_ASKING = 0.2
# Plain discs have this merit; or, where they are few, their classes lie so far apart.
_PLAIN_MERIT, _PLAIN_SEPARATION = 0.6, 3.0
# From this support on, the packaged network is to be trusted in the teacher's place.
_SURE_SUPPORT = 0.3
# The network's weights are tuned only on so many held-out labels: it fits its own labels too well.
_FEWEST_TO_TUNE = 60
# On labels, a network must beat the Gaussians' F1 by this much. Gaussians within it of 1 cannot be beaten.
_MARGIN = 0.01
# Of a trial of weights, in steps of training.
_TRIAL_COST = 3
# In uneven stands, two centres on one ridge are more often two trees than two lobes of one.
_UNEVEN_LINK = 0.85


@dataclass(frozen=True)
class Lesson:
    params: Params | None
    """None if the teacher saw no trees."""
    teacher: str
    agreement: float | None = None
    """F1 against the teacher, on plots that were not learnt from."""
    plots: list[list[float]] = field(default_factory=list)
    """For each plot: the map's x and y, the teacher's count, and that of ``params``."""
    held_out_f1: dict[str, float] = field(default_factory=dict)
    """For each likelihood that was tried, on a person's labels that took no part in the fit."""

    def summary(self) -> list[str]:
        if self.params is None:
            return []
        if self.params.gaussians is None:
            return ["Without the teacher, Gaussians are estimated for each mosaic."]
        trees = sum(plot[2] for plot in self.plots)
        compared = f"Compared with {trees:.0f} trees that the teacher ({self.teacher}) found"
        if self.agreement is None or not trees:
            return [f"The teacher is {self.teacher}.", *self.params.describe()]
        return [f"{compared}: F1 is {self.agreement:.3f}.", *self.params.describe()]


@dataclass
class Learning:
    mosaics: Sequence[Mosaic]
    asked: Params
    """The user's radius, method and weights, and a params file's teacher."""
    likelihood: str
    load_teacher: Callable[[], Teacher]
    resources: Resources
    threads: Executor
    tick: Callable[..., object]
    examples: Examples = field(default_factory=Examples)
    features: Sequence[str] = ()
    """What Gaussians may be fitted to, where there are labels."""
    for_these_mosaics: bool = True
    """Else the parameters are for imagery of any size, and each run decides whether it needs a student."""

    def lesson(self) -> Lesson:
        if isinstance(self.asked.texture, Head):
            return self._lesson(*self._cheapest(self.asked, []))
        self._scores: dict[str, float] = {}
        self._plain_discs = False
        plain = self._gaussians()
        if plain and self.likelihood == "gaussian":
            return replace(self._lesson(plain, None), held_out_f1=self._scores)
        agreed = self._agreed(plain) if plain and self.likelihood == "auto" else None
        if plain and (agreed or self._are_unbeatable() or self._see_more(plain)):
            return replace(self._lesson(plain, agreed), held_out_f1=self._scores)
        if self._stand_in_is_outdone():
            return self._lesson(replace(self.asked, weights=self.asked.weights.for_gaussians()), None)
        params, agreed = self._network(plain)
        if params and plain and self._gaussians_win(params):
            params, agreed = plain, None
        return replace(self._lesson(params, agreed), held_out_f1=self._scores)

    @cached_property
    def teacher(self) -> Teacher:
        return self.load_teacher()

    @cached_property
    def spots(self) -> list[Spot]:
        return spread(self.mosaics)

    @cached_property
    def survey(self) -> Survey:
        return surveyed(self.teacher, self.spots, self.asked.radius, self.resources.jobs)

    @cached_property
    def _bands(self) -> tuple[str, ...]:
        """What a network reads, if that is the same in all mosaics."""
        choices = {tuple(network_bands(mosaic.bands)) for mosaic in self.mosaics}
        return choices.pop() if len(choices) == 1 else ()

    def _gaussians(self) -> Params | None:
        """From the labels; or else from the image's own discs, if it has clear ones."""
        examples = self.examples
        if not examples.scenes:
            if self.likelihood != "auto" or not self._bands:
                return None
            largest = max(self.mosaics, key=lambda mosaic: mosaic.area)
            start = replace(self.asked, weights=self.asked.weights.for_gaussians())
            discs, merit = estimate_with_merit(largest, start)
            if not discs or not discs.gaussians:
                return None
            self._plain_discs = merit > _PLAIN_MERIT or discs.gaussians.separation > _PLAIN_SEPARATION
            return with_true_area(largest, discs) if self._plain_discs or merit > _WORTH_ASKING else None
        start = replace(self.asked, radius=examples.radius)

        def fit(scenes: list[Scene]) -> Params:
            asked_for = self.likelihood == "gaussian"
            params = gaussians.fitted(scenes, start, self.features, asked_for, lambda: self.tick(_TRIAL_COST))
            return replace(params, weights=examples.limiting(params.weights, examples.radius))

        scored = bool(examples.held_out) and self.likelihood in ("auto", "gaussian")
        params, *trial = self.threads.map(fit, [examples.scenes, examples.fitting][: 1 + scored])
        if trial:
            self._scores["gaussian"] = judge(examples.held_out, trial[0]).f1
        self._fit = judge(affordable(examples.scenes), params).f1
        return params

    def _agreed(self, plain: Params) -> Agreement | None:
        """Gaussians that fit any labels are enough if the teacher sees what they see, everywhere."""
        if self.examples.scenes and (not self._fit_the_labels or self.examples.count >= FEW):
            return None
        return gaussians.enough(plain, *self._glances_for(plain))

    def _see_more(self, plain: Params) -> bool:
        vouched_for = self._fit_the_labels if self.examples.scenes else self._plain_discs
        return (
            self.likelihood == "auto" and vouched_for and gaussians.see_more(plain, *self._glances_for(plain))
        )

    def _stand_in_is_outdone(self) -> bool:
        """In even stands that it is unsure of, each mosaic's own Gaussians outline crowns better."""
        unaided = self.likelihood == "auto" and not (self.teacher.backbone or self.examples.scenes)
        return unaided and self.survey.even and self.survey.support < _SURE_SUPPORT

    def _glances_for(self, plain: Params) -> tuple[list[Scene], Weights]:
        assert plain.radius
        views = glances(self.teacher, self.spots[:_GLANCES], plain.radius, self.resources.jobs)
        return views, self.examples.limiting(Weights().for_teacher(), plain.radius)

    @property
    def _fit_the_labels(self) -> bool:
        """One slip is allowed. A few held-out trees can all be right by luck, so the others must agree."""
        slack = max(_MARGIN, 1 / max(label_count(self.examples.held_out), 1))
        return self._scores.get("gaussian", 1) >= 1 - slack and self._fit > 1 - 4 * _MARGIN

    @cached_property
    def _labels_speak_for_all(self) -> bool:
        return self.examples.count >= FEW or self._cover_most_ground(self.examples.scenes)

    def _cover_most_ground(self, scenes: list[Scene]) -> bool:
        known = sum(scene.known.sum() * abs(scene.grid.dx * scene.grid.dy) for scene in scenes)
        return bool(known > sum(mosaic.area for mosaic in self.mosaics) / 2)

    def _are_unbeatable(self) -> bool:
        return self.likelihood == "auto" and self._labels_speak_for_all and self._fit_the_labels

    def _gaussians_win(self, network: Params) -> bool:
        """A tie is theirs. But a handful of trees from one spot can favour them by chance."""
        if self.likelihood != "auto" or "gaussian" not in self._scores:
            return False
        lead = self._scores[network.likelihood] - self._scores["gaussian"]
        chance = 1.5 / np.sqrt(label_count(self.examples.held_out) + 1)
        return bool(lead <= (_MARGIN if self._labels_speak_for_all else -chance))

    def _network(self, plain: Params | None) -> tuple[Params | None, Agreement | None]:
        examples, given = self.examples, self.asked.radius
        radii = (
            (given,)
            if given and examples.scenes
            else radii_for(self.survey.radii, examples.radius, examples.count, examples.sizes)
        )
        radii = radii if self.asked.method == "layered" else radii[:1]
        intensities = plain.gaussians if plain and examples.scenes else radii and self._intensities(radii[0])
        if not intensities:
            return None, None
        examples = examples.at(radii[0])
        weights = examples.limiting(self.asked.weights.for_teacher(), radii[0])
        if not self.survey.even:
            weights = replace(weights, seed_link=_UNEVEN_LINK)
        params = replace(
            self.asked, radius=radii[0], other_radii=radii[1:], gaussians=intensities, weights=weights
        )
        if examples.held_out:
            trial = self._taught(params, examples.fitting)[0]
            scenes = affordable(examples.held_out)
            self._scores[trial.likelihood] = judge(scenes, trial, self.resources).f1
            if label_count(scenes) >= _FEWEST_TO_TUNE:
                tuned = tune(
                    scenes,
                    trial,
                    NETWORK_TRIALS,
                    lambda: self.tick(_TRIAL_COST),
                    self.threads,
                    self.resources,
                )
                params = replace(params, weights=tuned.weights)
        return self._taught(params, examples.scenes)

    def _taught(self, params: Params, scenes: list[Scene]) -> tuple[Params, Agreement | None]:
        teacher, kind = self.teacher, Head if self.teacher.backbone else Student
        if (kind is Student or self._wants_student) and self._cover_most_ground(scenes):
            params = replace(params, texture=kind(self._bands, stored(teacher.weights)))
            return distilled(params, [], scenes, self.threads, self.tick)  # it has nothing to add
        teacher = adapted(teacher, scenes, self.spots, params.radii[0], self.threads, self.tick)
        return self._cheapest(replace(params, texture=kind(self._bands, stored(teacher.weights))), scenes)

    @property
    def _wants_student(self) -> bool:
        """Even where the teacher's own evidence is affordable."""
        pays = self.likelihood == "auto" and self.asked.texture is None and self.survey.even
        return pays or self.likelihood == "texture"

    def _cheapest(self, params: Params, scenes: list[Scene]) -> tuple[Params, Agreement | None]:
        """The teacher of ``params`` itself where that is affordable, and else its student."""
        if isinstance(params.texture, Head) and not self._wants_student:
            forced = self.likelihood == "teacher" or not self.for_these_mosaics
            if own := params if forced else within_budget(params, self.mosaics):
                return own, None
        marked = marked_plots(params, self.spots, self.resources, self.tick)
        return distilled(params, marked, scenes, self.threads, self.tick)

    def _intensities(self, radius: float) -> Gaussians | None:
        """μ and σ of the teacher's crowns; None if it has none. Every params file has them."""
        for spots in (self.spots[:_GLANCES], self.spots):
            views = glances(self.teacher, spots, radius, self.resources.jobs)
            plots = [labelled_by_teacher(view, Weights().for_teacher()) for view in views]
            if label_count(plots):
                bands = max(plots, key=lambda plot: plot.counted.sum()).bands
                alike = [plot for plot in plots if plot.bands.keys() == bands.keys()]
                return learn_gaussians(alike, features_of(bands)[:1])[0]
        return None

    def _lesson(self, params: Params | None, agreed: Agreement | None) -> Lesson:
        if params and params.gaussians:
            rasters = [raster for mosaic in self.mosaics for raster in mosaic.rasters]
            params = replace(
                params, radiometry=radiometry.measure(rasters, bands_for(params.gaussians.band)[0])
            )
        teacher = name_of(self.teacher) if "teacher" in vars(self) else NAME
        return Lesson(params, teacher, *((agreed.f1, agreed.plots) if agreed else ()))
