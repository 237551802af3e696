"""The radii to work at, from a person's labels and from what the teacher sees."""

import logging
from collections.abc import Sequence

import numpy as np

from treecrown.geo.features import SMALLEST_RADIUS, features_of
from treecrown.geo.ground import Ground, extent
from treecrown.geo.labels import Trees
from treecrown.geo.mosaic import Mosaic
from treecrown.learn.estimate import RADII
from treecrown.learn.scenes import read_scenes
from treecrown.model.filters import blobness, blur, sample
from treecrown.model.likelihood import feature_image
from treecrown.params import WORKING_RADIUS

log = logging.getLogger(__name__)

# The radius seen in the image is worth this many labels, and is ignored within this factor of theirs.
_WORTH, _NOTICEABLE = 25, 1.12
# A grid finds crowns within this factor of its radius. So large a share of the labels beyond earn another.
_REACH, _ENOUGH = 2.2, 0.15


def label_radii(trees: Trees, crs: str | None) -> np.ndarray:
    return np.sqrt(
        Ground(crs, extent(trees.shapes)).areas(trees.shapes) / (4 if trees.kind == "boxes" else np.pi)
    )


def radii_for(trees: Trees, crs: str | None, seen: Sequence[float]) -> tuple[float, ...]:
    """The main one first.

    ``seen`` are the teacher's, where the labels are too few to speak for the imagery.
    """
    if trees.kind == "points":
        return tuple(seen)
    sizes = label_radii(trees, crs)
    # The more the sizes differ, the finer the grid: it finds large crowns more easily than small ones.
    low, middle, high = np.percentile(sizes, (16, 50, 84))
    usual = float(middle / np.exp(np.clip(0.28 * np.log(high / low) ** 2 - 0.06, 0, 0.3)))
    radii = list(seen) or [usual]
    nearest = int(np.argmin(np.abs(np.log(np.divide(radii, usual)))))
    if abs(np.log(radii[nearest] / usual)) < np.log(_REACH):
        radii[nearest] = usual * (radii[nearest] / usual) ** min(_WORTH / len(sizes), 0.6)
    # A few labels may be one clump of saplings, which a grid of their own would find everywhere.
    for beyond in (
        sizes[sizes < min(radii) / _REACH ** (2 if seen else 1)],
        sizes[sizes > max(radii) * _REACH],
    ):
        if len(beyond) >= max((0.5 if seen else _ENOUGH) * len(sizes), 3):
            radii.append(float(np.median(beyond)))
    return tuple(float(f"{radius:.3g}") for radius in radii)


def typical_radius(
    trees: Trees, mosaics: Sequence[Mosaic], bands: Sequence[str], seen: float | None = None
) -> float:
    """For the Gaussians: the median labelled crown's; for points, the size of what the image shows at them.

    A few neighbours may all be small or large. So the radius ``seen`` in the whole image counts too, as far
    as the labels hold crowns of that size.
    """
    if trees.kind != "points":
        radii = label_radii(trees, mosaics[0].crs)
        median = float(np.sqrt(np.median(radii**2)))
        ratio = (np.clip(seen or median, radii.min(), radii.max()) / median) ** min(_WORTH / len(radii), 1)
        if max(ratio, 1 / ratio) < _NOTICEABLE:
            return float(f"{median:.3g}")
        log.info(
            "The labels' median radius is %.3g, but the image's is about %.3g; taking %.3g.",
            median,
            seen,
            median * ratio,
        )
        return float(f"{median * ratio:.3g}")
    native = max(float(mosaic.pixel_sizes.max()) for mosaic in mosaics)
    low, high = RADII["m" if mosaics[0].crs else "px"]
    radius = max(float(np.sqrt(low * high)), 3 * native)
    for _ in range(2):
        radius = np.clip(
            radius * _size_at_points(trees, mosaics, bands, radius), SMALLEST_RADIUS * native, None
        )
    return float(f"{radius:.3g}")


def _size_at_points(trees: Trees, mosaics: Sequence[Mosaic], bands: Sequence[str], radius: float) -> float:
    """The multiple of ``radius`` at which the points most consistently sit on blobs of one tone."""
    scenes = read_scenes(mosaics, trees.shapes, "points", bands, radius, most_pixels=800_000)
    sizes, best = 2.0 ** (np.arange(-6, 7) / 4), (0.0, 1.0)
    for feature in features_of(bands):
        images = [feature_image(scene.bands, feature) for scene in scenes]
        responses = []
        for sigma in sizes * WORKING_RADIUS / np.sqrt(2):
            maps = (blobness(blur(image, sigma), sigma**2, 0.0) for image in images)
            responses.append(
                np.concatenate([sample(m, s.centres[s.counted]) for m, s in zip(maps, scenes, strict=True)])
            )
        means = np.abs(np.mean(responses, axis=1))
        n = int(np.argmax(means))
        best = max(best, (means[n] / (responses[n].std() + 1e-12), sizes[n]))
    return float(best[1])
