"""Labelled trees together with the pixels around them, on the working grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely

from treecrown.contour.detect import BEYOND
from treecrown.contour.filters import dilated, sample
from treecrown.evidence.likelihood import Patch
from treecrown.evidence.views import Imagery
from treecrown.ground import bounds_of, centres
from treecrown.imagery.mosaic import Box, Grid, Mosaic
from treecrown.imagery.reader import read_block
from treecrown.networks.planes import network_bands
from treecrown.networks.teacher import VIEW
from treecrown.settings import WORKING_RADIUS

_CONTEXT = 96  # working pixels around the labels that are read
_SCENE_SIDE = 384  # working pixels, at most
_MARGIN = 24  # working pixels that are read around a scene
_BLOCK_SIDE = 64  # working pixels, of the largest blocks that folds are made of
_CROWN_REACH = 10  # working pixels from known ground within which evidence can change its crowns
FOLDS = 4


@dataclass(frozen=True)
class Scene(Patch):
    """A patch with labels. Geometries are in its pixels, whose centres are whole numbers."""

    labels: np.ndarray
    kind: str
    """"polygons", "boxes" or "points"."""
    known: np.ndarray
    """Where every tree is labelled. Only here do its labels teach or score anything."""

    @property
    def pixel(self) -> float:
        """The side of a pixel, in metres."""
        return self.grid.dx / self.imagery.unit_grid.dx

    @cached_property
    def centres(self) -> np.ndarray:
        return centres(self.labels)

    @cached_property
    def counted(self) -> np.ndarray:
        """Which labels have their centre on known ground."""
        return sample(self.known, self.centres)

    @cached_property
    def crowns(self) -> np.ndarray:
        """The labels as outlines: an ellipse in each box, a typical disc at each point."""
        if self.kind == "points":
            return shapely.buffer(self.labels, WORKING_RADIUS, quad_segs=6)
        if self.kind == "polygons" or not len(self.labels):
            return self.labels
        corners = shapely.get_coordinates(shapely.oriented_envelope(self.labels)).reshape(-1, 5, 2)
        angle = np.linspace(0, 2 * np.pi, 24, endpoint=False)[:, None]
        along, across = ((corners[:, n] - corners[:, 0])[:, None] / 2 for n in (1, 3))
        return shapely.polygons(
            self.centres[:, None] + along * np.cos(angle) + across * np.sin(angle)
        )

    @cached_property
    def radii(self) -> np.ndarray:
        return np.sqrt(shapely.area(self.crowns) / np.pi)

    @property
    def near_known(self) -> np.ndarray:
        return dilated(self.known, _CROWN_REACH)

    @property
    def known_bounds(self) -> list[float]:
        """The bounds of the known ground, on the map."""
        pixels = np.argwhere(self.known)[:, ::-1]
        return bounds_of(self.grid.to_map(pixels, self.box)).tolist()

    def copy(self) -> "Scene":
        """Return the scene with labels of its own, since threads cannot share geometries."""
        return replace(self, labels=shapely.transform(self.labels, np.copy))

    def within(self, mask: np.ndarray) -> "Scene":
        return replace(self, known=self.known & mask)

    def known_in(self, others: Sequence["Scene"]) -> np.ndarray:
        """Return which of the scene's pixels are known in any of ``others``, on any grid."""
        known = np.zeros(self.cover.size, bool)
        area = self.grid.polygon(self.box)
        spots = self.grid.to_map(np.indices(self.cover.shape)[::-1].reshape(2, -1).T, self.box)
        for other in (other for other in others if other.grid.polygon(other.box).intersects(area)):
            at = other.grid.to_pixels(spots, other.box)
            within = ((at > -0.5) & (at < np.subtract(other.cover.shape[::-1], 0.5))).all(axis=1)
            known |= sample(other.known, at) & within
        return known.reshape(self.cover.shape)

    def zoomed(self, factor: float) -> "Scene":
        """Return the same ground and labels, in pixels ``factor`` times as large."""
        if abs(factor - 1) < 1e-6:
            return self
        grid = self.grid.scaled(factor)
        box = _at_least_a_view(grid.box_around(self.grid.polygon(self.box).bounds))
        block = read_block(self.imagery.rasters, grid, box, list(self.bands))
        labels = shapely.transform(
            self.labels, lambda p: grid.to_pixels(self.grid.to_map(p, self.box), box)
        )
        imaged = block.cover >= 0.5
        scene = Scene(
            block.bands, block.cover, grid, box, self.imagery, 0.0, labels, self.kind, imaged
        )
        return scene.within(scene.known_in([self]))

    def mask_of(self, area: shapely.Geometry) -> np.ndarray:
        """Return the pixels inside ``area``, which is in map coordinates."""
        near = shapely.clip_by_rect(area, *self.grid.polygon(self.box).bounds)
        y, x = np.indices(self.cover.shape)
        return shapely.contains_xy(
            shapely.transform(near, lambda p: self.grid.to_pixels(p, self.box)), x, y
        )


