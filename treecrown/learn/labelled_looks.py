"""Which looks stand for the labelled ground, and how near to them other ground must come."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from treecrown.contour.filters import sample
from treecrown.evidence.likeness import RADIUS, Likeness
from treecrown.ground import bounds_of
from treecrown.learn.scenes import Scene
from treecrown.networks.teacher import Network
from treecrown.networks.unet import packaged, stored

_MOST_LOOKS = 32
_ALIKE = 0.85  # a labelled place needs no look of its own if its cosine with another is this high
_APART = 15  # in units of the radius: two places this far apart share no pixels
_SHARE_OF_OWN = 0.7
"""Other ground must reach this share of the cosine between labelled places that lie apart."""
# Different landscapes seldom pass the lower of these, and the tiles of one even stand all pass the
# higher.
_LEAST_COSINES = (0.42, 0.6)
_ONE_PLACE_COSINE = 0.5  # where all labels lie together


def likeness_of(scenes: Sequence[Scene], teacher: Network, unit: str) -> Likeness:
    """Return the test for ground that looks like that of the labels."""
    general = packaged("features")
    likeness = Likeness(RADIUS[unit], _ONE_PLACE_COSINE, stored(general))
    places, looks = _at_labels(scenes, likeness, teacher)
    chosen = _covering(looks)
    distances = np.linalg.norm(places[:, None] - places[chosen], axis=2)
    cosines = np.where(distances > _APART * likeness.radius, looks @ looks[chosen].T, np.nan)
    own = np.fmax.reduce(cosines, axis=1)
    least = _ONE_PLACE_COSINE
    if np.isfinite(own).any():
        least = float(np.clip(_SHARE_OF_OWN * np.nanmedian(own), *_LEAST_COSINES))
    return replace(
        likeness, least=round(least, 3), looks=stored(np.vstack([general, looks[chosen]]))
    )


def _at_labels(
    scenes: Sequence[Scene], likeness: Likeness, teacher: Network
) -> tuple[np.ndarray, np.ndarray]:
    """Return the place, in metres, and the look of each cell that holds a label."""
    places = []
    looks = []
    for scene in scenes:
        if not scene.counted.any():
            continue
        labels = scene.grid.to_map(scene.centres[scene.counted], scene.box)
        cells, around = likeness.looks_within(
            teacher, scene.imagery, bounds_of(labels).tolist(), None
        )
        at = np.unique(np.rint(cells.grid.to_pixels(labels, cells.box)), axis=0)
        places.append(cells.grid.to_map(at, cells.box) / scene.imagery.unit_grid.dx)
        looks.append(sample(around, at))
    return np.concatenate(places), np.concatenate(looks)


def _covering(looks: np.ndarray) -> list[int]:
    """Return the rows of a few looks that all others are near: the most usual, then each the least
    alike.
    """
    chosen = [int(np.argmax(looks @ looks.mean(axis=0)))]
    while len(chosen) < _MOST_LOOKS:
        nearest = (looks @ looks[chosen].T).max(axis=1)
        nearest[chosen] = 1
        if nearest.min() > _ALIKE:
            break
        chosen.append(int(np.argmin(nearest)))
    return chosen
