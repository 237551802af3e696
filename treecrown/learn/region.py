"""Where the labels are complete, when the user has not said. Unlabelled trees must not pass for background."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.ndimage import distance_transform_edt

from treecrown.learn.scenes import Scene, paint
from treecrown.learn.training import train
from treecrown.model.detect import WORKING_RADIUS
from treecrown.model.filters import sample
from treecrown.model.likelihood import texture_maps
from treecrown.model.seeds import find_seeds
from treecrown.params import Weights

SCOUT_STEPS = 350
# In crown radii: gaps between labels up to twice the first are labelled ground, and so is a rim of the second.
_CLOSING, _RIM, _CLEARANCE = 2.0, 0.4, 2.5
# Up to this many stray trees for each label, the labeller has looked at the scene and passed them over.
_PASSED_OVER = 0.3
_SURE = 0.35


def labelled_region(scenes: Sequence[Scene], bands: Sequence[str], tick: Callable[[], object]) -> list[Scene]:
    """The scenes, with ``known`` narrowed to the labelled ground.

    A quick classifier learns from the ground among the labels and looks over the rest. If it sees few
    more trees there, all of it is labelled. If it sees many, only the parts far from them are.
    """
    among = [_among_labels(scene) for scene in scenes]
    scout = train(
        [scene.within(mask) for scene, mask in zip(scenes, among, strict=True)], bands, SCOUT_STEPS, tick
    )
    seeds = [
        find_seeds(
            texture_maps(scene.bands, scout), scene.cover, Weights(seed_threshold=0.05), WORKING_RADIUS
        )
        for scene in scenes
    ]
    at_labels = np.concatenate(
        [s[sample(paint(c.crowns, c.cover.shape)[0], s) > 0, 3] for c, s in zip(scenes, seeds, strict=True)]
    )
    sure = min(_SURE, float(np.median(at_labels)) * 0.6) if len(at_labels) else 0.0
    strays = [s[sample(c.known & ~mask, s)] for c, mask, s in zip(scenes, among, seeds, strict=True)]
    counts = np.array(
        [(np.sum(s[:, 3] > sure), c.counted.sum()) for c, s in zip(scenes, strays, strict=True)]
    )
    overall = counts[:, 0].sum() / max(counts[:, 1].sum(), 1)
    narrowed = []
    for scene, mask, stray, (extra, labels) in zip(scenes, among, strays, counts, strict=True):
        # A scene with few labels says little on its own, and leans on the others.
        if (extra + 30 * overall) / (labels + 30) > _PASSED_OVER and len(stray):
            clear = np.ones_like(mask)
            clear[tuple(np.rint(stray[:, 1::-1]).astype(int).T)] = False
            scene = scene.within(mask | (distance_transform_edt(clear) > _CLEARANCE * WORKING_RADIUS))
        narrowed.append(scene)
    return narrowed


def _among_labels(scene: Scene) -> np.ndarray:
    """A morphological closing of the labelled crowns, with a thin rim."""
    reach = int(_CLOSING * WORKING_RADIUS)
    from_crowns = distance_transform_edt(
        np.pad(paint(scene.crowns, scene.cover.shape)[1] == 0, reach + 1, constant_values=True)
    )
    closed = distance_transform_edt(from_crowns <= reach) > reach - _RIM * WORKING_RADIUS
    return closed[reach + 1 : -reach - 1, reach + 1 : -reach - 1]
