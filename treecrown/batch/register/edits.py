"""What the user has done: the difference between what we last wrote and the layer as it is now.

Nothing here reads or writes a file.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import shapely

from treecrown.batch.register.marks import Discs, are_same_outline
from treecrown.formats.register import MARK, Edits, Kept, Register
from treecrown.ground import Ground
from treecrown.layers.layer import numbers

FROM_OUTLINE = ("id", "area_m2", "diam_m", "x", "y", "circ")
"""These fields are always ours."""
_HIGHEST_ID = 10**9 - 1  # that the field of a shapefile holds


@dataclass(frozen=True)
class Theirs:
    """The layer as it is on the disk."""

    shapes: np.ndarray
    marks: np.ndarray
    """Without ids."""
    columns: dict[str, list[Any]]
    types: dict[str, str]
    """Of its fields, as GDAL spells them."""


@dataclass(frozen=True)
class Standing:
    """All that a run takes over from the last one and from the user."""

    marks: np.ndarray = field(default_factory=lambda: np.empty(0, MARK))
    """The crowns that we found, and whose outlines the user has left alone."""
    edits: Edits = field(default_factory=Edits)
    next_id: int = 1
    closed: shapely.Geometry | None = None
    """Ground on which trees were deleted at unknown places. No tree is added there."""


def as_written(register: Register) -> Standing:
    """Return what stands in a layer that nobody has touched since it was written."""
    drawn = [number for number, tree in register.edits.kept.items() if tree.is_drawn]
    found = register.marks[~np.isin(register.marks["id"], drawn)]
    return Standing(found, register.edits, register.heading.next_id)


def same_outlines(base: Register, theirs: Theirs, ground: Ground) -> np.ndarray:
    """Return for each of their features the row of ``base`` that has its outline, or −1.

    Outlines link the two, and not ids: a GIS copies an id to both halves of a split.
    """
    pairs = Discs(base.marks, ground).overlaps(theirs.marks)
    pairs = pairs.take(are_same_outline(theirs.marks[pairs.crowns], base.marks[pairs.labels]))
    pairs = pairs.take(np.unique(pairs.labels, return_index=True)[1])
    rows = np.full(len(theirs.marks), -1)
    rows[pairs.crowns] = pairs.labels
    return rows


def as_edited(base: Register, theirs: Theirs, ground: Ground) -> Standing:
    """Return what stands in their layer, with the edits of earlier nights and the new ones."""
    rows = same_outlines(base, theirs, ground)
    ids, sources = _identities(base, theirs, rows)
    earlier = base.edits.kept
    was_drawn = [number for number, tree in earlier.items() if tree.is_drawn]
    is_drawn = rows < 0
    is_drawn[~is_drawn] = np.isin(base.marks["id"][rows[~is_drawn]], was_drawn)
    values = _their_values(base, theirs, sources)
    kept = {}
    for n in sorted({*np.flatnonzero(is_drawn).tolist(), *values}):
        kept[int(ids[n])] = Kept(theirs.shapes[n], bool(is_drawn[n]), values.get(n, {}))

    filled = {name for own in values.values() for name in own}
    ours = {*FROM_OUTLINE, *base.columns} - filled
    fields = {name: kind for name, kind in theirs.types.items() if name not in ours}
    gone = np.delete(base.marks, rows[rows >= 0])
    struck = np.concatenate([base.edits.struck, gone[~np.isin(gone["id"], was_drawn)]])
    marks = theirs.marks.copy()
    marks["id"] = ids
    next_id = max(base.heading.next_id, int(ids.max(initial=0)) + 1)
    return Standing(marks[~is_drawn], Edits(fields, kept, struck), next_id)


def _identities(base: Register, theirs: Theirs, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each feature's id, and the row of ``base`` that it stems from, or −1.

    Where several have one id, the untouched outline keeps it, or else the largest.
    """
    given = numbers(theirs.columns.get("id", [None] * len(rows)))
    is_id = (given >= 1) & (given <= _HIGHEST_ID) & (given == np.floor(given))
    ids = np.where(is_id, given, 0).astype(np.int64)
    restored = ~is_id & (rows >= 0)
    ids[restored] = base.marks["id"][rows[restored]]
    row_of = {number: row for row, number in enumerate(base.marks["id"].tolist())}
    by_id = np.array([row_of.get(number, -1) for number in ids.tolist()], int)
    sources = np.where(rows >= 0, rows, by_id)

    by_claim = np.lexsort((-theirs.marks["area"], (rows < 0) | (rows != by_id)))
    keeps = np.zeros(len(ids), bool)
    keeps[by_claim[np.unique(ids[by_claim], return_index=True)[1]]] = True
    lacking = ~keeps | (ids == 0)
    first_free = max(base.heading.next_id, int(ids.max(initial=0)) + 1)
    ids[lacking] = first_free + np.arange(lacking.sum())
    return ids, sources


def _their_values(base: Register, theirs: Theirs, sources: np.ndarray) -> dict[int, dict[str, Any]]:
    """Return the values that the user has set, for each feature that has any."""
    source_ids = np.append(base.marks["id"], 0)[sources].tolist()
    earlier = [base.edits.kept.get(number) for number in source_ids]
    values: dict[int, dict[str, Any]] = {}
    for name, cells in theirs.columns.items():
        if name in FROM_OUTLINE:
            continue
        differs = _differs(cells, base.columns.get(name), sources)
        if name in base.columns and name in base.edits.fields:
            differs |= np.array([bool(tree and name in tree.values) for tree in earlier], bool)
        for n in np.flatnonzero(differs).tolist():
            values.setdefault(n, {})[name] = cells[n]
    return values


def _differs(cells: list[Any], written: np.ndarray | None, sources: np.ndarray) -> np.ndarray:
    """Return which cells do not hold what we wrote. Where we wrote nothing, that is a blank."""
    if written is None:
        return np.array([cell not in (None, "") for cell in cells], bool)
    if written.dtype == object:
        texts = np.array([cell or "" for cell in cells], object)
        return np.asarray(texts != np.append(written, "")[sources], bool)
    ours = np.append(written, np.nan)[sources]
    return ~np.isclose(numbers(cells), ours, rtol=1e-5, atol=1e-6, equal_nan=True)
