"""Labelled trees together with the pixels around them, on the working grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely

from treecrown.geo.ground import centres
from treecrown.geo.mosaic import Box, Grid, Mosaic
from treecrown.geo.reader import read_block
from treecrown.model.detect import BEYOND
from treecrown.model.filters import sample
from treecrown.params import WORKING_RADIUS

CONTEXT = 96
"""How far around the labels the imagery is read."""
_SIDE, _MARGIN = 384, 24
_HELD_OUT_SHARE, _BLOCK = 0.25, 64


@dataclass(frozen=True)
class Scene:
    """One piece of imagery. Geometries are in its pixels, whose centres are whole numbers."""

    bands: dict[str, np.ndarray]
    cover: np.ndarray
    labels: np.ndarray
    kind: str
    """"polygons", "boxes" or "points"."""
    known: np.ndarray
    """Where every tree is labelled. Only here does the scene teach or score anything."""
    grid: Grid
    box: Box

    @cached_property
    def centres(self) -> np.ndarray:
        return centres(self.labels)

    @cached_property
    def counted(self) -> np.ndarray:
        """Which labels have their centre on known ground."""
        return sample(self.known, self.centres)

    @cached_property
    def crowns(self) -> np.ndarray:
        """The labels as outlines: an ellipse in each box, a disc of the typical size at each point."""
        if self.kind == "points":
            return shapely.buffer(self.labels, WORKING_RADIUS, quad_segs=6)
        if self.kind == "polygons" or not len(self.labels):
            return self.labels
        corners = shapely.get_coordinates(shapely.oriented_envelope(self.labels)).reshape(-1, 5, 2)
        angle = np.linspace(0, 2 * np.pi, 24, endpoint=False)[:, None]
        along, across = ((corners[:, n] - corners[:, 0])[:, None] / 2 for n in (1, 3))
        return shapely.polygons(self.centres[:, None] + along * np.cos(angle) + across * np.sin(angle))

    @cached_property
    def radii(self) -> np.ndarray:
        return np.sqrt(shapely.area(self.crowns) / np.pi)

    def within(self, mask: np.ndarray) -> "Scene":
        return replace(self, known=self.known & mask)

    def mask_of(self, area: shapely.Geometry) -> np.ndarray:
        """The pixels inside ``area``, which is in map coordinates."""
        near = shapely.clip_by_rect(area, *self.grid.polygon(self.box).bounds)
        y, x = np.indices(self.cover.shape)
        return shapely.contains_xy(shapely.transform(near, lambda p: self.grid.to_pixels(p, self.box)), x, y)


def paint(shapes: np.ndarray, size: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's shape (its index + 1, or 0) and covered share. Small shapes lie on top of large ones."""
    owner, share = np.zeros(size, np.int32), np.zeros(size, np.float32)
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
    context: int = CONTEXT,
) -> list[Scene]:
    """The imagery around ``labels``; a seeded sample of it where there is more than learning needs."""
    index = shapely.STRtree(labels)
    places: list[tuple[Mosaic, Grid, Box, Box]] = []
    for mosaic in mosaics:
        grid = mosaic.grid(radius / WORKING_RADIUS)
        whole = grid.box_around(mosaic.bounds)
        own = centres(labels[np.unique(index.query(mosaic.outlines, "intersects")[1])])
        if not len(own):
            continue
        labelled = grid.box_around([own.min(axis=0), own.max(axis=0)]).grown(context).clipped(whole)
        # Equal parts, so that none is a sliver.
        counts = -(-np.array(labelled.shape[::-1]) // _SIDE)
        step = -(-np.array(labelled.shape[::-1]) // counts)
        for cell in np.unique((grid.to_pixels(own, labelled) // step).clip(0, counts - 1), axis=0):
            corner = (labelled[:2] + cell * step).astype(int)
            core = Box(*corner.tolist(), *(corner + step).tolist())
            places.append((mosaic, grid, core, core.grown(_MARGIN).clipped(whole.grown(BEYOND)).aligned(4)))
    order = np.random.default_rng(0).permutation(len(places))
    sizes = np.cumsum([np.prod(places[n][3].shape) for n in order])
    return [_read(*places[n], index, kind, names) for n in map(int, np.sort(order[sizes <= most_pixels]))]


def _read(
    mosaic: Mosaic, grid: Grid, core: Box, box: Box, index: shapely.STRtree, kind: str, names: Sequence[str]
) -> Scene:
    outline = grid.polygon(box)
    block = read_block(mosaic.touching(outline), grid, box, names)
    near = index.geometries[np.sort(index.query(outline, "intersects"))]
    known = np.zeros(box.shape, bool)
    known[core.clipped(box).within(box)] = True
    labels = shapely.transform(near, lambda points: grid.to_pixels(points, box))
    return Scene(block.bands, block.cover, labels, kind, known & (block.cover >= 0.5), grid, box)


def label_count(scenes: Sequence[Scene]) -> int:
    return sum(int(scene.counted.sum()) for scene in scenes)


def known_pixels(scenes: Sequence[Scene]) -> int:
    return sum(int(scene.known.sum()) for scene in scenes)


def split(scenes: Sequence[Scene]) -> tuple[list[Scene], list[Scene]]:
    """The scenes for fitting and for scoring: square blocks with a quarter of the labels are held out."""
    rng, total = np.random.default_rng(0), label_count(scenes)
    # With few labels the blocks shrink, to hold about a twelfth of them each.
    side = int(np.clip(4 * WORKING_RADIUS * np.sqrt(total / 12), 16, _BLOCK))
    fitting, held_out, owed = [], [], 0.0
    for scene in scenes:
        rows, columns = (np.arange(n) // side for n in scene.cover.shape)
        blocks = rows[:, None] * (columns[-1] + 1) + columns
        counts = np.bincount(sample(blocks, scene.centres[scene.counted]), minlength=blocks.max() + 1)
        held = np.zeros(len(counts), bool)
        for block in rng.permutation(len(counts)):
            owed += _HELD_OUT_SHARE * counts[block]
            held[block] = owed > counts[block] / 2 if counts[block] else rng.random() < _HELD_OUT_SHARE
            owed -= held[block] * counts[block]
        own = replace(
            scene, labels=shapely.transform(scene.labels, np.copy)
        )  # threads cannot share geometries
        fitting.append(own.within(~held[blocks]))
        held_out.append(own.within(held[blocks]))
    return [s for s in fitting if s.known.any()], [s for s in held_out if s.known.any()]
