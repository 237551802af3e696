"""An open vector layer, whatever its format, and the repair of what is in it."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, SupportsInt

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import is_geographic, lon_lat, move_shapes

log = logging.getLogger(__name__)
Raw = tuple[np.ndarray, list[Sequence[Any]]]
"""Geometries, and a column for each field that was asked for."""


@dataclass
class Layer:
    path: str
    crs: str | None
    fields: list[str]
    bounds: tuple[float, ...]
    read: Callable[[Sequence[str]], Iterator[Raw]]
    notes: Counter[str] = field(default_factory=Counter)
    sound: bool = False
    """True where its geometries are known to be valid polygons."""
    has_lines: bool = False
    """True for a CSV file, whose column ``table.LINE`` gives each feature's line."""
    unplaced: Sequence[dict[str, Any]] = ()
    """The rows of a CSV file that have no coordinates."""
    types: dict[str, str] = field(default_factory=dict)
    """Each field's type as fiona spells it, where the format declares one."""

    def batches(self, *names: str) -> Iterator[tuple[np.ndarray, list[Sequence[Any]]]]:
        """Yield valid 2D geometries, thousands at a time, with a column for each of ``names``."""
        for shapes, columns in self.read(names):
            if not self.sound and not (usable := ~shapely.is_missing(self._repair(shapes))).all():
                shapes = shapes[usable]
                columns = [list(compress(column, usable)) for column in columns]
            yield shapes, columns

    def move_to(self, crs: str) -> None:
        """Make the layer give its geometries in ``crs`` from now on."""
        source = self.crs
        read = self.read
        if np.isfinite(self.bounds).all():
            self.bounds = shapely.bounds(
                move_shapes(shapely.box(*self.bounds), source, crs)
            ).tolist()
        self.crs = crs
        self.read = lambda names: (
            (move_shapes(shapes, source, crs), rest) for shapes, rest in read(names)
        )

    def spell_as(self, usual: Sequence[str]) -> None:
        """Give the ``usual`` names to the fields that differ from them only in case."""
        own = {name.lower(): name for name in self.fields if name.lower() not in self.fields}
        renamed = {name: own[name] for name in usual if name in own}
        read = self.read
        self.fields = [name.lower() if name in renamed.values() else name for name in self.fields]
        self.read = lambda names: read([renamed.get(name, name) for name in names])

    def note(self, what: str, count: SupportsInt) -> None:
        """Count something that was repaired or skipped; one warning lists it all."""
        self.notes[what] += int(count)

    def tell_notes(self) -> None:
        if notes := [f"{count} {what}" for what, count in self.notes.items() if count]:
            log.warning("%s: features: %s.", self.path, "; ".join(notes))

    def _repair(self, shapes: np.ndarray) -> np.ndarray:
        shapes[~np.isfinite(shapely.length(shapes))] = None
        broken = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
        shapes[broken] = shapely.make_valid(
            shapes[broken], method="structure", keep_collapsed=False
        )
        for n in np.flatnonzero(
            shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
        ):
            shapes[n] = shapely.union_all([p for p in shapely.get_parts(shapes[n]) if p.area > 0])
        is_line = shapely.get_dimensions(shapes) == 1
        useless = shapely.is_missing(shapes) | shapely.is_empty(shapes) | is_line
        shapes[useless] = None
        self.note("invalid, repaired", (broken & ~useless).sum())
        self.note("null, empty or a line, skipped", useless.sum())
        return shapes

    def crs_beside(self, crs: str | None) -> str | None:
        """Return the layer's own CRS.

        A layer without one is taken to be in ``crs``, unless it is plainly in degrees.
        """
        left, bottom, right, top = self.bounds
        on_globe = max(abs(left), abs(right)) <= 180 and max(abs(bottom), abs(top)) <= 90
        small = on_globe and right - left + top - bottom < 2
        return self.crs or (lon_lat() if crs and small and not is_geographic(crs) else crs)

    def placed(self, shapes: np.ndarray, crs: str | None) -> np.ndarray:
        """Return ``shapes`` of this layer, in ``crs``."""
        try:
            moved = move_shapes(shapes, self.crs_beside(crs), crs)
        except TreecrownError as error:
            raise TreecrownError(f"{self.path}: {error}") from error
        if moved is shapes:
            return moved
        return shapely.make_valid(moved, method="structure")


def numbers(column: Sequence[Any]) -> np.ndarray:
    """Parse a field's values, which may be text with a decimal comma.

    What is no number becomes NaN.
    """
    with suppress(ValueError, TypeError):
        return np.array(column, float)
    values = np.full(len(column), np.nan)
    for n, value in enumerate(column):
        with suppress(ValueError):
            values[n] = float(str(value).replace(",", "."))
    return values


def is_repeat(shapes: np.ndarray) -> np.ndarray:
    """Return which geometries equal an earlier one, wherever their rings start and however they
    turn.
    """
    repeat = np.ones(len(shapes), bool)
    repeat[np.unique(shapely.to_wkb(shapely.normalize(shapes)), return_index=True)[1]] = False
    return repeat
