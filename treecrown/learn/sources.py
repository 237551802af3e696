"""The labels, the rasters that they lie on, and the typical crown radius that they show."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.geo.features import SMALLEST_RADIUS, features_of
from treecrown.geo.ground import Ground, centres, crs_name, extent, move_shapes
from treecrown.geo.labels import Trees
from treecrown.geo.mosaic import Mosaic, common_crs, outline_of
from treecrown.geo.raster import Raster, find_rasters, inspect_rasters, rasters_in
from treecrown.learn.estimate import RADII
from treecrown.learn.scenes import read_scenes
from treecrown.model.filters import blobness, blur, sample
from treecrown.model.likelihood import feature_image
from treecrown.params import WORKING_RADIUS
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)

# The radius seen in the image is worth this many labels, and is ignored within this factor of theirs.
_WORTH, _NOTICEABLE = 25, 1.12


def rasters_under(
    trees: Trees,
    images: Sequence[PathLike],
    *,
    bands: str | Sequence[str] | None,
    band: str | None,
    crs: str | None,
    nodata: str | float | None,
) -> tuple[list[Raster], Trees]:
    """Of ``images``, or else of the rasters beside the labels, those that hold a label; and those labels."""
    path = trees.layer.path
    candidates = images or rasters_in(Path(path).absolute().parent)
    if not candidates:
        raise TreecrownError(f"{path}: there is no raster beside it. Name the imagery with --image.")
    rasters, failures = inspect_rasters(
        find_rasters(candidates), bands=bands, band=band, crs=crs, nodata=nodata
    )
    if failures and not rasters:
        raise failures[0]
    for failure in failures:
        log.warning("%s It is left out.", failure)
    spots = shapely.STRtree(shapely.points(centres(trees.shapes)))
    under = [raster for raster in rasters if _holds_any(raster, trees.layer.crs, spots)]
    if not under:
        x, y = spots.geometries[0].coords[0]
        raise TreecrownError(
            f"{path}: no label lies on {rasters[0].path}{' or the other rasters' * (len(rasters) > 1)}. "
            "The labels "
            f"are near ({x:.7g}, {y:.7g}) in "
            f"{crs_name(trees.layer.crs) if trees.layer.crs else 'an undeclared CRS'}; "
            f"the raster is near ({rasters[0].transform.c:.7g}, {rasters[0].transform.f:.7g}) in "
            f"{crs_name(rasters[0].crs)}. Name the right imagery with --image, or correct the labels' CRS."
        )
    shared = common_crs(under)
    trees = trees.to(shared)
    on_image = np.unique(
        shapely.STRtree(shapely.points(centres(trees.shapes))).query(
            [outline_of(r, shared) for r in under], "intersects"
        )[1]
    )
    if len(on_image) < len(trees.shapes):
        log.warning(
            "%s: %d labels lie off the imagery, and are left out.", path, len(trees.shapes) - len(on_image)
        )
    return under, replace(trees, shapes=trees.shapes[on_image])


def _holds_any(raster: Raster, crs: str | None, spots: shapely.STRtree) -> bool:
    try:
        return bool(
            len(spots.query(move_shapes(outline_of(raster, raster.crs), raster.crs, crs), "intersects"))
        )
    except TreecrownError:  # it lies where the labels' CRS does not reach
        return False


def typical_radius(
    trees: Trees, mosaics: Sequence[Mosaic], bands: Sequence[str], seen: float | None = None
) -> float:
    """The median labelled crown's; for points, the size of what the image shows at them.

    A few neighbours may all be small or large. So the radius ``seen`` in the whole image counts too, as far
    as the labels hold crowns of that size.
    """
    if trees.kind != "points":
        areas = Ground(mosaics[0].crs, extent(trees.shapes)).areas(trees.shapes)
        radii = np.sqrt(areas / (4 if trees.kind == "boxes" else np.pi))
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
