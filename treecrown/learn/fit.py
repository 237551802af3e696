"""Fitting the likelihoods and weights to a person's labels, and choosing between them.

Square blocks with a quarter of the labels are held out. Each likelihood is scored on them before it, or the
teacher, has seen them; then it learns again, from all.
"""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from treecrown.learn.enough import gaussians_suffice
from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.marking import Marker, beside
from treecrown.learn.scenes import Scene, known_pixels, label_count, split
from treecrown.learn.training import Groups, train
from treecrown.learn.tuning import judge, recalibrated, tune
from treecrown.model.planes import network_bands
from treecrown.model.student import stored
from treecrown.model.unet import packaged
from treecrown.params import Params, Student

log = logging.getLogger(__name__)

TRIALS = {"gaussian": 90, "texture": 40}
STEPS = (400, 900)
"""Of each of two trainings: for a few labels, and for many."""
FEW = 150
"""From so many labels on, they speak for the whole imagery."""
_FEWEST_TO_HOLD_OUT, _FEWEST_TO_TUNE = 12, 60
_SECOND = 0.65
# A trial takes about as long as this many steps of training.
_TRIAL_COST = 10
# The Gaussians stand unless the network is better by this much. They are not tuned if they start below the
# second.
_MARGIN, _HOPELESS = 0.01, 0.8


@dataclass(frozen=True)
class Learnt:
    """Parameters, and how well they did."""

    params: Params
    labels: int
    held_out_labels: int
    held_out_f1: dict[str, float]
    """For each likelihood that was tried, on labels that took no part in the fit. Empty with too few."""

    def summary(self) -> list[str]:
        p, w = self.params, self.params.weights
        scores = ", ".join(f"{name} {f1:.3f}" for name, f1 in self.held_out_f1.items())
        return [
            f"Learnt from {self.labels} labelled trees, for the {p.method} method.",
            *p.describe(),
            f"Weights: λi = {w.gradient:g}, λ = {w.lam:g}, α = {w.alpha:g}, overlap = {w.overlap:g}, "
            f"bias = {w.bias:g}, min_score = {w.min_score:g}",
            f"Held-out F1 on {self.held_out_labels} trees: {scores}"
            if scores
            else f"Held-out F1: none, with fewer than {_FEWEST_TO_HOLD_OUT} labels",
        ]


