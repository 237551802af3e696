"""Fitting the likelihoods and weights to labelled scenes, and choosing between them.

Everything is fitted twice, side by side: once on three quarters of the labelled ground, to be scored on
the rest, and once on all of it, to be kept. The texture likelihood keeps the networks of both fits.
"""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial, reduce
from threading import Event
from typing import TypeVar

import numpy as np

from treecrown.learn.intensities import learn_gaussians
from treecrown.learn.scenes import Scene, known_pixels, label_count, split
from treecrown.learn.self_training import FEW, ROUNDS, self_trained
from treecrown.learn.training import train, untrained
from treecrown.learn.tuning import judge, tune
from treecrown.params import Params, Texture
from treecrown.util.progress import progress_bar

log = logging.getLogger(__name__)
T = TypeVar("T")

LIKELIHOODS = ("auto", "gaussian", "texture")
TRIALS = {"gaussian": 90, "texture": 40}
STEPS = (600, 3600)
"""The fewest steps of training for a network, and the most for a fit."""
_FEWEST_TO_HOLD_OUT = 12
# A trial takes about as long as this many steps of training.
_TRIAL_COST = 10
# The plainer choice stands unless another is better by this much.
_MARGIN = 0.01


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
        assert p.gaussians
        scores = ", ".join(f"{name} {f1:.3f}" for name, f1 in self.held_out_f1.items())
        return [
            f"Learnt from {self.labels} labelled trees, for the {p.method} method.",
            f"Radius: {p.radius:g} {p.unit}",
            f"Intensities: {p.gaussians.describe()}",
            f"Likelihood: {'texture, on ' + ', '.join(p.texture.bands) if p.texture else 'gaussian'}",
            f"Weights: λi = {w.gradient:g}, λ = {w.lam:g}, α = {w.alpha:g}, overlap = {w.overlap:g}, "
            f"bias = {w.bias:g}, min_score = {w.min_score:g}",
            f"Held-out F1 on {self.held_out_labels} trees: {scores}"
            if scores
            else f"Held-out F1: none, with fewer than {_FEWEST_TO_HOLD_OUT} labels",
        ]


def fit(
    scenes: list[Scene],
    unlabelled: list[Scene],
    start: Params,
    seen: Params | None,
    features: Sequence[str],
    likelihood: str,
    progress: bool,
) -> Learnt:
    """``unlabelled`` is the imagery around ``scenes``, and ``seen`` what was estimated without labels."""
    count, stop = label_count(scenes), Event()
    fitting, held_out = split(scenes)
    checked = count >= _FEWEST_TO_HOLD_OUT and 0 < label_count(held_out) < count
    grounds = [scenes, fitting][: 1 + checked]
    taught = count < FEW and 2 * known_pixels(unlabelled) > known_pixels(scenes)
    rounds = ROUNDS if taught else 1
    steps = int(np.clip(150 * np.sqrt(count), STEPS[0], STEPS[1] // rounds))
    kinds = ["gaussian", "texture"][: 1 + checked] if likelihood == "auto" else [likelihood]
    work = sum(_TRIAL_COST * TRIALS[k] + steps * rounds * (k == "texture") for k in kinds)
    fitted: dict[str, Params] = {}
    scores: dict[str, float] = {}
    with progress_bar(work * len(grounds), "Learning", progress) as advance, ThreadPoolExecutor(1) as aside:

        def tick(amount: int = 1) -> None:
            if stop.is_set():
                raise CancelledError
            advance(amount)

        def both(task: Callable[[int], T]) -> list[T]:
            """``task`` for each of ``grounds``, by its index."""
            other = aside.submit(task, 1) if checked else None
            return [task(0), other.result()] if other else [task(0)]

        def network(blank: Texture, n: int) -> Texture:
            if not taught:
                return train(grounds[n], blank, steps, tick, seed=n)
            teachers = [seen, plain[n]] if seen else [plain[n]]
            return self_trained(grounds[n], unlabelled, teachers, blank, steps, tick, seed=n)

        def tuned(options: list[Params], trials: int) -> list[Params]:
            return both(lambda n: tune(grounds[n], options[n], trials, lambda: tick(_TRIAL_COST)))

        try:
            options = plain = both(lambda n: _with_gaussians(grounds[n], start, features))
            for kind in kinds:
                if scores and _unbeatable(
                    scenes, fitted["gaussian"], scores["gaussian"], label_count(held_out)
                ):
                    log.info("Chose the gaussian likelihood: its held-out score leaves no room for better.")
                    break
                log.info("Fitting the %s likelihood to %d trees.", kind, count)
                if kind == "texture":
                    blank = untrained(scenes + unlabelled * taught, list(scenes[0].bands))
                    networks = both(partial(network, blank))
                    networks[0] = reduce(Texture.joined, networks)
                    options = list(map(Params.with_texture, plain, networks))
                fitted[kind], *trial = tuned(options, TRIALS[kind])
                if trial:
                    scores[kind] = judge(held_out, trial[0]).f1
        finally:
            stop.set()
    best = _better(scores, label_count(held_out), taught) if len(fitted) > 1 else next(iter(fitted))
    if scores and scores[best] < 0.4:
        log.warning(
            "The held-out F1 is only %.2f, on %d trees. Check that the labels line up with the imagery.",
            scores[best],
            label_count(held_out),
        )
    return Learnt(fitted[best], count, label_count(held_out) * checked, scores)


def _unbeatable(scenes: list[Scene], params: Params, score: float, held_out: int) -> bool:
    """One slip is allowed. A few held-out trees can all be right by luck, so the others must agree."""
    return score > 1 - max(_MARGIN, 1 / held_out) and judge(scenes, params, sampled=True).f1 > 0.97


def _better(scores: dict[str, float], held_out: int, taught: bool) -> str:
    """A self-trained network seldom does worse than the Gaussians, whatever a handful of trees says."""
    lead = scores["texture"] - scores["gaussian"]
    if taught and -1 / np.sqrt(held_out) < lead <= _MARGIN:
        log.info(
            "Chose the texture likelihood: on %d held-out trees, the two differ only by chance.", held_out
        )
        return "texture"
    best = "texture" if lead > _MARGIN else "gaussian"
    log.info("Chose the %s likelihood, by its held-out score.", best)
    return best


def _with_gaussians(scenes: list[Scene], start: Params, features: Sequence[str]) -> Params:
    """The first of ``features``, the usual band, stands unless it is clearly poor."""
    options = [replace(start, gaussians=gaussians) for gaussians in learn_gaussians(scenes, features)]
    if len(options) == 1:
        return options[0]
    merits = [judge(scenes, tune(scenes, option, 1, lambda: None), sampled=True).f1 for option in options]
    return options[int(np.argmax(np.array(merits) + 0.08 * (np.arange(len(merits)) == 0)))]
