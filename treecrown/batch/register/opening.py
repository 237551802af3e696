"""Finding out from the disk what stands in a layer that a run is about to replace.

A new register is saved, with every edit in it, before the layer is touched. It takes the old one's
name only when the new layer is in place. So wherever a run is killed, one of the two fits the layer
that is there; and if no layer is there, the new one holds all that the user did.
"""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.batch.register.edits import (
    Standing,
    Theirs,
    as_edited,
    as_written,
    same_outlines,
)
from treecrown.batch.register.marks import marks_of
from treecrown.errors import TreecrownError
from treecrown.formats.record import Record
from treecrown.formats.register import (
    MARK,
    Edits,
    Heading,
    Register,
    coming_path,
    read_register,
    register_path,
)
from treecrown.ground import Ground, bounds_of, move_points, move_shapes, same_crs
from treecrown.inventory.crowns import is_misspelt
from treecrown.layers.geopackage import layer_name
from treecrown.layers.layer import numbers
from treecrown.layers.vectors import open_layer
from treecrown.measures.registry import MEASURES
from treecrown.util.system import move_file

log = logging.getLogger(__name__)
_OUR_FIELDS = ("score", "edge", "stand", *(own.name for kind in MEASURES for own in kind.fields))
_ROUNDING = 2e-3  # of a crown's radius: the fields x, y and area_m2 are at least this exact


def standing_in(layer: Path, record: Record | None, crs: str | None, is_touched: bool) -> Standing:
    """Return what stands in ``layer``, in ``crs``.

    ``is_touched`` is True if the layer may have been edited since it was written, and the edits are
    wanted.
    """
    registers = _registers(layer, record)
    if not layer.exists():
        if not coming_path(layer).exists():
            return Standing()
        return _in_crs(as_written(registers[0]), registers[0].heading.crs, crs)
    if not registers:
        if record is None:
            return Standing()
        return _in_crs(_from_own_fields(layer, record, is_touched), record.crs, crs)
    base = registers[0]
    if is_touched:
        base, standing = _edited(layer, registers)
    else:
        standing = as_written(base)
    if coming_path(layer).exists() and base is registers[0]:
        move_file(coming_path(layer), register_path(layer))
    return _in_crs(standing, base.heading.crs, crs)


def _registers(layer: Path, record: Record | None) -> list[Register]:
    """List the registers that may be the layer's own, the newer first."""
    paths = [path for path in (coming_path(layer), register_path(layer)) if path.exists()]
    registers = [read_register(path) for path in paths]
    if record and not coming_path(layer).exists():  # an earlier release may have run since
        return [own for own in registers if own.heading.run == record.content_digest]
    return registers


def _edited(layer: Path, registers: list[Register]) -> tuple[Register, Standing]:
    """Return the register that the layer differs least from, and what stands in the layer."""
    results = []
    for base in registers:
        theirs = _read(layer, base.heading.crs)
        ground = Ground(base.heading.crs, bounds_of(theirs.marks["centre"]))
        same = np.sum(same_outlines(base, theirs, ground) >= 0)
        differences = len(base.marks) + len(theirs.marks) - 2 * same
        results.append((differences, base, theirs, ground))
    _, base, theirs, ground = min(reversed(results), key=lambda result: result[0])
    standing = as_edited(base, theirs, ground)
    next_id = max(standing.next_id, *(own.heading.next_id for own in registers))
    return base, replace(standing, next_id=next_id)


def _read(layer: Path, crs: str | None) -> Theirs:
    with open_layer(layer, usual=layer_name(layer)) as source:
        if crs and source.crs and not is_misspelt(source.crs, crs):
            source.move_to(crs)
        parts = [np.empty(0, object)]
        columns: dict[str, list[Any]] = {name: [] for name in source.fields}
        for shapes, cells in source.batches(*source.fields):
            parts.append(shapes)
            for column, more in zip(columns.values(), cells, strict=True):
                column += more
        types = {name: source.types.get(name, "str") for name in source.fields}
    shapes = np.concatenate(parts)
    is_single = shapely.get_num_geometries(shapes) == 1
    shapes[is_single] = shapely.get_geometry(shapes[is_single], 0)
    ground = Ground(crs, bounds_of(shapely.bounds(shapes)))
    return Theirs(shapes, marks_of(shapes, ground), columns, types)


def _from_own_fields(layer: Path, record: Record, is_touched: bool) -> Standing:
    """Do without a register: each feature's own fields say where it was, and how large.

    They cannot say where a deleted tree stood, nor which of our values were changed.
    """
    try:
        theirs = _read(layer, record.crs)
    except TreecrownError:
        if record.has_edits:
            raise
        log.warning("%s: cannot be read, so its trees get new ids.", layer)
        return Standing(next_id=record.count + 1)
    ground = Ground(record.crs, record.footprint.bounds)
    blank = [None] * len(theirs.marks)
    ids, x, y, areas, scores = (
        numbers(theirs.columns.get(name, blank)) for name in ("id", "x", "y", "area_m2", "score")
    )
    said = np.zeros(len(ids), MARK)
    said["id"] = np.nan_to_num(ids)
    said["centre"] = np.column_stack([x, y])
    said["radius"] = np.sqrt(np.abs(areas) / np.pi)
    is_ours = np.isfinite(ids + x + y + areas + scores)
    next_id = int(max(record.count, said["id"].max(initial=0))) + 1
    if not theirs.marks["area"].any():  # they are points
        return Standing(said[is_ours], next_id=next_id)

    steps = ground.positions(np.nan_to_num(said["centre"])[is_ours])
    steps -= ground.positions(theirs.marks["centre"][is_ours])
    errors = np.abs(said["radius"] - theirs.marks["radius"])[is_ours] + np.abs(steps).max(axis=1)
    untouched = np.flatnonzero(is_ours)[errors <= _ROUNDING * (said["radius"][is_ours] + 1)]
    for name in ("centre", "area", "box"):
        said[name][untouched] = theirs.marks[name][untouched]
    rows = np.concatenate([untouched, np.flatnonzero(is_ours)])
    rows = rows[np.unique(said["id"][rows], return_index=True)[1]]
    columns = {
        name: _as_ours(name, cells)[rows]
        for name, cells in theirs.columns.items()
        if name in _OUR_FIELDS
    }
    base = Register(Heading("", record.crs, next_id), said[rows], columns, Edits())
    standing = as_edited(base, theirs, ground)
    if (is_touched and len(rows) < record.count) or record.has_edits:
        return replace(standing, closed=record.footprint)
    return standing


def _as_ours(name: str, cells: list[Any]) -> np.ndarray:
    if name == "stand":
        return np.array([cell or "" for cell in cells], object)
    return numbers(cells)


def _in_crs(standing: Standing, source: str | None, target: str | None) -> Standing:
    if same_crs(source, target):
        return standing
    if source is None or target is None:  # no place on a map is a place in a picture
        return Standing(next_id=standing.next_id)

    def moved(marks: np.ndarray) -> np.ndarray:
        marks = marks.copy()
        marks["centre"] = move_points(marks["centre"], source, target)
        return marks

    edits = standing.edits
    kept = {
        number: tree._replace(shape=move_shapes(tree.shape, source, target))
        for number, tree in edits.kept.items()
    }
    closed = standing.closed and move_shapes(standing.closed, source, target)
    edits = Edits(edits.fields, kept, moved(edits.struck))
    return Standing(moved(standing.marks), edits, standing.next_id, closed)
