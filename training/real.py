"""The real imagery whose terms allow training, as scenes. No test folder is read."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import fiona
import numpy as np
import rasterio
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from training.outlines import log_odds_in
from training.scene import Scene

f32 = np.float32
FOLDERS = {
    "neon": ("neon/learn",),
    "urban": ("urban/learn",),
    "idtrees": ("idtrees/learn",),
    "neon_wide": ("neon_wide/broadleaf", "neon_wide/conifer", "neon_wide/dry"),
    "neon_more": ("neon_more",),
    "oil_palm": ("oil_palm/learn",),
}
# The radii that a crown around a point may have, in pixels.
_REACHES = np.arange(2.0, 14.0, 0.5)
# How far the ground between the boxes is trusted to be treeless, where they miss some trees. The
# loose boxes miss over half, and among the palms no other tree has one.
_UNBOXED = {"neon_wide": 0.12, "oil_palm": 0.35}
_TIGHTENED = 0.9  # loose boxes are too large by this factor
_CORE = 0.75  # in a box's half widths from its middle: the crown's sure core
_RIM = 1.15  # the same for where its rim may lie
_CORNER_TRUST = 0.3  # that a box's corners are not its crown
_TALL_TRUST = 0.3  # that canopy outside all boxes is no crown
_OUTLINED = ("neon_more", "neon/learn", "idtrees/learn", "neon_wide/broadleaf")
"""The folders whose boxes get outlines. A palm's box says all that there is to say."""
_LEAST_FILLED = 0.4  # an outline that fills less of its box is of one lobe, or of something else
_LOOSE_TRUST = 0.6  # in the outline of a loose box


def scenes(data: Path, work: Path | None, source: str) -> dict[str, Scene]:
    """Return the scenes of one source, by the name of each raster.

    A plot that is in both neon_wide and neon_more is taken from neon_more, whose boxes are better.
    Model-labelled outlines are kept in ``work``; without it, every crown is the ellipse in its box.
    """
    if source == "neon_wide":
        better = {path.stem for path in (data / "neon_more").glob("*.tif")}
    else:
        better = set()
    found: dict[str, Scene] = {}
    for folder in FOLDERS[source]:
        found.update(_scenes_in(data / folder, work, source, left_out=better))
    return found


def _scenes_in(
    folder: Path, work: Path | None, name: str, left_out: set[str]
) -> Iterator[tuple[str, Scene]]:
    with fiona.open(folder / "labels.shp") as layer:
        labels = list(layer)
    shapes = np.array([shapely.geometry.shape(label.geometry) for label in labels])
    licensed = np.array([label.properties.get("in_v6", 1) for label in labels], bool)
    loose = name == "neon_wide"
    for path in sorted(folder.glob("*.tif")):
        if path.stem in left_out:
            continue
        with rasterio.open(path) as source:
            image = np.dstack(source.read().astype(f32))
            inverse = ~source.transform
            own = shapely.intersects(shapely.centroid(shapes), shapely.box(*source.bounds))
        if loose and not (own.any() and licensed[own].all()):
            continue  # its terms are not stated
        bounds = shapely.bounds(shapes[own])
        low, high = (np.column_stack(inverse @ tuple(bounds[:, n : n + 2].T)) - 0.5 for n in (0, 2))
        if shapes[0].geom_type == "Point":
            yield path.stem, _from_points(image, low)
        else:
            scene, boxed = _from_boxes(image, low, high, loose, _UNBOXED.get(name, 1.0))
            scene = _with_lidar(scene, boxed, folder / "canopy" / path.name)
            if work and folder.as_posix().endswith(_OUTLINED):
                boxes = np.hstack([np.minimum(low, high), np.maximum(low, high)]) + 0.5
                scene = _with_outlines(scene, boxes, log_odds_in(image, boxes, work), loose)
            yield path.stem, scene


def _from_boxes(
    image: np.ndarray, low: np.ndarray, high: np.ndarray, loose: bool, unboxed: float
) -> tuple[Scene, np.ndarray]:
    """Return the scene, and each pixel's box, counted from 1.

    A crown is the ellipse in its box. The box is sure of the core, and says little of the rim.
    """
    owner = np.zeros(image.shape[:2], np.int32)
    boxed = np.zeros_like(owner)
    nearest = np.full(owner.shape, np.inf, f32)
    y, x = np.indices(owner.shape, f32)
    halves = np.abs(high - low) / 2 * (_TIGHTENED if loose else 1)
    for n, (middle, half) in enumerate(zip((low + high) / 2, halves, strict=True), 1):
        across = np.abs(x - f32(middle[0])) / f32(half[0])
        down = np.abs(y - f32(middle[1])) / f32(half[1])
        out = np.hypot(across, down)
        owner[(out < 1) & (out < nearest)] = n
        boxed[(across < 1) & (down < 1) & ((out < nearest) | (boxed == 0))] = n
        nearest = np.minimum(nearest, out)
    core = nearest < _CORE
    near = nearest < _RIM
    trusted = np.where(near, 1, unboxed)
    outline = trusted * np.where(
        core, 0.4 if loose else 1, np.where(near, 0.1 if loose else 0.5, 1)
    )
    outline[(boxed > 0) & (owner == 0)] *= _CORNER_TRUST
    canopy = np.where(core, 1, np.where((unboxed < 1) | (nearest < np.sqrt(2)), 0, 0.3))
    weights = np.dstack([outline, trusted, trusted * (0.4 if loose else 1), canopy]).astype(f32)
    return Scene(image, owner, np.sqrt(halves.prod(axis=1)), weights, core), boxed


