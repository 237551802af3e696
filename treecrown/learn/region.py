"""Inferring where the labels are complete, so that unlabelled trees do not pass for background."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
from scipy.ndimage import distance_transform_edt

from treecrown.learn.scenes import Scene, paint
from treecrown.learn.training import train
from treecrown.model.filters import sample
from treecrown.model.likelihood import network_maps
from treecrown.model.seeds import find_seeds
from treecrown.model.student import outputs, stored
from treecrown.model.unet import packaged
from treecrown.params import WORKING_RADIUS, Student, Weights

log = logging.getLogger(__name__)

SCOUT_STEPS = 120
# In crown radii. Gaps between labels of up to twice the first are surely labelled ground, and of up to
# twice the second probably; so is a rim around them.
_SURE_GAP, _LIKELY_GAP, _RIM, _CLEARANCE = 2.0, 10.0, 0.4, 2.5
# Fewer stray trees than this for each label do no harm; more than the second cannot be an oversight.
_STRAYS, _MANY = 0.12, 0.6
_STRONG_SHARE = 0.6


def labelled_region(scenes: Sequence[Scene], threads: Executor, tick: Callable[[], object]) -> list[Scene]:
    """The scenes, with ``known`` narrowed to the labelled ground.

    The packaged network learns from the ground close among the labels, and looks over the rest. Where it
    sees many more trees than were labelled, only the ground far from them counts.
    """
    painted = [paint(scene.crowns, scene.cover.shape)[1] > 0 for scene in scenes]
    sure = list(threads.map(lambda mask: _closing(mask, _SURE_GAP), painted))
    close = [scene.within(mask) for scene, mask in zip(scenes, sure, strict=True)]
    scout = Student(
        (),
        stored(train(packaged("student"), [(close, 1)], SCOUT_STEPS, threads, tick)),
    )
    weights = replace(Weights().for_student(), seed_threshold=0.05)
    seeds = list(
        threads.map(
            lambda s: find_seeds(network_maps(outputs(s.bands, scout, 0)), s.cover, weights, WORKING_RADIUS),
            scenes,
        )
    )
    likely = list(threads.map(lambda mask: _closing(mask, _LIKELY_GAP), painted))
    # The classifier fits the labelled trees best, so a stray as strong as the weaker of them is a tree.
    at_labels = np.concatenate([s[sample(mask, s), 3] for mask, s in zip(painted, seeds, strict=True)])
    strong = float(np.percentile(at_labels, 30)) if len(at_labels) else 0.0
    between = [scene.known & far & ~near for scene, near, far in zip(scenes, sure, likely, strict=True)]
    beyond = [scene.known & ~far for scene, far in zip(scenes, likely, strict=True)]

    def count(zones: list[np.ndarray], least: float) -> np.ndarray:
        return np.array(
            [np.sum(sample(zone, s) & (s[:, 3] >= least)) for zone, s in zip(zones, seeds, strict=True)]
        )

    labels, weak = np.array([scene.counted.sum() for scene in scenes]), 0.4 * strong
    # Unlabelled trees are as strong as labelled ones; shrubs and lawns are mostly weak.
    trees, all_strays = count(between, strong).sum(), count(between, weak).sum()
    scattered = trees > _MANY * labels.sum() or trees > max(
        _STRAYS * labels.sum(), _STRONG_SHARE * all_strays
    )
    # The strays between the labels show how many a labeller passes over, for each pixel.
    passed_over = all_strays / max(sum(zone.sum() for zone in between), 100 * labels.sum())
    excess = count(beyond, weak) - 1.5 * passed_over * np.array([zone.sum() for zone in beyond])
    partial = (excess > labels + 20) | (excess.sum() > _STRAYS * labels.sum())
    partial |= count(beyond, strong).sum() > _MANY * labels.sum()
    if not scattered and trees > _MANY / 2 * labels.sum():
        log.warning(
            "Much between the labels looks like trees, and is learnt as background. If it is trees, label it."
        )
    narrowed = []
    for scene, near, far, found, is_partial in zip(scenes, sure, likely, seeds, partial, strict=True):
        kept = near if scattered else far if is_partial else scene.known
        strays = found[~sample(kept, found)]
        if kept is not scene.known and len(strays):
            clear = np.ones_like(kept)
            clear[tuple(np.rint(strays[:, 1::-1]).astype(int).T)] = False
            scene = scene.within(kept | (distance_transform_edt(clear) > _CLEARANCE * WORKING_RADIUS))
        narrowed.append(scene)
    return narrowed


def _closing(crowns: np.ndarray, radii: float) -> np.ndarray:
    """The morphological closing of a mask by a disc of so many crown radii, with a thin rim."""
    reach = int(radii * WORKING_RADIUS)
    from_crowns = distance_transform_edt(np.pad(~crowns, reach + 1, constant_values=True))
    closed = distance_transform_edt(from_crowns <= reach) > reach - _RIM * WORKING_RADIUS
    return closed[reach + 1 : -reach - 1, reach + 1 : -reach - 1]