def paint(shapes: np.ndarray, size: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return each pixel's shape (its index + 1, or 0) and covered share.

    Small shapes lie on top of large ones.
    """
    owner = np.zeros(size, np.int32)
    share = np.zeros(size, np.float32)
    offsets = np.array([(dx, dy) for dx in (-1, 0, 1) for dy in (-1, 0, 1)]).T[:, :, None, None] / 3
    for n in np.argsort(-shapely.area(shapes), kind="stable"):
        left, top, right, bottom = np.rint(shapes[n].bounds).astype(int)
        box = Box(left, top, right + 1, bottom + 1).clipped(Box(0, 0, size[1], size[0]))
        if min(box.shape) > 0:
            at = np.s_[box.top : box.bottom, box.left : box.right]
            y, x = np.mgrid[at]
            inside = shapely.contains_xy(shapes[n], x + offsets[0], y + offsets[1]).mean(axis=0)
            owner[at][inside >= 0.5] = n + 1
            share[at] = np.minimum(share[at] + inside, 1)
    return owner, share


def read_scenes(
    mosaics: Sequence[Mosaic],
    labels: np.ndarray,
    kind: str,
    names: Sequence[str],
    radius: float,
    most_pixels: int = 7_000_000,
    area: shapely.Geometry | None = None,
) -> list[Scene]:
    """Read the imagery around ``labels``, or on the plots of ``area``.

    Where there is more than learning needs, read a seeded sample.
    """
    index = shapely.STRtree(labels)
    places: list[tuple[Mosaic, Grid, Box, Box]] = []
    for mosaic in mosaics:
        grid = mosaic.grid(radius / WORKING_RADIUS)
        whole = grid.box_around(mosaic.bounds)
        own = centres(labels[np.unique(index.query(mosaic.outlines, "intersects")[1])])
        cores = _around_plots(area, mosaic, grid)
        if not cores and len(own):
            labelled = grid.box_around(bounds_of(own)).grown(_CONTEXT).clipped(whole)
            cores = labelled.parts(_SCENE_SIDE, grid.to_pixels(own, labelled))
        for core in cores:
            box = core.grown(_MARGIN).clipped(whole.grown(BEYOND))
            places.append((mosaic, grid, core, _at_least_a_view(box)))
    order = np.random.default_rng(0).permutation(len(places))
    sizes = np.cumsum([np.prod(places[n][3].shape) for n in order])
    scenes = [read_scene(*places[n], names) for n in map(int, np.sort(order[sizes <= most_pixels]))]
    return [_labelled(scene, index, kind) for scene in scenes]


def _at_least_a_view(box: Box) -> Box:
    return box.grown(max((VIEW + 1 - min(box.shape)) // 2, 0)).aligned(8)


def _around_plots(area: shapely.Geometry | None, mosaic: Mosaic, grid: Grid) -> list[Box]:
    """Return a box for each group of plots, if ``area`` is made of small ones."""
    if area is None:
        return []
    grown = shapely.buffer(
        shapely.envelope(shapely.get_parts(area)), 2 * grid.dx, join_style="mitre"
    )
    groups = shapely.get_parts(shapely.union_all(grown))
    boxes = [grid.box_around(group.bounds) for group in groups if mosaic.touching(group)]
    if all(max(box.shape) <= _SCENE_SIDE for box in boxes):
        return boxes
    return []


def read_scene(mosaic: Mosaic, grid: Grid, core: Box, box: Box, names: Sequence[str]) -> Scene:
    """Read the pixels of ``box``, as yet without labels.

    What is imaged of ``core`` counts as known.
    """
    imagery = Imagery.of(mosaic, grid, box, network_bands(names))
    known = np.zeros(box.shape, bool)
    block = read_block(imagery.rasters, grid, box, names)
    known[core.clipped(box).within(box)] = True
    known &= block.cover >= 0.5
    return Scene(
        block.bands, block.cover, grid, box, imagery, 0.0, np.empty(0, object), "polygons", known
    )


def _labelled(scene: Scene, index: shapely.STRtree, kind: str) -> Scene:
    near = index.geometries[np.sort(index.query(scene.grid.polygon(scene.box), "intersects"))]
    labels = shapely.transform(near, lambda points: scene.grid.to_pixels(points, scene.box))
    return replace(scene, labels=labels, kind=kind)


def label_count(scenes: Sequence[Scene]) -> int:
    return sum(int(scene.counted.sum()) for scene in scenes)


def known_pixels(scenes: Sequence[Scene]) -> int:
    return sum(int(scene.known.sum()) for scene in scenes)


def folds_of(scenes: Sequence[Scene]) -> list[list[Scene]]:
    """Share the labelled ground out among ``FOLDS`` parts, each with about as many labels."""
    total = label_count(scenes)
    if max(scene.counted.sum() for scene in scenes) < total / (2 * FOLDS):  # whole scenes will do
        ranked = sorted(scenes, key=lambda scene: -scene.counted.sum())
        return [ranked[(fold + 1) % FOLDS :: FOLDS] for fold in range(FOLDS)]
    # With few labels the blocks shrink, to hold about a twelfth of them each.
    side = int(np.clip(4 * WORKING_RADIUS * np.sqrt(total / 12), 16, _BLOCK_SIDE))
    rng = np.random.default_rng(0)
    folds: list[list[Scene]] = [[] for _ in range(FOLDS)]
    held = np.zeros(FOLDS)
    for scene in scenes:
        rows, columns = (np.arange(n) // side for n in scene.cover.shape)
        blocks = rows[:, None] * (columns[-1] + 1) + columns
        counts = np.bincount(
            sample(blocks, scene.centres[scene.counted]), minlength=blocks.max() + 1
        )
        fold_of = rng.integers(FOLDS, size=len(counts))
        for block in rng.permutation(np.flatnonzero(counts)):
            fold_of[block] = np.argmin(held)
            held[fold_of[block]] += counts[block]
        for fold, parts in enumerate(folds):
            part = scene.copy().within(fold_of[blocks] == fold)
            if part.known.any():
                parts.append(part)
    return folds


def without(scenes: Sequence[Scene], others: Sequence[Scene]) -> list[Scene]:
    """Return the scenes less the ground that is known in ``others``."""
    rest = [scene.copy().within(~scene.known_in(others)) for scene in scenes]
    return [scene for scene in rest if scene.known.any()]
