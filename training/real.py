"""The real imagery whose terms allow training, as scenes. No test folder is read."""

from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import pyogrio.raw
import rasterio
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from training.scene import Scene

f32 = np.float32
FOLDERS = {
    "neon": ("neon/learn",),
    "urban": ("urban/learn",),
    "idtrees": ("idtrees/learn",),
    "neon_wide": ("neon_wide/broadleaf", "neon_wide/conifer", "neon_wide/dry"),
    "neon_more": ("neon_more",),
}
# The radii that a crown around a point may have, in pixels.
_REACHES = np.arange(2.0, 14.0, 0.5)
# Loose boxes miss over half of the trees, so the ground between them counts for little; and they are too
# large.
_UNBOXED, _TIGHTENED = 0.12, 0.9
# In a box's half widths from its middle: the crown's sure core, and where its rim may lie.
_CORE, _RIM = 0.75, 1.15


def scenes(data: Path, source: str) -> dict[str, Scene]:
    """Return the scenes of one source, by the name of each raster.

    A plot that is in both neon_wide and neon_more is taken from neon_more, whose boxes are better.
    """
    found = dict(pair for folder in FOLDERS[source] for pair in _scenes_in(data / folder))
    better = {path.stem for path in (data / "neon_more").glob("*.tif")} if source == "neon_wide" else set()
    return {name: scene for name, scene in found.items() if name not in better}


def _scenes_in(folder: Path) -> Iterator[tuple[str, Scene]]:
    about, _, geometries, values = pyogrio.raw.read(folder / "labels.shp")
    shapes, columns = shapely.from_wkb(geometries), dict(zip(about["fields"], values, strict=True))
    loose = "in_v6" in columns
    for path in sorted(folder.glob("*.tif")):
        with rasterio.open(path) as source:
            image, inverse = np.dstack(source.read().astype(f32)), ~source.transform
            own = shapely.intersects(shapely.centroid(shapes), shapely.box(*source.bounds))
        if loose and not (own.any() and columns["in_v6"][own].all()):
            continue  # its terms are not stated
        bounds = shapely.bounds(shapes[own])
        low, high = (np.column_stack(inverse @ tuple(bounds[:, n : n + 2].T)) - 0.5 for n in (0, 2))
        if shapes[0].geom_type == "Point":
            yield path.stem, _from_points(image, low)
        else:
            yield path.stem, _with_lidar(_from_boxes(image, low, high, loose), folder / "canopy" / path.name)


def _from_boxes(image: np.ndarray, low: np.ndarray, high: np.ndarray, loose: bool) -> Scene:
    """A crown is the ellipse in its box. The box is sure of the core, and says little of the rim."""
    owner, nearest = np.zeros(image.shape[:2], np.int32), np.full(image.shape[:2], np.inf, f32)
    y, x = np.indices(owner.shape, f32)
    halves = np.abs(high - low) / 2 * (_TIGHTENED if loose else 1)
    for n, (middle, half) in enumerate(zip((low + high) / 2, halves, strict=True), 1):
        out = np.hypot((x - f32(middle[0])) / f32(half[0]), (y - f32(middle[1])) / f32(half[1]))
        owner[(out < 1) & (out < nearest)] = n
        nearest = np.minimum(nearest, out)
    core, near = nearest < _CORE, nearest < _RIM
    trusted = np.where(near, 1, _UNBOXED if loose else 1)
    outline = trusted * np.where(core, 0.4 if loose else 1, np.where(near, 0.1 if loose else 0.5, 1))
    canopy = np.where(core, 1, np.where(loose | (nearest < np.sqrt(2)), 0, 0.3))
    weights = np.dstack([outline, trusted, trusted * (0.4 if loose else 1), canopy]).astype(f32)
    return Scene(image, owner, np.sqrt(halves.prod(axis=1)), weights, core)


def _with_lidar(scene: Scene, mask: Path) -> Scene:
    if not mask.exists():
        return scene
    with rasterio.open(mask) as source:
        lidar = source.read(1, out_shape=scene.owner.shape)
    weights, tall = scene.weights.copy(), lidar == 1
    weights[..., 3] = scene.canopy | (lidar != 255)
    if tall.mean() > 0.3 and np.mean(scene.owner[tall] > 0) < 0.25:  # a forest that nobody boxed
        weights[tall & (scene.owner == 0), :3] = 0
    weights[ndimage.binary_erosion(lidar == 0, iterations=8) & (scene.owner == 0), :2] = 1
    return scene._replace(weights=weights, canopy=scene.canopy | tall)


def _from_points(image: np.ndarray, points: np.ndarray) -> Scene:
    """Points tell no size, so it is guessed: as far as the ground around each stays leafy and its own."""
    shape = image.shape[:2]
    weights = np.ones((*shape, 4), f32) * np.array([1, 1, 0.4, 0.5], f32)
    if not len(points):
        return Scene(image, np.zeros(shape, np.int32), np.empty(0), weights, np.zeros(shape, bool), points)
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
        np.bincount(nearest[leafy & (distance < r)], None, len(points)) / (np.pi * r * r) for r in _REACHES
    ]
    reach = _REACHES[np.maximum(np.cumprod(np.array(filled) > 0.68, axis=0).sum(axis=0) - 1, 0)]
    owner = np.where((leafy & (distance < reach[nearest])) | own, nearest + 1, 0).astype(np.int32)
    radii = np.sqrt(np.maximum(np.bincount(owner.ravel(), None, len(points) + 1)[1:], 12) / np.pi)
    unsure = leafy & (distance > 0.6 * reach[nearest]) & (distance < reach[nearest] + 3)
    weights[unsure, 0], weights[unsure, 3] = 0.25, 0.05
    return Scene(image, owner, radii, weights, owner > 0, points)
