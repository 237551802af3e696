"""A person's labels, made ready to learn from: on the working grid, in place, and split for
scoring.
"""

import logging
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely

from treecrown.alignment import offset_of
from treecrown.ground import unit_of
from treecrown.imagery.mosaic import Mosaic
from treecrown.learn.region import Scouted, labelled_part, scouted, sizes_of_trees
from treecrown.learn.scenes import Scene, folds_of, known_pixels, label_count, read_scenes, without
from treecrown.learn.sources import Sources, require
from treecrown.settings import Weights
from treecrown.util.alerts import alert

log = logging.getLogger(__name__)
FEWEST_TO_HOLD_OUT = 12


@dataclass(frozen=True)
class Examples:
    """The labelled scenes: all of them, and in folds for validation."""

    radius: float
    """That of the scenes' grid."""
    scenes: list[Scene]
    folds: list[list[Scene]]
    """The same ground in parts that can be held out; none if the labels are too few."""
    sizes: tuple[float, float]
    """The least and greatest radius of what the person calls a tree."""

    @property
    def count(self) -> int:
        return label_count(self.scenes)

    @property
    def held_out(self) -> list[Scene]:
        """The first fold."""
        if self.folds:
            return self.folds[0]
        return []

    @cached_property
    def fitting(self) -> list[Scene]:
        """All but the first fold."""
        return without(self.scenes, self.held_out)

    def limiting(self, weights: Weights) -> Weights:
        """Return ``weights`` without the sizes that are no tree."""
        least, most = (round(size / self.radius, 2) for size in self.sizes)
        most = max(min(weights.max_size, most), weights.min_size + 0.1)
        return replace(
            weights, min_size=min(max(weights.min_size, least), most - 0.1), max_size=most
        )


def examples_of(
    sources: Sources,
    mosaics: Sequence[Mosaic],
    names: Sequence[str],
    radius: float,
    threads: Executor,
) -> Examples:
    trees = sources.trees
    area = sources.area

    def read(shapes: np.ndarray) -> tuple[list[Scene], list[Scouted]]:
        scenes = read_scenes(mosaics, shapes, trees.kind, names, radius, area=area)
        if area:
            scenes = [scene.within(scene.mask_of(area)) for scene in scenes]
        if area:
            where = " on imaged ground within the labelled area"
        else:
            where = " on imaged ground"
        require(label_count(scenes), trees.layer.path, where)
        return scenes, list(threads.map(scouted, scenes))

    scenes, scouts = read(trees.shapes)
    if (shift := _shift(sources, scenes, scouts, np.array(mosaics[0].scale), radius)) is not None:
        area = area and shapely.transform(area, shift.__add__)
        scenes, scouts = read(shapely.transform(trees.shapes, shift.__add__))
    sizes = sizes_of_trees(scenes, scouts)
    if not area:
        whole = scenes
        scenes = list(threads.map(labelled_part, scenes, scouts, [sizes] * len(scenes)))
        _tell_region(known_pixels(scenes) / known_pixels(whole))
    scenes = [scene for scene in scenes if scene.known.any()]
    radii = (sizes[0] * radius, sizes[1] * radius)
    _tell_sizes(radii, unit_of(trees.layer.crs))
    folds = [fold for fold in folds_of(scenes) if label_count(fold)]
    if label_count(scenes) < FEWEST_TO_HOLD_OUT or len(folds) < 2:
        folds = []
    return Examples(radius, scenes, folds, radii)


def _shift(
    sources: Sources, scenes: list[Scene], scouts: list[Scouted], scale: np.ndarray, radius: float
) -> np.ndarray | None:
    """Return the step in map units that puts labels on the crowns that they lie beside."""
    labels = np.concatenate([s.grid.to_map(s.centres[s.counted], s.box) for s in scenes])
    pairs = zip(scenes, scouts, strict=True)
    crowns = np.concatenate([scene.grid.to_map(scout.centres, scene.box) for scene, scout in pairs])
    if (offset := offset_of(labels * scale, crowns * scale, radius)) is None:
        return None
    layer = sources.trees.layer
    alert(
        log,
        "%s: the labels are offset from the crowns in the imagery by %s. They are shifted back "
        "for learning. Check the GPS, or the coordinate system of both.",
        *(layer.path, offset.describe(unit_of(layer.crs))),
    )
    return -np.array(offset) / scale


def _tell_region(share: float) -> None:
    if share > 0.995:
        why = ""
    else:
        why = "; the rest seems to hold unlabelled trees and is left out"
    message = (
        "No --area, so the labelled area is inferred: %.0f %% of the imagery around the labels%s."
    )
    log.info(message, 100 * share, why)


def _tell_sizes(radii: tuple[float, float], unit: str) -> None:
    for word, radius in zip(("under", "over"), radii, strict=True):
        if 0 < radius < np.inf:
            message = "Crowns of %s %.2g %s in radius were passed over, so they are not trees."
            log.info(message, word, radius, unit)
