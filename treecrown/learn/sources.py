"""The labels that a person gave, and the rasters that they lie on."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import centres, crs_name, move_shapes
from treecrown.imagery.delivery import open_delivery
from treecrown.imagery.finding import find_rasters, rasters_in
from treecrown.imagery.mosaic import common_crs, outline_of, outlines_of
from treecrown.imagery.raster import Raster, Reading
from treecrown.inventory.check.answers import checked_trees, is_check, read_plots
from treecrown.layers.labelled.table import Images
from treecrown.layers.labels import Trees, read_area, read_trees, why_astray
from treecrown.util.files import PathLike, on_disk

log = logging.getLogger(__name__)

FEWEST_LABELS = 3


@dataclass(frozen=True)
class Sources:
    trees: Trees
    area: shapely.Geometry | None
    """Where every tree is labelled, if that was said."""
    rasters: list[Raster]
    """Those that hold a label."""
    around: list[Raster]
    """The others that have the same bands."""
    samples: tuple[str, ...] = ()
    """If the labels are checked plots, the names of their samples."""


def open_sources(
    labels: PathLike,
    layer: str | None,
    area: PathLike | None,
    images: Sequence[PathLike],
    reading: Reading,
    label_class: str | None = None,
) -> Sources:
    """Read the labels, and find the rasters that they lie on.

    The imagery is ``images``; or else what checked plots were drawn on, or the rasters beside the
    labels.
    """
    drawn = None
    rasters = None
    if area and is_check(area):
        samples = [read_plots(area).name]
    else:
        samples = []
    if is_check(labels):
        trees, drawn, name, rasters = checked_trees(labels, images, reading)
        samples.append(name)
    else:
        named = Images(
            find_rasters(images, recursive=reading.recursive) if images else [], reading.crs
        )
        trees = read_trees(labels, layer=layer, label_class=label_class, images=named)
    require(len(trees.shapes), labels, "")
    rasters = rasters or _rasters(labels, images, reading)
    spots = shapely.STRtree(shapely.points(centres(trees.shapes)))
    holds = [_holds_any(raster, trees.layer.crs_beside(raster.crs), spots) for raster in rasters]
    under = [raster for raster, held in zip(rasters, holds, strict=True) if held]
    if not under:
        raise _astray(trees, rasters)
    crs = common_crs(under)
    if area:
        drawn = read_area(area, crs)
    else:
        drawn = drawn and move_shapes(drawn, trees.layer.crs, crs)
    trees = trees.to(crs)
    spots = shapely.STRtree(shapely.points(centres(trees.shapes)))
    on_image = np.unique(spots.query(outlines_of(under, crs), "intersects")[1])
    if len(on_image) < len(trees.shapes):
        off_image = len(trees.shapes) - len(on_image)
        log.warning("%s: %d labels lie off the imagery, and are left out.", labels, off_image)
    kinds = {(raster.layout.roles, raster.crs) for raster in under}
    others = (raster for raster, held in zip(rasters, holds, strict=True) if not held)
    around = [
        raster for raster in others if raster.crs and (raster.layout.roles, raster.crs) in kinds
    ]
    return Sources(
        replace(trees, shapes=trees.shapes[on_image]), drawn, under, around, tuple(samples)
    )


def require(count: int, labels: PathLike, where: str) -> None:
    if count < FEWEST_LABELS:
        raise TreecrownError(
            f"{labels}: holds {count} usable labels{where}. Label at least {FEWEST_LABELS} trees; "
            "20 or more is better."
        )


def _rasters(labels: PathLike, images: Sequence[PathLike], reading: Reading) -> list[Raster]:
    folder = Path(labels).absolute().parent
    if not (candidates := images or list(rasters_in(folder, reading.recursive))):
        raise TreecrownError(
            f"{labels}: there is no raster beside it. Name the imagery with --image."
        )
    delivery = open_delivery([on_disk(str(path)) for path in candidates], reading)
    if not delivery.rasters:
        raise delivery.failures[0]
    for failure in delivery.failures:
        log.warning("%s It is left out.", failure)
    return delivery.rasters


def _holds_any(raster: Raster, crs: str | None, spots: shapely.STRtree) -> bool:
    try:
        outline = move_shapes(outline_of(raster, raster.crs), raster.crs, crs)
        return bool(len(spots.query(outline, "intersects")))
    except TreecrownError:  # it lies where the labels' CRS does not reach
        return False


def _astray(trees: Trees, rasters: list[Raster]) -> TreecrownError:
    (x, y) = centres(trees.shapes[:1])[0]
    first = rasters[0]
    crs = trees.layer.crs
    imaged = shapely.multipolygons(
        outlines_of([r for r in rasters if r.crs == first.crs], first.crs)
    )
    named = first.path
    if len(rasters) > 1:
        named += " or the other rasters"
    return TreecrownError(
        f"{trees.layer.path}: no label lies on {named}. The labels are near ({x:.7g}, {y:.7g}) in "
        f"{crs_name(crs) if crs else 'an undeclared CRS'}; the raster is near "
        f"({first.transform.c:.7g}, {first.transform.f:.7g}) in {crs_name(first.crs)}. "
        f"{why_astray(trees.layer, imaged, first.crs)}Name the right imagery with --image, or "
        "correct the labels' CRS."
    )
