"""The paper's two Gaussians, from labels."""

from collections.abc import Sequence

import numpy as np
import shapely

from treecrown.contour.likelihood import feature_image
from treecrown.learn.scenes import Scene, paint
from treecrown.settings import Gaussians


def gaussians_of(band: str, inside: np.ndarray, outside: np.ndarray) -> Gaussians:
    """Fit a Gaussian to the sample of each class. σ has a floor, for a class of one value."""
    means = float(inside.mean(dtype=float)), float(outside.mean(dtype=float))
    floor = max(0.02 * abs(means[0] - means[1]), 1e-9)
    values = (
        means[0],
        max(inside.std(dtype=float), floor),
        means[1],
        max(outside.std(dtype=float), floor),
    )
    return Gaussians(band, *(float(f"{value:.6g}") for value in values))


def learn_gaussians(scenes: Sequence[Scene], features: Sequence[str]) -> list[Gaussians]:
    """Fit Gaussians to each feature, in the labelled crowns and on known ground between them."""
    masks = [_classes(scene) for scene in scenes]
    learnt = []
    for feature in features:
        images = [feature_image(scene.bands, feature) for scene in scenes]
        samples = [
            (image[mask[0]], image[mask[1]]) for image, mask in zip(images, masks, strict=True)
        ]
        inside, outside = map(np.concatenate, zip(*samples, strict=True))
        learnt.append(gaussians_of(feature, inside, outside))
    return learnt


def _classes(scene: Scene) -> tuple[np.ndarray, np.ndarray]:
    """Return pixels of crown and of background.

    Those on an outline are a mixture, and count as neither.
    """
    from scipy import ndimage

    share = paint(scene.crowns, scene.cover.shape)[1]
    inside = share > 0.99
    outside = share == 0
    if scene.kind == "points":
        inside = paint(shapely.buffer(scene.labels, scene.radii / 2), scene.cover.shape)[1] > 0.5
        outside = ndimage.binary_erosion(outside, border_value=1)
    inside = inside & scene.known
    outside = outside & scene.known
    # In closed canopy the lines between crowns are all the background that there is.
    if outside.sum() < 10:
        outside = (scene.cover >= 0.5) & ~ndimage.binary_erosion(inside)
    return inside if inside.any() else share > 0, outside
