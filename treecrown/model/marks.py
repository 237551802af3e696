"""From a teacher's evidence to labels: the crowns that are sure, and the ground that is in doubt.

A wrong label teaches the student a mistake, while ground in doubt teaches nothing. So what is unclear is left
out: weak crowns, seeds that came to nothing, and neighbours that may be one tree.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from treecrown.model import scoring
from treecrown.model.detect import detect
from treecrown.model.filters import blur, sample
from treecrown.model.likelihood import Maps
from treecrown.model.seeds import find_seeds
from treecrown.params import WORKING_RADIUS, Weights

WEIGHTS = replace(Weights().for_student(), gradient=0.6, seed_spacing=0.6, seed_threshold=0.05, min_score=0.0)
# Two seeds are one tree if the chance of a centre between them stays above this share of the weaker one's.
# Above the second, they may be.
_ONE, _MAYBE_ONE = 0.8, 0.4
_LEAST_CHANCE, _REACH = 0.12, 1.1


class Marks(NamedTuple):
    shapes: np.ndarray
    scores: np.ndarray
    paired: np.ndarray
    """Which shapes may be half of a tree."""
    discs: np.ndarray
    """One at each seed that may be a tree."""

    def sorted_at(self, cut: float, wary: bool) -> tuple[np.ndarray, np.ndarray]:
        """The sure crowns, and shapes of doubt. If ``wary``, no crown that may be half of a tree is sure."""
        sure = self.shapes[(self.scores >= cut) & ~(self.paired & wary)]
        claimed = shapely.STRtree(sure).query(shapely.centroid(self.discs), "intersects")[0]
        return sure, np.append(np.delete(self.discs, claimed), self.shapes[self.paired & wary])

    def clarity(self, known: np.ndarray) -> float:
        """How many trees on ``known`` ground are told clearly. Those that may be halves count against it."""
        worth = self.scores**2 * np.where(self.paired, -0.5, 1)
        return float(worth[sample(known, shapely.get_coordinates(shapely.centroid(self.shapes)))].sum())


def marks_of(maps: Maps, cover: np.ndarray) -> Marks:
    assert maps.centres is not None
    chance = 1 / (1 + np.exp(-blur(maps.centres, 0.5).clip(-30, 30)))
    seeds = find_seeds(maps, cover, WEIGHTS, WORKING_RADIUS)
    seeds = _joined(seeds, _linked(seeds, chance, _ONE))
    found = detect(maps, cover, "layered", WEIGHTS, seeds=seeds)
    kept = scoring.accepted(found.traits, WEIGHTS)
    paired = np.isin(
        np.flatnonzero(kept) + 1, sample(found.owner, seeds[_linked(seeds, chance, _MAYBE_ONE).ravel()])
    )
    likely = seeds[seeds[:, 3] > _LEAST_CHANCE].astype(float)
    discs = shapely.buffer(shapely.points(likely[:, :2]), _REACH * likely[:, 2], quad_segs=4)
    scores = scoring.score(found.traits[kept], WEIGHTS.score)
    return Marks(found.rings.take(kept).polygons(), scores, paired, discs)


def _linked(seeds: np.ndarray, chance: np.ndarray, share: float) -> np.ndarray:
    """Pairs of near seeds, the stronger first, between which ``chance`` keeps ``share`` of the other's."""
    apart = np.hypot(*(seeds[:, None, :2] - seeds[:, :2]).T)
    pairs = np.argwhere(np.triu(apart < 1.2 * (seeds[:, None, 2] + seeds[:, 2]), 1))
    first, second = seeds[pairs[:, 0], :2], seeds[pairs[:, 1], :2]
    along = np.array([sample(chance, first + t * (second - first)) for t in np.linspace(0, 1, 9)])
    return pairs[along.min(axis=0) > share * np.minimum(along[0], along[-1])]


def _joined(seeds: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Each weaker seed of a pair gives way, and draws the stronger towards it."""
    seeds, kept = seeds.copy(), np.ones(len(seeds), bool)
    for strong, weak in pairs:
        if kept[strong] and kept[weak]:
            pull = seeds[weak, 3] / (seeds[weak, 3] + seeds[strong, 3])
            seeds[strong, :2] += pull * (seeds[weak, :2] - seeds[strong, :2])
            kept[weak] = False
    return seeds[kept]
