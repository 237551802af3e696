"""What became of each tree between two runs."""

import logging
from dataclasses import dataclass

import numpy as np
import shapely

from treecrown.alignment import local_shifts
from treecrown.errors import TreecrownError
from treecrown.imagery.reader import closing_files
from treecrown.inventory import matching
from treecrown.inventory.change.presence import Evidence, Flight, evidence_at
from treecrown.inventory.crowns import Crowns, inside
from treecrown.inventory.matching import Pairs
from treecrown.util.alerts import alert

log = logging.getLogger(__name__)

STATUSES = ("standing", "felled", "new", "unsure", "not_imaged")
STANDING, FELLED, NEW, UNSURE, NOT_IMAGED = range(5)
# Crowns are one tree if their centres are within this share of their mean radius; one is a part of the other
# if it is within that one's radius.
_SAME = 0.8
# A crown is there from this signal on, and absent below the second. It needs the third in its own flight.
_PRESENT, _ABSENT, _REAL = 0.55, 0.45, 0.55
# A place has changed from so many standard deviations on, and is the same below the second. Those of its
# picture count by the third, beside those of its colour.
_CHANGED, _UNCHANGED, _UNLIKE = 3.5, 2.0, 0.6
# Whatever the later run sees in an old tree's place is false if the place changed so much, in picture and in
# colour.
_REPLACED, _IN_EACH = 10.0, 1.0


@dataclass(frozen=True)
class Fates:
    """A row for each tree of either run."""

    status: np.ndarray
    old: np.ndarray
    """Its row among the old crowns, or −1."""
    new: np.ndarray
    paired: np.ndarray
    """Whether it is one crown in both runs, and so has a growth."""
    drawn_new: np.ndarray
    """Whether its outline is the new run's."""
    spots: np.ndarray
    """Its centre on the new flight's map."""
    shifts: np.ndarray
    """From the old flight to the new, in metres along x and y."""


def fates_of(old: Crowns, new: Crowns) -> Fates:
    """Both are in one CRS."""
    bounds = next((b for b in (new.trees.extent, old.trees.extent) if np.isfinite(b).all()), np.zeros(4))
    scale = np.array(new.ground.scale(*bounds.reshape(2, 2).mean(axis=0)))
    before, after = (
        np.column_stack([c.trees.centres * scale, np.sqrt(c.trees.areas * scale.prod() / np.pi)])
        for c in (old, new)
    )
    shifts, found = local_shifts(before, after, np.concatenate([before[:, :2], after[:, :2]]))
    if not found and len(before) and len(after):
        alert(
            log,
            "%s and %s share too few trees to tell how far the flights lie apart, or lie too far. "
            "No shift is applied.",
            old.trees.path,
            new.trees.path,
        )
    before[:, :2] += shifts[: len(before)]
    pairs, part_of = _matched(before, after)
    lost, gained = (
        np.setdiff1d(np.arange(len(before)), pairs.crowns),
        np.setdiff1d(np.arange(len(after)), pairs.labels),
    )
    rows = (
        np.concatenate([pairs.crowns, lost, part_of[1][gained]]),
        np.concatenate([pairs.labels, part_of[0][lost], gained]),
    )
    source = np.repeat([STANDING, FELLED, NEW], [len(pairs.crowns), len(lost), len(gained)])
    own = np.concatenate([len(before) + pairs.labels, lost, len(before) + gained])
    trees, shifts = np.concatenate([before, after])[own], shifts[own]
    spots = (trees[:, :2] - shifts) / scale, trees[:, :2] / scale
    status = np.where(np.minimum(*rows) >= 0, STANDING, UNSURE)
    for kind, crowns, at in ((FELLED, new, spots[1]), (NEW, old, spots[0])):
        asked = np.flatnonzero((source == kind) & (status == UNSURE))
        status[asked[~_is_imaged(crowns, at[asked], 0.4 * trees[asked, 2:] / scale)]] = NOT_IMAGED
    asked = np.flatnonzero((source != STANDING) & (status != NOT_IMAGED))
    paired = source == STANDING
    if len(status) and (evidence := _evidence(old, new, spots, trees[:, 2], paired)):
        status[asked] = _judged(
            Evidence(*(column[asked] for column in evidence)), source[asked], status[asked]
        )
        replaced = (source != NEW) & (status != NOT_IMAGED)
        replaced &= evidence.change * evidence.unlikeness > _REPLACED
        replaced &= paired | (evidence.signals[:, 0] > _REAL)
        replaced &= np.minimum(evidence.change, evidence.unlikeness) > _IN_EACH
        status[replaced], source[replaced] = FELLED, FELLED
    rows[0][status == NEW], rows[1][status == FELLED] = -1, -1
    return Fates(status, *rows, source == STANDING, source != FELLED, spots[1], shifts)


def _matched(before: np.ndarray, after: np.ndarray) -> tuple[Pairs, tuple[np.ndarray, np.ndarray]]:
    """The crowns that are one tree; and for each old and each new crown, one of the other run that overlaps
    it.
    """
    from scipy.spatial import KDTree

    part_of = np.full(len(before), -1), np.full(len(after), -1)
    if not (len(before) and len(after)):
        return Pairs.join([]), part_of
    for n, (these, those) in enumerate(((before, after), (after, before))):
        distances, nearest = KDTree(those[:, :2]).query(these[:, :2], [1, 2])
        nearest = nearest.clip(None, len(those) - 1)
        within = distances[:, 0] < np.maximum(those[nearest[:, 0], 2], these[:, 2])
        part_of[n][within] = nearest[within, 0]
    closeness = 1 - distances / (_SAME * (after[:, 2:] + before[nearest, 2]) / 2)
    rows, columns = np.nonzero(closeness > 0)
    return matching.one_to_one(Pairs(nearest[rows, columns], rows, closeness[rows, columns])), part_of


def _is_imaged(crowns: Crowns, spots: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """A crown that the imagery's edge cuts near its middle may have been missed for that reason."""
    footprint = crowns.footprint
    if footprint is None and len(crowns.trees):
        footprint = shapely.box(*crowns.trees.extent)
    return np.all(
        [inside(spots + reach * step, footprint) for step in ((1, 0), (-1, 0), (0, 1), (0, -1))], axis=0
    )


def _evidence(
    old: Crowns, new: Crowns, spots: tuple[np.ndarray, np.ndarray], radii: np.ndarray, standing: np.ndarray
) -> Evidence | None:
    try:
        with closing_files():
            flights = Flight(old), Flight(new)
            return (
                evidence_at(flights, spots, radii, standing)
                if flights[0].params or flights[1].params
                else None
            )
    except TreecrownError as error:
        alert(
            log,
            "%s Without the imagery of both runs, no tree is called felled or new: those are unsure.",
            error,
        )
        return None


def _change(evidence: Evidence) -> np.ndarray:
    return evidence.change + _UNLIKE * evidence.unlikeness


def _judged(evidence: Evidence, source: np.ndarray, status: np.ndarray) -> np.ndarray:
    """``source`` is what each would be if it were absent from the other flight, and ``status`` what it is so
    far.
    """
    own, other = np.where((source == FELLED)[:, None], evidence.signals, evidence.signals[:, ::-1]).T
    change = _change(evidence)
    absent = (other < _ABSENT) & (own > _REAL) & (change > _CHANGED)
    present = (other > _PRESENT) | ((own > _REAL) & (change < _UNCHANGED))
    return np.select([absent, present], [source, STANDING], status)
