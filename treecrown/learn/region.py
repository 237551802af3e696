"""What the trees that a person did not label say: which sizes are no tree, and where the labels are
complete.

The packaged network is the scout that finds them. It needs no download, and only its sure crowns
count.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from treecrown.contour import scoring
from treecrown.contour.detect import detect
from treecrown.contour.filters import blur, sample
from treecrown.contour.likelihood import network_maps
from treecrown.contour.outline import shape_of
from treecrown.learn.scenes import Scene, label_count, paint
from treecrown.networks import student
from treecrown.networks.planes import network_bands
from treecrown.networks.unet import packaged, stored
from treecrown.settings import ONE_LOOK_WEIGHTS, WORKING_RADIUS

_SCOUTING = replace(ONE_LOOK_WEIGHTS, min_score=0.45)  # only the scout's sure crowns count
_SIZE_MARGIN = 1.3  # a size may have been passed over from this factor beyond all the labels' sizes
_PASSED_OVER = 0.3  # it was, if the scout sees so many such crowns for each label
_LABEL_REACH = 4.0  # in crown radii: only crowns this near to a label count for that
_THROUGHOUT = 0.65  # a scene is labelled throughout if this share of the scout's crowns are
# There, ground is known if within so many crown radii this share of the trees is labelled.
_IF_THROUGHOUT = (4.0, 0.25)
_IF_IN_PART = (2.5, 0.7)  # the same for other scenes
# A label's own ground reaches so many pixels beyond it.
_RIM = 1.5
_SOME_CANOPY = -2.0  # the log-odds of canopy from which ground may hold trees


class Scouted(NamedTuple):
    """The scout's crowns in one scene. Sizes are in crown radii."""

    centres: np.ndarray
    sizes: np.ndarray
    labelled: np.ndarray
    open_ground: np.ndarray
    """Where it is sure that no tree stands."""
    canopy: np.ndarray
    """Where it sees any tree overhead, also one that is too small or large for a crown on this
    grid.
    """


def scouted(scene: Scene) -> Scouted:
    bands = {name: scene.bands[name] for name in network_bands(list(scene.bands))}
    maps = network_maps(student.outputs(bands, scene.cover, stored(packaged("student"))))
    assert maps.canopy is not None
    found = detect(maps, scene.cover, "layered", _SCOUTING)
    sure = scoring.accepted(found.traits, _SCOUTING) & sample(scene.known, found.centres)
    sizes = np.sqrt(shape_of(found.rings)[0] / np.pi) / WORKING_RADIUS
    labelled = sample(paint(scene.crowns, scene.cover.shape)[1] > 0, found.centres)
    labelled |= np.isin(np.arange(len(sizes)) + 1, sample(found.owner, scene.centres))
    open_ground = blur(found.owner > 0, 2) < 0.01
    return Scouted(
        found.centres[sure], sizes[sure], labelled[sure], open_ground, maps.canopy > _SOME_CANOPY
    )


def sizes_of_trees(scenes: Sequence[Scene], scouts: Sequence[Scouted]) -> tuple[float, float]:
    """Return the least and greatest size of a tree, in crown radii.

    They are 0 and infinity, unless the labels passed sizes over.
    """
    if scenes[0].kind == "points":
        return 0.0, np.inf
    own = np.concatenate([scene.radii[scene.counted] for scene in scenes]) / WORKING_RADIUS
    pairs = zip(scenes, scouts, strict=True)
    strays = np.concatenate(
        [scout.sizes[~scout.labelled & _among(scene, scout)] for scene, scout in pairs]
    )
    least = own.min() / _SIZE_MARGIN
    most = own.max() * _SIZE_MARGIN
    enough = max(_PASSED_OVER * label_count(scenes), 3)
    small_passed = np.sum(strays < least) >= enough
    large_passed = np.sum(strays > most) >= enough
    return float(least) if small_passed else 0.0, float(most) if large_passed else np.inf


def _among(scene: Scene, scout: Scouted) -> np.ndarray:
    index = shapely.STRtree(scene.labels)
    near = index.query(shapely.points(scout.centres), "dwithin", _LABEL_REACH * WORKING_RADIUS)[0]
    return np.isin(np.arange(len(scout.centres)), near)


def labelled_part(scene: Scene, scout: Scouted, sizes: tuple[float, float]) -> Scene:
    """Return the scene, known only where most trees are labelled.

    So the others do not pass for background.
    """
    trees = (scout.sizes >= sizes[0]) & (scout.sizes <= sizes[1])
    strays = scout.centres[trees & ~scout.labelled]
    throughout = scene.counted.sum() >= _THROUGHOUT * (scene.counted.sum() + len(strays))
    if throughout:
        reach, least = _IF_THROUGHOUT
    else:
        reach, least = _IF_IN_PART
    labels, others = (
        _density(points, scene.cover.shape, reach) for points in (scene.centres, strays)
    )
    share = (labels + 0.05 * throughout) / (labels + others + 0.05)
    own = paint(shapely.buffer(scene.crowns, _RIM, quad_segs=2), scene.cover.shape)[1] > 0
    known = (share > least) | (scout.open_ground & (labels > 0.05))
    # Canopy beyond the outermost labels is the next stand, whose trees the scout may not make out.
    hull = shapely.convex_hull(shapely.geometrycollections(scene.crowns))
    next_stand = scout.canopy & (
        paint(np.array([hull] if len(scene.crowns) else []), own.shape)[1] == 0
    )
    return scene.within(own | (known & ~next_stand))


def _density(points: np.ndarray, shape: tuple[int, ...], reach: float) -> np.ndarray:
    """Return how many points are near each pixel: one right at it counts as 1."""
    counts = np.zeros(shape, np.float32)
    sigma = reach * WORKING_RADIUS
    np.add.at(
        counts, tuple(np.rint(points[:, ::-1]).astype(int).clip(1, np.subtract(shape, 2)).T), 1
    )
    return blur(counts, sigma) * np.float32(2 * np.pi * sigma**2)
