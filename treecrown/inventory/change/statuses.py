"""What became of each tree between two runs."""

import logging
from dataclasses import dataclass

import numpy as np
import shapely

from treecrown.alignment import local_shifts
from treecrown.errors import TreecrownError
from treecrown.ground import middle_of, radii_of
from treecrown.imagery.reader import closing_files
from treecrown.inventory import matching
from treecrown.inventory.change.presence import Evidence, Flight, evidence_at
from treecrown.inventory.crowns import Crowns, inside
from treecrown.inventory.matching import Pairs
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike
from treecrown.util.threads import one_blas_thread

log = logging.getLogger(__name__)

STATUSES = ("standing", "felled", "new", "unsure", "not_imaged")
STANDING, FELLED, NEW, UNSURE, NOT_IMAGED = range(5)
_SAME_TREE = 0.8
"""Two crowns are one tree if their centres are within this share of their mean radius."""
_FRINGE = 4.0  # in a crown's radii: a cloud's thin rim hides trees so far beyond its blank middle
_PRESENT_SIGNAL = 0.55  # from this signal on, a crown is there in the other flight
_ABSENT_SIGNAL = 0.45  # below this one, it is not
_REAL_SIGNAL = 0.55  # a crown needs this signal in its own flight
_CHANGED = 3.5  # in standard deviations: from this on, a place has changed
_UNCHANGED = 2.0  # below this, it is the same
_PICTURE_WEIGHT = 0.6  # how much a change of picture counts beside one of colour
# A crown in an old tree's place is false if the changes of picture and colour have this product.
_REPLACED = 10.0
_REPLACED_IN_EACH = 1.0  # and if each of the two is above this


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


def fates_of(old: Crowns, new: Crowns, model: PathLike | None) -> Fates:
    """Decide what became of each tree. Both runs must be in one CRS."""
    bounds = next(
        (b for b in (new.trees.extent, old.trees.extent) if np.isfinite(b).all()), np.zeros(4)
    )
    scale = np.array(new.ground.scale(*middle_of(bounds)))
    before = np.column_stack([old.trees.centres * scale, radii_of(old.trees.areas, scale)])
    after = np.column_stack([new.trees.centres * scale, radii_of(new.trees.areas, scale)])
    shifts, found = local_shifts(before, after, np.concatenate([before[:, :2], after[:, :2]]))
    if not found and len(before) and len(after):
        cause = "share too few trees to tell how far the flights lie apart, or lie too far"
        alert(log, "%s and %s %s. No shift is applied.", old.trees.path, new.trees.path, cause)
    before[:, :2] += shifts[: len(before)]
    pairs, part_of = _matched(before, after)
    lost = np.setdiff1d(np.arange(len(before)), pairs.crowns)
    gained = np.setdiff1d(np.arange(len(after)), pairs.labels)
    old_rows = np.concatenate([pairs.crowns, lost, part_of[1][gained]])
    new_rows = np.concatenate([pairs.labels, part_of[0][lost], gained])
    source = np.repeat([STANDING, FELLED, NEW], [len(pairs.crowns), len(lost), len(gained)])
    own = np.concatenate([len(before) + pairs.labels, lost, len(before) + gained])
    trees = np.concatenate([before, after])[own]
    shifts = shifts[own]
    spots = (trees[:, :2] - shifts) / scale, trees[:, :2] / scale
    status = np.where(np.minimum(old_rows, new_rows) >= 0, STANDING, UNSURE)
    for kind, crowns, at in ((FELLED, new, spots[1]), (NEW, old, spots[0])):
        asked = np.flatnonzero((source == kind) & (status == UNSURE))
        status[asked[~_is_imaged(crowns, at[asked], 0.4 * trees[asked, 2:] / scale)]] = NOT_IMAGED
    asked = np.flatnonzero((source != STANDING) & (status != NOT_IMAGED))
    paired = source == STANDING
    if len(status) and (evidence := _evidence(old, new, spots, trees[:, 2], paired, model)):
        of_asked = Evidence(*(column[asked] for column in evidence))
        judged = _judged(of_asked, source[asked], status[asked])
        is_hidden = _is_hidden(old, spots[0], trees[:, 2] / scale.min())
        is_hidden |= _is_hidden(new, spots[1], trees[:, 2] / scale.min())
        status[asked] = np.where(is_hidden[asked], status[asked], judged)
        replaced = (source != NEW) & (status != NOT_IMAGED) & ~is_hidden
        replaced &= evidence.change * evidence.unlikeness > _REPLACED
        replaced &= paired | (evidence.signals[:, 0] > _REAL_SIGNAL)
        replaced &= np.minimum(evidence.change, evidence.unlikeness) > _REPLACED_IN_EACH
        status[replaced] = FELLED
        source[replaced] = FELLED
    old_rows[status == NEW] = -1
    new_rows[status == FELLED] = -1
    return Fates(status, old_rows, new_rows, source == STANDING, source != FELLED, spots[1], shifts)


