"""Joining what a run finds now to what stands in the layer. Nothing here reads or writes a file.

The crowns come a window at a time, so that they need not all be held at once.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import shapely

from treecrown.batch.register.edits import Standing
from treecrown.batch.register.marks import Discs, are_same_outline, disc_areas, marks_of
from treecrown.formats.register import Edits, Kept
from treecrown.ground import Ground
from treecrown.inventory.matching import Pairs, one_to_one

DROPPED = 0
"""In place of an id: the crown gives way to an edit."""
_SAME_TREE = 1 / 3  # the least IoU of two discs that are one tree
_COVERED = 0.5  # a crown gives way to edits that cover this share of it


class Conflict(NamedTuple):
    """A place where the imagery contradicts an edit. The user's version stays."""

    place: str
    text: str
    shape: shapely.Geometry


class Merge:
    def __init__(self, standing: Standing, ground: Ground) -> None:
        self.next_id = standing.next_id
        self._ground = ground
        self._closed = standing.closed
        self._standing = Discs(standing.marks, ground)
        self._is_taken = np.zeros(len(standing.marks), bool)
        self._struck = Discs(standing.edits.struck, ground)
        self._struck_seen = np.zeros(len(standing.edits.struck), bool)
        self._newly_struck: list[np.ndarray] = []
        self.fields = standing.edits.fields
        self.kept = dict(standing.edits.kept)
        self._drawn_ids = [number for number, tree in self.kept.items() if tree.is_drawn]
        self._drawn = shapely.STRtree([self.kept[number].shape for number in self._drawn_ids])
        self._drawn_seen = np.zeros(len(self._drawn_ids), bool)
        self.conflicts: list[Conflict] = []
        self.has_edits = bool(standing.edits) or standing.closed is not None

    def ids_for(self, marks: np.ndarray, outlines: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the id of each crown of one window, or ``DROPPED``."""
        ids = self._ids_of_standing(marks)
        is_new = ids == DROPPED
        if self.has_edits:
            shapes = outlines()
            is_new &= ~self._gives_way(marks, shapes, is_new)
            for number, shape in zip(ids.tolist(), shapes, strict=True):
                if number in self.kept:
                    self.kept[number] = self.kept[number]._replace(shape=shape)
        ids[is_new] = self.next_id + np.arange(is_new.sum())
        self.next_id += int(is_new.sum())
        return ids

    def _ids_of_standing(self, marks: np.ndarray) -> np.ndarray:
        pairs = self._standing.overlaps(marks)
        pairs = Pairs(pairs.crowns, pairs.labels, self._standing.ious(marks, pairs))
        pairs = one_to_one(
            pairs.take((pairs.quality >= _SAME_TREE) & ~self._is_taken[pairs.labels])
        )
        self._is_taken[pairs.labels] = True
        ids = np.full(len(marks), DROPPED, np.int64)
        ids[pairs.crowns] = self._standing.marks["id"][pairs.labels]
        return ids

    def _gives_way(self, marks: np.ndarray, shapes: np.ndarray, is_new: np.ndarray) -> np.ndarray:
        """Return which crowns stand where the user has drawn or deleted a tree."""
        crown, drawn = self._drawn.query(shapes, "intersects")
        theirs = self._drawn.geometries[drawn]
        shared = shapely.area(shapely.intersection(shapes[crown], theirs))
        is_redrawn = np.bincount(crown, shared, len(shapes)) >= _COVERED * shapely.area(shapes)
        is_redrawn[crown[shared >= _COVERED * shapely.area(theirs)]] = True
        smaller = np.minimum(shapely.area(shapes[crown]), shapely.area(theirs))
        self._drawn_seen[drawn[shared >= _COVERED * smaller]] = True

        pairs = self._struck.overlaps(marks)
        is_same_tree = self._struck.ious(marks, pairs) >= _SAME_TREE
        self._struck_seen[pairs.labels[is_same_tree]] = True
        covered = np.bincount(pairs.crowns, pairs.quality, len(marks))
        is_struck = covered >= _COVERED * disc_areas(marks)
        is_struck[pairs.crowns[is_same_tree]] = True

        # The very outline that was deleted is no news. Another one is of new imagery.
        is_other = np.ones(len(marks), bool)
        is_repeat = are_same_outline(marks[pairs.crowns], self._struck.marks[pairs.labels])
        is_other[pairs.crowns[is_repeat]] = False
        for n in np.flatnonzero(is_new & is_struck & is_other & ~is_redrawn):
            nearest = pairs.labels[pairs.crowns == n][0]
            text = "was deleted, but a crown is found there anew. It stays deleted."
            self._conflict(int(self._struck.marks["id"][nearest]), text, shapes[n])

        if self._closed is not None:
            is_closed = shapely.intersects_xy(self._closed, *marks["centre"].T)
            self._newly_struck.append(marks[is_new & is_closed & ~is_struck])
            is_struck |= is_closed
        return is_redrawn | is_struck

    def rest(self) -> dict[int, Kept]:
        """Return the user's trees that no crown stands for. Call it once, after the last window."""
        found = set(self._standing.marks["id"][self._is_taken].tolist())
        rest = {number: tree for number, tree in self.kept.items() if number not in found}
        for number, tree in rest.items():
            if not tree.is_drawn:
                text = "is no longer found. It stays, since it has values of yours."
                self._conflict(number, text, tree.shape)
        for n in self._drawn_over_vanished():
            text = "was drawn over a crown that is no longer found. It stays as drawn."
            self._conflict(self._drawn_ids[n], text, self._drawn.geometries[n])
        return rest

    def _drawn_over_vanished(self) -> list[int]:
        drawn = marks_of(self._drawn.geometries, self._ground)
        pairs = self._struck.overlaps(drawn)
        smaller = np.minimum(
            disc_areas(drawn[pairs.crowns]), disc_areas(self._struck.marks[pairs.labels])
        )
        pairs = pairs.take(pairs.quality >= _COVERED * smaller)
        is_seen = self._drawn_seen.copy()
        is_seen[pairs.crowns[self._struck_seen[pairs.labels]]] = True
        return np.unique(pairs.crowns[~is_seen[pairs.crowns]]).tolist()

    def _conflict(self, number: int, text: str, shape: shapely.Geometry) -> None:
        place = f"tree {number}"
        if number == DROPPED:
            place = "a deleted tree"
        self.conflicts.append(Conflict(place, text, shape))

    @property
    def edits(self) -> Edits:
        """All that the next run must know."""
        return Edits(
            self.fields, self.kept, np.concatenate([self._struck.marks, *self._newly_struck])
        )
