"""Which plot each row of a sheet belongs to: the one that it names, or else the one that it lies
on.
"""

import logging
from collections import defaultdict
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import Ground
from treecrown.inventory.cruise.columns import PLOT
from treecrown.inventory.cruise.designs import STAND, Plot, key_of
from treecrown.inventory.cruise.table import Table, listed
from treecrown.util.alerts import alert

log = logging.getLogger(__name__)
_ASTRAY = 50.0  # metres from a plot's rim; rows that lie further off are not simply a poor GPS fix


def plot_of_each_row(table: Table, plots: list[Plot], ground: Ground) -> np.ndarray:
    """Return the position of each row's plot, or −1. Say which rows have none."""
    index = shapely.STRtree([plot.shape for plot in plots])
    metre = 1 / ground.scale(*plots[0].centre)[1]
    places = table.places
    found = _lying_on(places, index, plots, metre)
    by_name = defaultdict(list)
    for n, plot in enumerate(plots):
        by_name[key_of(plot.name)].append(n)
    for (name, stand), rows in _named_groups(table).items():
        candidates = [
            n for n in by_name[name] if not stand or key_of(plots[n].stand) in ("", stand)
        ]
        placed = places[rows][np.isfinite(places[rows, 0])]
        if len(candidates) > 1:
            found[rows] = _nearest_of(candidates, plots, table.take(np.array(rows)))
        elif candidates:
            found[rows] = candidates[0]
            if len(placed):
                gap = shapely.Point(np.median(placed, axis=0)).distance(plots[candidates[0]].shape)
            else:
                gap = 0
            if gap > _ASTRAY * metre:
                message = (
                    "%s: the stems of %s lie %.0f m from it. They count there; check its name "
                    "and place."
                )
                alert(log, message, table.path, plots[candidates[0]].called, gap / metre)
        # The plots are named otherwise, so these rows go together where most of them lie.
        elif len(placed):
            found[rows] = _lying_on(np.median(placed, axis=0, keepdims=True), index, plots, metre)
    unplaced = (found < 0) & np.isnan(places[:, 0])
    if unplaced.any():
        message = (
            "%s: no coordinates in %s, nor the name of a known plot. Those stems are left out."
        )
        alert(log, message, table.path, listed(table.rows[unplaced]))
    if (outside := (found < 0) & ~unplaced).any():
        message = "%s: %d rows lie on no plot and name none, so they are left out: %s."
        alert(log, message, table.path, outside.sum(), listed(table.rows[outside]))
    return found


def _named_groups(table: Table) -> dict[tuple[str, str], list[int]]:
    """Return the rows that name each plot and stand."""
    column = table.named(PLOT)
    groups: dict[tuple[str, str], list[int]] = defaultdict(list)
    if column is None:
        return groups
    stand = table.named(STAND)
    if stand:
        stands: Any = table.texts(stand)
    else:
        stands = [""] * len(table)
    for row, name in enumerate(table.texts(column)):
        if name:
            groups[key_of(name), key_of(stands[row])].append(row)
    return groups


def _lying_on(
    places: np.ndarray, index: shapely.STRtree, plots: list[Plot], metre: float
) -> np.ndarray:
    """Return the plot under each place, or −1.

    A plot without a size takes the stems that are nearest to it.
    """
    found = np.full(len(places), -1)
    placed = np.flatnonzero(np.isfinite(places[:, 0]))
    points = shapely.points(places[placed])
    (point, plot), gaps = index.query_nearest(points, _ASTRAY * metre, return_distance=True)
    has_no_rim = np.array([np.isnan(own.rings[0].area) or np.isfinite(own.baf) for own in plots])
    taken = (gaps == 0) | has_no_rim[plot]
    found[placed[point[taken]]] = plot[taken]
    return found


def _nearest_of(candidates: list[int], plots: list[Plot], table: Table) -> np.ndarray:
    """Choose among plots of one name, as where the numbers begin anew in each stand."""
    places = table.places
    if np.isnan(places).any():
        raise TreecrownError(
            f"{table.path}: {table.rows[0]} names {plots[candidates[0]].called}, but there are "
            f"{len(candidates)} of that name. Give each plot a name of its own, or both files a "
            "column stand."
        )
    centres = np.array([plots[n].centre for n in candidates])
    return np.array(candidates)[np.linalg.norm(places[:, None] - centres, axis=2).argmin(axis=1)]
