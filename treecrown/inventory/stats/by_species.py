"""Each stand's figures, split by the crowns' classes and by the species of the field sheet."""

from collections.abc import Callable
from typing import Any

import numpy as np
import shapely

from treecrown.inventory.census import Census, StandStats, stand_stats
from treecrown.inventory.crowns import Crowns
from treecrown.inventory.species.layer import classes_of
from treecrown.layers.stands import Stands
from treecrown.layers.store import chunks

UNKNOWN = "unknown"
_OF_THE_STAND = ("stand", "area_ha", "area_source", "imaged_pct")
_SUMS = ("count", "crown_area_m2", "cover_pct", "density_per_ha")

Figures = dict[str, dict[str, Any]]
"""Some columns of one stand, for each species."""


def crowns_by_class(
    crowns: Crowns, stands: Stands | None, outline: shapely.Geometry
) -> list[Figures]:
    """Return each stand's statistics for each class that it has; none without classes."""
    trees = crowns.trees
    classes = classes_of(trees)
    figures: list[Figures] = [{} for _ in (stands.names if stands else [None])]
    if not any(classes):
        return figures
    classes[classes == ""] = UNKNOWN
    for name in sorted(set(classes)):
        census = Census(
            crowns.ground, stands, ["height_m"] if np.isfinite(trees.heights).any() else []
        )
        own = np.flatnonzero(classes == name)
        for some in chunks(trees.centres[own]):
            rows = own[some]
            shapes = trees.shapes(rows)
            census.add(
                trees.centres[rows],
                crowns.ground.areas(shapes),
                shapes,
                {"height_m": trees.heights[rows]},
            )
        for of_stand, row in zip(
            figures,
            census.rows(crowns.footprint, outline, canopy=[None] * len(figures)),
            strict=True,
        ):
            if row.count or row.crown_area_m2:
                of_stand[name] = vars(row)
    return figures


def split_rows(
    rows: list[StandStats], of_crowns: list[Figures], of_stems: Callable[[int], Figures] | None
) -> list[StandStats]:
    """Return a row for each stand and species.

    A stand without trees keeps one row, with no species.
    """
    are_classified = any(of_crowns)
    split = []
    for n, (row, crowns) in enumerate(zip(rows, of_crowns, strict=True)):
        stems = of_stems(n) if of_stems else {}
        blank = dict.fromkeys(vars(row)) | {name: getattr(row, name) for name in _OF_THE_STAND}
        if are_classified:
            blank |= dict.fromkeys(_SUMS, 0.0) | {"count": 0}
        if stems:
            blank |= {
                name: 0.0 for name, value in next(iter(stems.values())).items() if value is not None
            }
            blank["dbh_mean_cm"] = None
        species: Figures = {}
        for name, columns in (*crowns.items(), *stems.items()):
            own = species.setdefault(name.casefold(), blank | {"species": name})
            own |= {column: value for column, value in columns.items() if column in blank}
        split += [stand_stats(species[key]) for key in sorted(species)] or [
            stand_stats(vars(row) | {"species": None})
        ]
    return split