def _with_lidar(scene: Scene, boxed: np.ndarray, mask: Path) -> Scene:
    """Take the canopy from a lidar mask, if there is one.

    A crown then fills its box as far as that goes.
    """
    if not mask.exists():
        return scene
    with rasterio.open(mask) as source:
        lidar = source.read(1, out_shape=scene.owner.shape)
    weights = scene.weights.copy()
    tall = lidar == 1
    weights[..., 3] = scene.canopy | (lidar != 255)
    if tall.mean() > 0.3 and np.mean(scene.owner[tall] > 0) < 0.25:  # a forest that nobody boxed
        weights[tall & (scene.owner == 0), :3] = 0
    weights[ndimage.binary_erosion(lidar == 0, iterations=8) & (scene.owner == 0), :2] = 1
    rim = tall & (scene.owner == 0) & (boxed > 0)
    weights[tall & (boxed > 0), 0] = 1
    weights[tall & (boxed == 0), 0] *= _TALL_TRUST
    owner = np.where(rim, boxed, scene.owner)
    return scene._replace(owner=owner, weights=weights, canopy=scene.canopy | tall)


def _with_outlines(scene: Scene, boxes: np.ndarray, log_odds: np.ndarray, loose: bool) -> Scene:
    """Put each box's outline in the place of its ellipse, where that outline is plausible.

    Of two outlines that overlap, the smaller has the pixel: it would not be seen if it lay below.
    """
    owner = scene.owner.copy()
    radii = scene.radii.copy()
    weights = scene.weights.copy()
    y, x = np.indices(owner.shape) + 0.5
    areas = np.prod(boxes[:, 2:] - boxes[:, :2], axis=1)
    outlines = {}
    for n in np.argsort(-areas):
        left, top, right, bottom = boxes[n]
        in_box = (x >= left) & (x <= right) & (y >= top) & (y <= bottom)
        outline = (log_odds[n] > 0) & in_box
        if outline.sum() >= _LEAST_FILLED * areas[n]:
            outlines[n] = outline
            owner[owner == n + 1] = 0
            if not loose:
                weights[in_box, 0] = 1
    outlined = np.zeros(owner.shape, bool)
    for n, outline in outlines.items():
        owner[outline] = n + 1
        radii[n] = np.sqrt(outline.sum() / np.pi)
        outlined |= outline
    trust = _LOOSE_TRUST if loose else 1
    weights[outlined, 0] = trust
    sure = outlined & (weights[..., 3] == 0)
    weights[sure, 3] = trust
    return scene._replace(owner=owner, radii=radii, weights=weights, canopy=scene.canopy | sure)


def _from_points(image: np.ndarray, points: np.ndarray) -> Scene:
    """Points tell no size, so it is guessed: as far as the ground around each stays leafy and its
    own.
    """
    shape = image.shape[:2]
    weights = np.ones((*shape, 4), f32) * np.array([1, 1, 0.4, 0.5], f32)
    if not len(points):
        return Scene(
            image, np.zeros(shape, np.int32), np.empty(0), weights, np.zeros(shape, bool), points
        )
    ndvi = cv2.GaussianBlur(
        (image[..., 3] - image[..., 0]) / (image[..., 3] + image[..., 0] + 1), (0, 0), 0.6
    )
    distance, nearest = (
        v.reshape(shape) for v in KDTree(points).query(np.indices(shape)[::-1].reshape(2, -1).T)
    )
    own = distance < 2
    usual = np.bincount(nearest[own], ndvi[own], len(points)) / np.maximum(
        np.bincount(nearest[own], None, len(points)), 1
    )
    leafy = ndvi > usual[nearest] - np.maximum(0.45 * usual[nearest], 0.06)
    filled = [
        np.bincount(nearest[leafy & (distance < r)], None, len(points)) / (np.pi * r * r)
        for r in _REACHES
    ]
    reach = _REACHES[np.maximum(np.cumprod(np.array(filled) > 0.68, axis=0).sum(axis=0) - 1, 0)]
    owner = np.where((leafy & (distance < reach[nearest])) | own, nearest + 1, 0).astype(np.int32)
    radii = np.sqrt(np.maximum(np.bincount(owner.ravel(), None, len(points) + 1)[1:], 12) / np.pi)
    unsure = leafy & (distance > 0.6 * reach[nearest]) & (distance < reach[nearest] + 3)
    weights[unsure, 0] = 0.25
    weights[unsure, 3] = 0.05
    return Scene(image, owner, radii, weights, owner > 0, points)
