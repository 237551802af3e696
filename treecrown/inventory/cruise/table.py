"""The rows of a field sheet, with their places where they have any."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import centres, lon_lat, move_points
from treecrown.inventory.crowns import Crowns, images_of
from treecrown.inventory.cruise.columns import METRES, PLOT, column_named, split_unit, words_of
from treecrown.layers.labelled.spreadsheet import NoCoordinatesError, read_plain_csv
from treecrown.layers.labelled.table import LINE
from treecrown.layers.labels import tell_assumed_crs
from treecrown.layers.layer import numbers
from treecrown.layers.vectors import open_layer
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)
_SAME_PLACE = 0.02  # metres within which two rows are stems of one tree
_MOST_NAMED = 5  # rows, in one message
BLANK = re.compile(r"|n/?a|#n/a|nan|null|none|[-?.]+", re.I)


@dataclass(frozen=True)
class Table:
    path: str
    columns: dict[str, np.ndarray]
    """Each column's cells, as they were read."""
    rows: np.ndarray
    """What each row is called in a message, such as "line 7"."""
    shapes: np.ndarray
    """In the crowns' CRS; None for a row without coordinates."""

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def places(self) -> np.ndarray:
        """Rows of (x, y), which are NaN where there are no coordinates."""
        places = np.full((len(self), 2), np.nan)
        known = np.array([shape is not None for shape in self.shapes], bool)
        places[known] = centres(self.shapes[known])
        return places

    def take(self, which: np.ndarray) -> "Table":
        columns = {name: cells[which] for name, cells in self.columns.items()}
        return Table(self.path, columns, self.rows[which], self.shapes[which])

    def named(self, pattern: str) -> str | None:
        return column_named(list(self.columns), pattern)

    def texts(self, name: str) -> np.ndarray:
        """Return a column's cells as text, with "" for a blank."""
        return np.array([text_of(cell) for cell in self.columns[name]], object)

    def words(self, name: str) -> np.ndarray:
        return np.array([words_of(text) for text in self.texts(name)], object)

    def numbers(self, name: str) -> np.ndarray:
        """Return a column's numbers, with NaN for a blank. Anything else is refused."""
        texts = self.texts(name)
        values = numbers([text or "nan" for text in texts])
        wrong = (texts != "") & ~np.isfinite(values)
        if wrong.any():
            raise TreecrownError(
                f"{self.path}: {self.rows[wrong][0]} has '{texts[wrong][0][:30]}' in the column "
                f"'{name}', which is not one number. Correct it, or leave the cell blank."
            )
        return values


def text_of(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    if cell is None:
        text = ""
    else:
        text = str(cell).strip()
    if BLANK.fullmatch(text):
        return ""
    return text


def listed(rows: Sequence[str] | np.ndarray) -> str:
    """Name the first few rows."""
    first = ", ".join(rows[:_MOST_NAMED])
    if len(rows) > _MOST_NAMED:
        return f"{first} and {len(rows) - _MOST_NAMED} more"
    return first


def read_table(path: PathLike, crowns: Crowns) -> Table:
    """Read any layer or CSV file. A CSV file that names each row's plot needs no coordinates."""
    crs = crowns.trees.crs
    images = images_of(crowns.record)
    shapes: list[Any] = []
    rows: list[dict[str, Any]] = []
    try:
        with open_layer(
            path, option="a file of its own", images=images, label_class="all"
        ) as source:
            tell_assumed_crs(source, crs)
            fields = list(source.fields)
            if source.has_lines:
                names = [*fields, LINE]
            else:
                names = fields
            for batch, values in source.batches(*names):
                shapes += list(source.placed(batch, crs))
                rows += [
                    {name: values[k][n] for k, name in enumerate(names)} for n in range(len(batch))
                ]
        unplaced = list(source.unplaced)
    except NoCoordinatesError:
        unplaced = read_plain_csv(Path(path), lambda header: bool(column_named(header, PLOT)))
        if not unplaced:
            raise
        fields = []
    fields = fields or [name for row in unplaced[:1] for name in row if name and name != LINE]
    rows += unplaced
    shapes += [None] * len(unplaced)
    called = [
        f"line {row[LINE]}" if LINE in row else f"feature {n}" for n, row in enumerate(rows, 1)
    ]
    columns = {name: _objects([row.get(name) for row in rows]) for name in fields}
    table = Table(str(path), columns, _objects(called), _objects(shapes))
    return table.take(np.argsort([row.get(LINE, 0) for row in rows], kind="stable"))


def _objects(items: Sequence[Any]) -> np.ndarray:
    return np.fromiter(items, object, len(items))


def tree_numbers(places: np.ndarray, crowns: Crowns) -> np.ndarray:
    """Number the rows by their places. Those without one all get −1."""
    placed = np.isfinite(places[:, 0])
    cells = np.rint(crowns.ground.positions(places[placed]) / _SAME_PLACE)
    numbered = np.full(len(places), -1)
    numbered[placed] = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    return numbered


def at_the_trees(table: Table, crowns: Crowns) -> Table:
    """Where rows give a plot's centre with an azimuth and a distance, move each to its tree."""
    azimuth = table.named(r"(azimuth?|azi?m?|bearing|direction|winkel)( \w+)?")
    distance = table.named(r"(horiz\w* |h ?)?(dist|distance|distanz|distancia|entfernung)|hd")
    places = table.places
    placed = np.isfinite(places[:, 0])
    if (
        not (azimuth and distance and placed.any())
        or len(set(tree_numbers(places, crowns))) > len(table) / 2
    ):
        return table
    angles = numbers(table.columns[azimuth].tolist())[placed]
    lengths = numbers(table.columns[distance].tolist())[placed]
    if re.search(r"\b(gon|grads?)\b", words_of(azimuth)):
        circle = 400
    else:
        circle = 360
    wrong = ~((angles >= 0) & (angles <= circle) & (lengths >= 0))
    if wrong.any():
        raise TreecrownError(
            f"{table.path}: {table.rows[placed][wrong][0]} needs an azimuth of 0 to {circle} in "
            f"'{azimuth}', and a distance in '{distance}'. Correct it; if the angles are in gon, "
            "call the column azimuth_gon."
        )
    unit = split_unit(distance)[1]
    how = (
        f"by '{azimuth}' (of {circle}, from true north) and '{distance}' (in "
        f"{unit or 'm, assumed'})"
    )
    if unit:
        say = log.info
    else:
        say = partial(alert, log)
    say("%s: trees are placed from their plot's centre %s.", table.path, how)
    crs = crowns.trees.crs
    if crs is None:
        raise TreecrownError(
            f"{table.path}: an azimuth needs crowns on a map. Georeference the imagery."
        )
    import pyproj

    lon, lat = move_points(places[placed], crs, lon_lat()).T
    ends = pyproj.Geod(ellps="WGS84").fwd(
        lon, lat, angles * 360 / circle, lengths * METRES[unit or "m"]
    )
    shapes = table.shapes.copy()
    shapes[placed] = shapely.points(move_points(np.column_stack(ends[:2]), lon_lat(), crs))
    return replace(table, shapes=shapes)
