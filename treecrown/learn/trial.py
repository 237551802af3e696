"""Scoring one choice of weights against the labels, and fitting which candidates to keep."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import shapely

from treecrown.contour import scoring
from treecrown.contour.detect import Candidates
from treecrown.contour.filters import sample
from treecrown.inventory import matching
from treecrown.inventory.matching import Pairs
from treecrown.learn.scenes import Scene
from treecrown.settings import WORKING_RADIUS, Weights

_IOU = {"polygons": 0.5, "boxes": 0.4}
_THRESHOLDS = np.arange(0.0, 0.9, 0.025)
_LEAST_SCORES = 1 / (1 + np.exp(-np.arange(-5, 2, 0.125)))
_COUNT_SCATTER = 0.7  # by chance, the count of n labelled trees is off by this times √n
_SCORE_SCATTER = 1.0
"""In log-odds: how far the best least score lies from the usual one, from stand to stand."""


@dataclass(frozen=True)
class Tally:
    """How a set of crowns compares with the labels."""

    matched: int
    crowns: int
    labels: int
    area_bias: float
    fit: float
    """The mean IoU of the matches; for points, their closeness."""

    @property
    def f1(self) -> float:
        return matching.f1(self.matched, self.crowns, self.labels)

    @property
    def count_error(self) -> float:
        return self.crowns / max(self.labels, 1) - 1

    @property
    def merit(self) -> float:
        """What tuning maximises: F1, and then good outlines, a true count and a true total area."""
        bias = np.hypot(self.count_error, 0.02) + np.hypot(self.area_bias, 0.03) - 0.05
        return float(self.f1 * (1 + 0.2 * (self.fit - 1)) / (1 + 0.3 * bias))


class Trial:
    """The candidates found in some scenes, paired with the labels that they could match."""

    def __init__(self, scenes: Sequence[Scene], found: Sequence[Candidates]) -> None:
        pairs = []
        areas = []
        label_areas = []
        crowns = 0
        labels = 0
        for scene, candidates in zip(scenes, found, strict=True):
            shapes = candidates.rings.polygons()
            some = _pairs(scene, shapes, candidates.centres)
            pairs.append((some.crowns + crowns, some.labels + labels, some.quality))
            areas.append(shapely.area(shapes))
            label_areas.append(shapely.area(scene.crowns))
            crowns = crowns + len(shapes)
            labels = labels + len(scene.labels)
        self._pairs = Pairs(*map(np.concatenate, zip(*pairs, strict=True)))
        self._traits = np.concatenate([candidates.traits for candidates in found])
        on_known = [
            sample(scene.known, own.centres) for scene, own in zip(scenes, found, strict=True)
        ]
        self._on_known = np.concatenate(on_known)
        self._counted = np.concatenate([scene.counted for scene in scenes])
        self._areas = np.concatenate(areas)
        self._label_area = np.concatenate(label_areas)[self._counted].sum()
        self._has_areas = scenes[0].kind != "points"

    def _match(self, kept: np.ndarray) -> tuple[Pairs, np.ndarray]:
        pairs = self._pairs.take(kept[self._pairs.crowns])
        return matching.settle(pairs, kept & self._on_known, self._counted)

    def tally(self, weights: Weights) -> Tally:
        pairs, counted = self._match(scoring.accepted(self._traits, weights))
        if self._has_areas:
            bias = self._areas[counted].sum() / max(self._label_area, 1e-9) - 1
        else:
            bias = 0.0
        fit = pairs.quality.sum() / max(len(pairs.quality), 1)
        return Tally(
            len(pairs.crowns), int(counted.sum()), int(self._counted.sum()), float(bias), float(fit)
        )

    def with_selection(self, weights: Weights, usual: Weights, firmness: float) -> Weights:
        """Return ``weights`` with the score and its threshold that suit these candidates best.

        Both are held to the ``usual`` ones with ``firmness``, in candidates' worth.
        """
        pairs, counted = self._match(
            scoring.accepted(self._traits, replace(weights, min_score=0.0))
        )
        true = np.isin(np.flatnonzero(counted), pairs.crowns)
        coefficients = _logistic(self._traits[counted], true, np.array(usual.score), firmness)
        weights = replace(weights, score=tuple(coefficients.round(3).tolist()))
        options = [replace(weights, min_score=round(t, 3)) for t in _THRESHOLDS.tolist()]
        merits = np.array([self.tally(option).merit for option in options])
        pull = max(0.01, 2 * (firmness - 1) / max(self._counted.sum(), 1))
        return options[int(np.argmax(merits - pull * np.abs(_THRESHOLDS - usual.min_score)))]

    def without_long_shots(self, weights: Weights) -> Weights:
        """Return ``weights`` with a least score of at least half their F1.

        A fitted score is a crown's probability of being true, and a crown below half the F1 lowers
        it (Lipton et al., 2014). Such crowns make up the count only where the labels are, and are
        too many elsewhere.
        """
        least = round(self.tally(weights).f1 / 2, 3)
        return replace(weights, min_score=max(weights.min_score, least))

    def with_least_score(self, weights: Weights) -> Weights:
        """Return ``weights`` with the least score that puts the count right, as far as the labels
        can tell.
        """
        options = [replace(weights, min_score=round(least, 3)) for least in _LEAST_SCORES.tolist()]
        tallies = [self.tally(option) for option in options]
        errors = np.log([(tally.crowns + 1) / (tally.labels + 1) for tally in tallies])
        moves = _logit(_LEAST_SCORES) - _logit(weights.min_score)
        costs = (errors * tallies[0].labels ** 0.5 / _COUNT_SCATTER) ** 2 + (
            moves / _SCORE_SCATTER
        ) ** 2
        return options[int(np.argmin(costs))]


def _logit(share: np.ndarray | float) -> np.ndarray:
    return np.log(share / (1 - share))


def _pairs(scene: Scene, shapes: np.ndarray, centres: np.ndarray) -> Pairs:
    if scene.kind == "points":
        return matching.near(centres, scene.centres, matching.POINT_REACH * WORKING_RADIUS)
    return matching.by_outline(shapes, scene.labels, _IOU[scene.kind], boxes=scene.kind == "boxes")


def _logistic(table: np.ndarray, true: np.ndarray, prior: np.ndarray, ridge: float) -> np.ndarray:
    """Fit a logistic regression by damped Newton steps.

    A ridge penalty draws it towards ``prior``.
    """
    coefficients = prior.copy()
    for _ in range(15):
        probability = scoring.score(table, coefficients)
        slope = np.einsum("ni,n->i", table, probability - true) + ridge * (coefficients - prior)
        bend = np.einsum(
            "ni,nj->ij", table * (probability * (1 - probability) + 0.01)[:, None], table
        )
        step = np.linalg.solve(bend + ridge * np.eye(len(prior)), slope)
        coefficients -= step / max(np.abs(step).max() / 2, 1)
    return coefficients
