"""The two real sets whose licences allow training, as scenes. Only their learn folders are read."""

from pathlib import Path

import cv2
import numpy as np
import rasterio
import shapely
from scipy.spatial import KDTree

from training.scene import Scene
from treecrown.geo.labels import read_trees

f32 = np.float32
SETS = ("neon", "urban")
# The radii that a crown around a point may have, in pixels.
_REACHES = np.arange(2.0, 14.0, 0.5)


def scenes(data: Path, name: str) -> list[Scene]:
    folder = data / name / "learn"
    trees, found = read_trees(folder / "labels.shp"), []
    for path in sorted(folder.glob("*.tif")):
        with rasterio.open(path) as source:
            image, inverse = np.dstack(source.read().astype(f32)), ~source.transform
            bounds = shapely.bounds(
                trees.shapes[shapely.intersects(trees.shapes, shapely.box(*source.bounds))]
            )
        low, high = (np.column_stack(inverse @ tuple(bounds[:, n : n + 2].T)) - 0.5 for n in (0, 2))
        found.append(_from_points(image, low) if trees.kind == "points" else _from_boxes(image, low, high))
    return found


def _from_boxes(image: np.ndarray, low: np.ndarray, high: np.ndarray) -> Scene:
    """A crown is the ellipse in its box. The box's corners may be crown or not."""
    owner, weights = np.zeros(image.shape[:2], np.int32), np.ones((*image.shape[:2], 3), f32)
    nearest = np.full(owner.shape, np.inf)
    y, x = np.indices(owner.shape)
    halves = np.abs(high - low) / 2
    for n, (middle, half) in enumerate(zip((low + high) / 2, halves, strict=True), 1):
        out = np.hypot((x - middle[0]) / half[0], (y - middle[1]) / half[1])
        owner[(out < 1) & (out < nearest)] = n
        nearest = np.minimum(nearest, out)
    weights[(nearest > 0.85) & (nearest < 1.15), 0] = 0.5
    return Scene(image, owner, np.sqrt(halves.prod(axis=1)), weights)


def _from_points(image: np.ndarray, points: np.ndarray) -> Scene:
    """Points tell no size, so it is guessed: as far as the ground around each stays leafy and its own."""
    shape = image.shape[:2]
    weights = np.ones((*shape, 3), f32) * np.array([1, 1, 0.4], f32)
    if not len(points):
        return Scene(image, np.zeros(shape, np.int32), np.empty(0), weights, points)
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
    weights[leafy & (distance > 0.6 * reach[nearest]) & (distance < reach[nearest] + 3), 0] = 0.25
    return Scene(image, owner, radii, weights, points)