@dataclass
class Fit:
    """``scenes`` are on the main radius's grid, and ``others`` hold the same labels on the other radii's."""

    scenes: list[Scene]
    others: list[Scene]
    start: Params
    threads: Executor
    tick: Callable[..., object]

    def __post_init__(self) -> None:
        self.count = label_count(self.scenes)
        self.fitting, self.held_out = split(self.scenes)
        if self.count < _FEWEST_TO_HOLD_OUT or not 0 < label_count(self.held_out) < self.count:
            self.fitting, self.held_out = self.scenes, []
        self.scores: dict[str, float] = {}

    def best(
        self, likelihood: str, features: Sequence[str], ask: Callable[[list[Scene]], Marker | None]
    ) -> Learnt:
        """``ask`` has the teacher adapt to some scenes, and mark the imagery around."""
        params = self._gaussian(features, likelihood)
        if likelihood != "gaussian":
            unbeatable = likelihood == "auto" and self._is_unbeatable(params)
            marker = None if unbeatable and self.count >= FEW else ask(self.fitting)
            marked = self._beside(marker.labelled()) if marker and unbeatable else []
            if unbeatable and (not label_count(marked) or gaussians_suffice(marked, params, self.threads)):
                log.info("Chose the gaussian likelihood: it leaves no room for better.")
            else:
                texture = self._texture(params, marker)
                lead = self.scores.get("texture", 1) - self.scores.get("gaussian", 0)
                # A handful of held-out trees can favour the Gaussians by chance.
                if likelihood == "texture" or lead > (
                    _MARGIN if self.count >= FEW else -1.5 / np.sqrt(label_count(self.held_out) + 1)
                ):
                    params = texture
        if (score := self.scores.get("texture" if params.texture else "gaussian", 1)) < 0.4:
            log.warning(
                "The held-out F1 is only %.2f, on %d trees. Check that the labels line up with the imagery.",
                *(score, label_count(self.held_out)),
            )
        return Learnt(params, self.count, label_count(self.held_out), self.scores)

    def _gaussian(self, features: Sequence[str], likelihood: str) -> Params:
        start = replace(self.start, other_radii=())

        def fitted(scenes: list[Scene]) -> Params:
            params, f1 = _with_gaussians([replace(s, sizes=(0, np.inf)) for s in scenes], start, features)
            worth_it = likelihood == "gaussian" or (likelihood == "auto" and f1 > _HOPELESS)
            trials = TRIALS["gaussian"] // (1 if likelihood == "gaussian" else 3) if worth_it else 1
            return tune(scenes, params, trials, lambda: self.tick(_TRIAL_COST))

        params, *trial = self.threads.map(fitted, [self.scenes, self.fitting][: 1 + bool(self.held_out)])
        if trial and likelihood != "texture":
            self.scores["gaussian"] = judge(self.held_out, trial[0]).f1
        return params

    def _is_unbeatable(self, params: Params) -> bool:
        """One slip is allowed. A few held-out trees can all be right by luck, so the others must agree."""
        slack = max(_MARGIN, 1 / max(label_count(self.held_out), 1))
        return (
            not self.start.other_radii
            and self.scores.get("gaussian", 1) > 1 - slack
            and judge(self.scenes, params, sampled=True).f1 > 0.97
        )

    def _beside(self, plots: list[Scene]) -> list[Scene]:
        return [plot for plot in (beside(plot, self.scenes) for plot in plots) if plot.taught.any()]

    def _texture(self, plain: Params, marker: Marker | None) -> Params:
        marked = self._beside(marker.labelled(wary=True) if marker else [])
        log.info(
            "Fitting the texture likelihood to %d labelled trees, and %d of the teacher's.",
            self.count,
            label_count(marked),
        )
        bands = tuple(network_bands(list(self.scenes[0].bands)))
        params = replace(self.start, gaussians=plain.gaussians, weights=self.start.weights.for_student())
        others = [scene.without(self.held_out) for scene in self.others]

        def trained(scenes: list[Scene], others: list[Scene], marked: list[Scene]) -> np.ndarray:
            groups, steps = self._groups(scenes, others, marked), steps_for(self.count)
            return train(packaged("student"), groups, steps, self.threads, self.tick)

        network = trained(self.fitting, others, marked)
        params = replace(params, texture=Student(bands, stored(network)))
        if self.held_out:
            self.scores["texture"] = judge(self.held_out, params, threads=self.threads).f1
        # The network fits its own labels too well, so only held-out ones can set the weights.
        if label_count(self.held_out) >= _FEWEST_TO_TUNE:
            params = tune(
                self.held_out, params, TRIALS["texture"], lambda: self.tick(_TRIAL_COST), self.threads
            )
        again = trained(
            self.scenes, self.others, self._beside(marker.reconsidered(network) if marker else [])
        )
        # Both come from one start, so a mean of their weights works, and evens out chance.
        final = replace(params, texture=Student(bands, stored(network + _SECOND * (again - network))))
        if label_count(self.held_out) < _FEWEST_TO_TUNE or params.method != "layered":
            return final
        return recalibrated(self.fitting, self.held_out, params, final, self.threads)

    def _groups(self, scenes: list[Scene], others: list[Scene], marked: list[Scene]) -> Groups:
        """A person's labels get more than their share of the crops, and all of them once they are many."""
        taught = sum(int(plot.taught.sum()) for plot in marked)
        own = 1 / (1 + taught / known_pixels(scenes) / 4)
        own = float(np.clip(own, 0.15, 0.8)) if self.count < FEW else max(own, 0.75)
        return [(scenes, own * (0.7 if others else 1)), (others, own * 0.3), (marked, 1 - own + 1e-6)]


def steps_for(labels: int) -> int:
    return int(np.clip(0.6 * labels, *STEPS))


def _with_gaussians(scenes: list[Scene], start: Params, features: Sequence[str]) -> tuple[Params, float]:
    """And their F1. The first of ``features``, the usual band, stands unless it is clearly poor."""
    options = [replace(start, gaussians=gaussians) for gaussians in learn_gaussians(scenes, features)]
    merits = np.array(
        [judge(scenes, tune(scenes, option, 1, lambda: None), sampled=True).f1 for option in options]
    )
    best = int(np.argmax(merits + 0.08 * (np.arange(len(merits)) == 0)))
    if start.method == "layered":  # the usual weights suit sharp edges; format 1's suit noise
        pair = options[best], replace(options[best], weights=start.weights.for_gaussians())
        return max(pair, key=lambda option: judge(scenes, option, sampled=True).merit), merits[best]
    return options[best], merits[best]
