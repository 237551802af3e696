"""``change``: what was felled, what is new and what stands, between two runs."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import unit_of
from treecrown.inventory.change.statuses import FELLED, NEW, NOT_IMAGED, STATUSES, Fates, fates_of
from treecrown.inventory.crowns import Crowns, StandsFile, read_crowns
from treecrown.layers.replacing import check_output, replacing_layer
from treecrown.layers.shapefile import Field
from treecrown.layers.stands import Stands, rows_by_stand, stand_names
from treecrown.layers.writers import write_shapes
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)

_FIELDS = [
    *(Field("status", str, 10), Field("old_id", int, 9), Field("new_id", int, 9)),
    *(
        Field(name, float, 14, 4)
        for name in ("old_m2", "new_m2", "growth_m2", "shift_x_m", "shift_y_m")
    ),
]
_CHUNK = 10_000


@dataclass(frozen=True)
class StandChange:
    """What became of the trees of one stand.

    Attributes
    ----------
    stand : str
        The stand's name, or "all".
    standing : int
        The number of trees that stand in both flights.
    felled : int
        The number of trees that are gone.
    new : int
        The number of trees that have appeared.
    unsure : int
        The number of trees that only one run found, where the imagery does not settle it.
    not_imaged : int
        The number of trees on ground that the other flight does not cover.
    area_lost_m2 : float
        The area of the felled crowns, in m².
    area_gained_m2 : float
        The area of the new crowns, in m².
    growth_m2 : float
        The change in area of the trees that are one crown in both runs, in m².
    shift_x_m : float or None
        The median step along x from the old flight to the new, in metres.
    shift_y_m : float or None
        The same along y.
    """

    stand: str
    standing: int
    felled: int
    new: int
    unsure: int
    not_imaged: int
    area_lost_m2: float
    area_gained_m2: float
    growth_m2: float
    shift_x_m: float | None
    shift_y_m: float | None


@dataclass(frozen=True)
class Change:
    """What ``change`` found.

    Attributes
    ----------
    output : Path or None
        The layer that was written, if any.
    rows : list[StandChange]
        The figures of each stand, or one row called "all".
    """

    output: Path | None
    rows: list[StandChange]


def change(
    old: PathLike,
    new: PathLike,
    output: PathLike | None = "change.gpkg",
    *,
    stands: PathLike | None = None,
    stand_id: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    overwrite: bool = False,
    model: PathLike | None = None,
) -> Change:
    """Say which trees were felled, which are new and which stand, between two runs of ``segment``.

    A tree is felled or new only if the imagery of both runs shows it, so that must still be there.

    Parameters
    ----------
    old : str or path
        The crowns of the earlier flight.
    new : str or path
        The crowns of the later flight.
    output : str or path or None
        The layer to write, with a polygon and a status for each tree. None writes nothing.
    stands : str or path, optional
        A layer of stand polygons. The figures are then given for each stand.
    stand_id : str, optional
        The field that names the stands. By default it is one such as stand, name or id.
    layer : str, optional
        The stands' layer, in a file with several.
    encoding : str, optional
        The code page of the stands' names, such as "cp1250".
    overwrite : bool
        Replace the output if it exists.
    model : str or path, optional
        A folder with a copy of the teacher's model. By default it is the one that the runs used.

    Returns
    -------
    Change
        The layer, and the figures of each stand.

    Raises
    ------
    TreecrownError
        If a layer cannot be read, the two share no ground, or the output exists.
    """
    target = None
    if output:
        target = check_output(output, [old, new, stands], overwrite=True)
    now = read_crowns(new)
    areas = StandsFile(stands, stand_id, layer, encoding).read(now.trees.crs)
    comparison = Comparison(old, now, model)
    if target:
        with replacing_layer(target, now.trees.crs, overwrite) as staged:
            comparison.write(staged, areas)
    return Change(target, comparison.rows(areas))


class Comparison:
    def __init__(self, old: PathLike, new: Crowns, model: PathLike | None) -> None:
        self._old = read_crowns(old, crs=new.trees.crs)
        self._new = new
        _refuse_strangers(self._old, new)
        self.fates: Fates = fates_of(self._old, new, model)
        self._areas = [
            np.append(crowns.trees.areas * new.ground.area_scale(crowns.trees.centres), np.nan)[
                rows
            ]
            for crowns, rows in ((self._old, self.fates.old), (new, self.fates.new))
        ]
        self._growth = np.where(self.fates.paired, self._areas[1] - self._areas[0], np.nan)
        if (shifts := self.fates.shifts[self.fates.paired]).size:
            (x, y) = np.median(shifts, axis=0)
            most = np.hypot(*shifts.T).max()
            message = (
                "The new flight is shifted by %+.1f %s along x and %+.1f along y; nowhere by "
                "over %.1f."
            )
            log.info(message, x, unit_of(new.trees.crs), y, most)

    def rows(self, stands: Stands | None) -> list[StandChange]:
        fates = self.fates
        result = []
        for name, rows in rows_by_stand(stands, fates.spots):
            status = fates.status[rows]
            shifts = fates.shifts[rows[fates.status[rows] != NOT_IMAGED]]
            lost = self._areas[0][rows[status == FELLED]]
            gained = self._areas[1][rows[status == NEW]]
            sums = [float(lost.sum()), float(gained.sum()), float(np.nansum(self._growth[rows]))]
            if len(shifts):
                shift = np.median(shifts, axis=0).round(2).tolist()
            else:
                shift = [None, None]
            counts = np.bincount(status, None, len(STATUSES)).tolist()
            result.append(StandChange(name, *counts + sums + shift))
        return result

    def write(self, path: Path, stands: Stands | None) -> None:
        """Write a feature for each tree of either run.

        A tree has its new outline if it has one, and else its old one, moved onto the new flight.
        """
        fates = self.fates
        old = self._old.trees
        new = self._new.trees
        chunks = [slice(start, start + _CHUNK) for start in range(0, len(fates.status), _CHUNK)]

        def shapes() -> Iterator[shapely.Geometry]:
            for at in chunks:
                is_new = fates.drawn_new[at]
                found = np.empty(len(fates.status[at]), object)
                gone = old.shapes(rows := fates.old[at][~is_new])
                steps = fates.spots[at][~is_new] - old.centres[rows]
                moves = np.repeat(steps, shapely.get_num_coordinates(gone), axis=0)
                found[is_new] = new.shapes(fates.new[at][is_new])
                found[~is_new] = shapely.transform(gone, moves.__add__)
                yield from found

        old_ids = np.append(old.ids.astype(object), np.nan)[fates.old]
        new_ids = np.append(new.ids.astype(object), np.nan)[fates.new]

        def rows() -> Iterator[tuple[Any, ...]]:
            for at in chunks:
                columns = *self._areas, self._growth, *fates.shifts.T
                numbers = (column[at].round(4).tolist() for column in columns)
                if stands:
                    names = [stand_names(stands, fates.spots[at])]
                else:
                    names = []
                statuses = np.take(STATUSES, fates.status[at]).tolist()
                yield from zip(statuses, old_ids[at], new_ids[at], *numbers, *names, strict=True)

        if old.multipart or new.multipart:
            kind = "MultiPolygon"
        else:
            kind = "Polygon"
        if stands:
            fields = [*_FIELDS, Field("stand", str, 254)]
        else:
            fields = _FIELDS
        write_shapes(path, new.crs, fields, shapes(), rows(), kind)


def _refuse_strangers(old: Crowns, new: Crowns) -> None:
    for crowns in (old, new):
        if crowns.trees.kind == "points":
            raise TreecrownError(
                f"{crowns.trees.path}: holds points, which have no area. Give a layer of crown "
                "polygons."
            )
    grounds = old.known_ground, new.known_ground
    lie_apart = grounds[0] and grounds[1] and grounds[0].disjoint(grounds[1])
    if lie_apart or (old.trees.crs is None) != (new.trees.crs is None):
        raise TreecrownError(
            f"{old.trees.path}: shares no ground with {new.trees.path}. "
            "Give two runs of the same place, and check their CRS."
        )
