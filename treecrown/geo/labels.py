"""Labelled trees, and areas drawn by the user."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.geo.ground import crs_name
from treecrown.geo.vectors import Layer, open_layer, without_duplicates
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trees:
    """One geometry for each tree."""

    shapes: np.ndarray
    kind: str
    """"polygons", "boxes" or "points"."""
    layer: Layer

    def to(self, crs: str | None) -> "Trees":
        if self.layer.crs is None and crs is not None:
            log.warning("%s: declares no CRS; taken to be in %s.", self.layer.path, crs_name(crs))
        return replace(self, shapes=self.layer.placed(self.shapes, crs), layer=replace(self.layer, crs=crs))


def read_trees(path: PathLike, *, layer: str | None = None, option: str = "--layer") -> Trees:
    """Read crowns or labels: polygons, boxes or points."""
    with open_layer(path, layer=layer, option=option) as source:
        shapes = np.concatenate([np.empty(0, object), *(batch for batch, _ in source.batches())])
        is_point = shapely.get_dimensions(shapes) == 0
        points = is_point.sum() > len(shapes) / 2
        source.note("of another geometry type than the rest, skipped", (is_point != points).sum())
        shapes = shapely.get_parts(shapes[is_point]) if points else _one_each(shapes[~is_point], source)
        shapes = without_duplicates(shapes, source)
    kind = "points" if points else "boxes" if _are_boxes(shapes) else "polygons"
    return Trees(shapes, kind, source)


def read_area(path: PathLike, crs: str | None) -> shapely.Geometry:
    """The union of a layer's polygons, in ``crs``."""
    with open_layer(path, option="a file of its own") as source:
        shapes = [
            shape for batch, _ in source.batches() for shape in source.placed(batch, crs) if shape.area > 0
        ]
    if not shapes:
        raise TreecrownError(f"{path}: holds no polygon. Draw the labelled area as one or more polygons.")
    return shapely.union_all(shapes)


def _one_each(shapes: np.ndarray, source: Layer) -> np.ndarray:
    """A feature whose parts lie far apart is several trees; near parts are one tree that was cut."""
    multi = np.flatnonzero(shapely.get_num_geometries(shapes) > 1)
    apart = multi[shapely.area(shapely.convex_hull(shapes[multi])) > 2 * shapely.area(shapes[multi])]
    parts, owner = shapely.get_parts(shapes[apart], return_index=True)
    largest = np.zeros(len(apart))
    np.maximum.at(largest, owner, shapely.area(parts))
    source.note("multipart, split into separate trees", len(apart))
    source.note("multipart, kept as one tree", len(multi) - len(apart))
    return np.concatenate([np.delete(shapes, apart), parts[shapely.area(parts) >= 0.1 * largest[owner]]])


def _are_boxes(shapes: np.ndarray) -> bool:
    four_sided = shapes[shapely.get_num_coordinates(shapes) == 5]
    square = shapely.area(four_sided) > 0.97 * shapely.area(shapely.oriented_envelope(four_sided))
    return bool(square.sum() > 0.9 * len(shapes))