def _matched(before: np.ndarray, after: np.ndarray) -> tuple[Pairs, tuple[np.ndarray, np.ndarray]]:
    """Return the pairs of crowns that are one tree.

    Also return, for each old and each new crown, one of the other run that overlaps it.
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
    closeness = 1 - distances / (_SAME_TREE * (after[:, 2:] + before[nearest, 2]) / 2)
    rows, columns = np.nonzero(closeness > 0)
    return matching.one_to_one(
        Pairs(nearest[rows, columns], rows, closeness[rows, columns])
    ), part_of


def _is_imaged(crowns: Crowns, spots: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return which spots are imaged, together with the ground within ``reach`` of them.

    A crown that the imagery's edge cuts near its middle may have been missed for that reason.
    """
    steps = (1, 0), (-1, 0), (0, 1), (0, -1)
    return np.all([inside(spots + reach * step, crowns.known_ground) for step in steps], axis=0)


def _is_hidden(crowns: Crowns, spots: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Return which trees lie on or beside ground that shows no detail in this flight."""
    is_hidden = np.zeros(len(spots), bool)
    patches = shapely.STRtree(shapely.get_parts(crowns.unseen))
    near = patches.query(shapely.points(spots), "dwithin", _FRINGE * radii)[0]
    is_hidden[near] = True
    if is_hidden.any():
        alert(
            log,
            "%s: %d trees lie where this flight shows no detail, as under a cloud. None of them "
            "is called felled or new.",
            *(crowns.trees.path, is_hidden.sum()),
        )
    return is_hidden


def _evidence(
    old: Crowns,
    new: Crowns,
    spots: tuple[np.ndarray, np.ndarray],
    radii: np.ndarray,
    standing: np.ndarray,
    model: PathLike | None,
) -> Evidence | None:
    model = new.model_folder(model) or old.model_folder(model)
    try:
        with closing_files(), one_blas_thread():
            flights = Flight(old, model), Flight(new, model)
            has_trees = flights[0].params or flights[1].params
            if not has_trees:
                return None
            return evidence_at(flights, spots, radii, standing)
    except TreecrownError as error:
        message = (
            "%s Without the imagery of both runs, no tree is called felled or new: those are "
            "unsure."
        )
        alert(log, message, error)
        return None


def _judged(evidence: Evidence, source: np.ndarray, status: np.ndarray) -> np.ndarray:
    """Return the status of the trees that only one run found.

    ``source`` is what each would be if it were absent from the other flight, and ``status`` what it
    is so far.
    """
    own, other = np.where(
        (source == FELLED)[:, None], evidence.signals, evidence.signals[:, ::-1]
    ).T
    change = evidence.change + _PICTURE_WEIGHT * evidence.unlikeness
    absent = (other < _ABSENT_SIGNAL) & (own > _REAL_SIGNAL) & (change > _CHANGED)
    present = (other > _PRESENT_SIGNAL) | ((own > _REAL_SIGNAL) & (change < _UNCHANGED))
    return np.select([absent, present], [source, STANDING], status)
