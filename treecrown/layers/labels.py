"""Labelled trees, and areas drawn by the user."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import crs_name, lon_lat, middle_of, move_points
from treecrown.layers.labelled.table import Images
from treecrown.layers.layer import Layer
from treecrown.layers.store import Store, store_trees
from treecrown.layers.vectors import open_layer
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)
_SAME_CENTRE = 0.4  # in a label's radii
_MANY_DOUBLES = 0.2  # the share of the labels that earns a warning
_MOST_COMPARED = 5000


@dataclass(frozen=True)
class Trees:
    """One geometry for each tree."""

    shapes: np.ndarray
    kind: str
    """"polygons", "boxes" or "points"."""
    layer: Layer

    def to(self, crs: str | None) -> "Trees":
        tell_assumed_crs(self.layer, crs)
        return replace(
            self, shapes=self.layer.placed(self.shapes, crs), layer=replace(self.layer, crs=crs)
        )


def tell_assumed_crs(layer: Layer, crs: str | None) -> None:
    if layer.crs is None and crs is not None:
        log.warning(
            "%s: declares no CRS; taken to be in %s.", layer.path, crs_name(layer.crs_beside(crs))
        )


def read_trees(
    path: PathLike,
    *,
    layer: str | None = None,
    images: Images | None = None,
    label_class: str | None = None,
) -> Trees:
    """Read crowns or labels: polygons, boxes or points."""
    with open_layer(
        path, layer=layer, images=images or Images(), label_class=label_class
    ) as source:
        store = store_trees(source, source.crs)
    tell_doubles(store)
    return Trees(store.shapes(), store.kind, source)


def tell_doubles(labels: Store) -> None:
    """Warn if many outlines share their centre with another, as in two people's merged work."""
    from scipy.spatial import KDTree

    if len(labels) > 1 and labels.kind != "points":
        some = slice(None, None, len(labels) // _MOST_COMPARED + 1)
        gaps = KDTree(labels.centres).query(labels.centres[some], [2])[0][:, 0]
        if (
            share := np.mean(gaps < _SAME_CENTRE * np.sqrt(labels.areas[some] / np.pi))
        ) > _MANY_DOUBLES:
            message = (
                "%s: %.0f %% of the labels are there twice, as from two people. Keep one "
                "person's work."
            )
            alert(log, message, labels.path, 100 * share)


def read_area(path: PathLike, crs: str | None) -> shapely.Geometry:
    """Return the union of a layer's polygons, in ``crs``."""
    with open_layer(path, option="a file of its own") as source:
        placed = (source.placed(batch, crs) for batch, _ in source.batches())
        shapes = [shape for batch in placed for shape in batch if shape.area > 0]
    if not shapes:
        raise TreecrownError(
            f"{path}: holds no polygon. Draw the labelled area as one or more polygons."
        )
    return shapely.union_all(shapes)


def why_astray(layer: Layer, imaged: shapely.Geometry, crs: str | None) -> str:
    """Return a sentence on why a layer lies off the ``imaged`` ground, if its coordinates tell."""
    middle = middle_of(layer.bounds)
    for source in (layer.crs,) if layer.crs else (crs, lon_lat()):
        try:
            x, y = move_points(middle[None, ::-1], source, crs)[0]
            if shapely.intersects_xy(shapely.envelope(imaged), x, y):
                return (
                    "Its coordinates seem swapped: x is east or longitude, and y is north or "
                    "latitude. "
                )
        except TreecrownError:
            continue
    if layer.crs or not crs:
        return ""
    return f"It declares no CRS, and its coordinates are not those of {crs_name(crs)}. "
