"""Are the tiles that a run warns of the miscounted ones?"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import shapely

from treecrown.ground import centres
from treecrown.inventory.crowns import inside, read_crowns
from treecrown.layers.labels import read_trees

HEADER = ("Tiles", "Number", "Miscounted", "Mean count error")
# A tile is miscounted if it is off by more than this share, and by more than so many trees.
_SHARE = 0.2
_TREES = 3


def tile_errors(crowns: Path, labels: Path) -> np.ndarray:
    """A row for each tile: whether a warning names it, its labels, and its crowns."""
    found = read_crowns(crowns)
    assert found.record
    imagery = found.imagery()
    trees = centres(read_trees(labels).to(found.trees.crs).shapes)
    named = {warning["place"] for warning in found.record.warnings}
    grounds = shapely.intersection(imagery.outlines, found.footprint)
    rows = zip(imagery.rasters, grounds, strict=True)
    return np.array(
        [
            (r.path in named, inside(trees, g).sum(), inside(found.trees.centres, g).sum())
            for r, g in rows
        ]
    )


def summary(tiles: np.ndarray) -> Iterator[tuple[object, ...]]:
    for name, warned in (("warned", 1), ("not warned", 0)):
        _, labels, crowns = tiles[tiles[:, 0] == warned].T
        errors = np.abs(crowns - labels)
        wrong = errors > np.maximum(_SHARE * labels, _TREES)
        yield name, len(labels), wrong.sum(), f"{100 * errors.sum() / max(labels.sum(), 1):.0f} %"
