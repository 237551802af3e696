"""Which crown each labelled tree names."""

import logging
import re
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from treecrown.alignment import offset_of
from treecrown.errors import TreecrownError
from treecrown.ground import radii_of
from treecrown.inventory.crowns import Crowns
from treecrown.inventory.cruise.columns import HEIGHT, SPECIES, stem_column, words_of
from treecrown.inventory.cruise.table import Table, at_the_trees, read_table
from treecrown.layers.layer import numbers
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)
_REACH = 1.2  # a stem outside all crowns belongs to one within this many of that crown's radii
_LEAST_OVERLAP = 0.25  # the IoU of bounding boxes from which a drawn label names a crown


class Examples(NamedTuple):
    crowns: np.ndarray
    """Their rows."""
    classes: np.ndarray
    of_labels: list[str]
    """Every class that the labels have, also one that names no crown."""


def read_examples(path: PathLike, by: str | None, crowns: Crowns) -> Examples:
    """Read points, boxes or polygons with a class.

    Under one crown, the thickest or tallest stem names it.
    """
    table = at_the_trees(read_table(path, crowns), crowns)
    spelling: dict[str, str] = {}
    texts = table.texts(_class_column(table, by))
    classes = np.array([spelling.setdefault(text.casefold(), text) for text in texts], object)
    usable = (classes != "") & np.isfinite(table.places[:, 0])
    table = table.take(usable)
    classes = classes[usable]
    if not len(table) or not len(crowns.trees):
        return Examples(np.empty(0, int), classes[:0], sorted(set(classes)))
    if (shapely.get_dimensions(table.shapes) == 2).all():
        labels, rows, ranks = _drawn(table, crowns)
    else:
        labels, rows, ranks = _stems(table, crowns)
    order = np.argsort(-ranks, kind="stable")
    named, first = np.unique(rows[order], return_index=True)
    message = (
        "%s: %d of %d labels name a crown. The others lie under no crown, or under a larger tree's."
    )
    log.info(message, path, len(named), len(table))
    return Examples(named, classes[labels[order][first]], sorted(set(classes)))


def _class_column(table: Table, by: str | None) -> str:
    names = list(table.columns)
    if by is None or by == "species":
        found = (
            table.named("species")
            or table.named(SPECIES)
            or table.named(r"class( name)?|label|category")
        )
    else:  # a shapefile cuts names at ten letters
        spellings = words_of(by), words_of(by[:10])
        if by in names:
            found = by
        else:
            found = next((name for name in names if words_of(name) in spellings), None)
    if found is None:
        raise TreecrownError(
            f"{table.path}: has no column '{by or 'species'}'. "
            f"Name the column of classes with --by, from: {', '.join(names) or 'none'}."
        )
    return found


def _drawn(table: Table, crowns: Crowns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair each outline with the crown whose box is most like its own.

    Return labels, crowns and their IoU.
    """
    boxes = shapely.envelope(table.shapes)
    others = shapely.box(*crowns.trees.bounds.T)
    rows, labels = shapely.STRtree(boxes).query(others)
    shared = shapely.area(shapely.intersection(boxes[labels], others[rows]))
    iou = shared / (shapely.area(boxes[labels]) + shapely.area(others[rows]) - shared)
    order = np.argsort(-iou, kind="stable")
    best = order[np.unique(labels[order], return_index=True)[1]]
    best = best[iou[best] >= _LEAST_OVERLAP]
    return labels[best], rows[best], iou[best]


def _stems(table: Table, crowns: Crowns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair each stem with the crown above it.

    Return stems, crowns, and how strong each stem's claim is.
    """
    trees = crowns.trees
    scale = np.array(crowns.ground.scale(*trees.centres[0]))
    middles = trees.centres * scale
    places = table.places * scale
    radii = radii_of(trees.areas, scale)
    if offset := offset_of(places, middles, float(np.median(radii))):
        message = "%s: the stems are offset from the crowns by %s, and were shifted back."
        alert(log, message, table.path, offset.describe())
        places = places - offset
    distances, near = KDTree(middles).query(places, list(range(1, min(len(trees), 4) + 1)))
    away = distances / radii[near]
    best = np.arange(len(places)), np.argmin(away, axis=1)
    under = np.flatnonzero(away[best] <= _REACH)
    claims = np.nan_to_num(_sizes(table)) - 1e-6 * away[best]
    return under, near[best][under], claims[under]


def _sizes(table: Table) -> np.ndarray:
    """Return each stem's height or its diameter, whichever more of them have; 0 without either."""
    names = [table.named(HEIGHT)]
    try:
        names.append(stem_column(table.path, list(table.columns)).name)
    except TreecrownError:
        log.debug("%s: has no one column of diameters.", table.path)
    columns = [np.zeros(len(table))]
    for name in filter(None, names):
        values = numbers([re.sub(r"[^\d.,]", "", text) for text in table.texts(name)])
        # Codes such as 999 mean not measured.
        columns.append(np.where(values < 999, values, np.nan))
    return max(columns, key=lambda values: np.sum(values > 0))
