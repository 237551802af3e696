"""Reading a sheet of measured trees as crews write it. Whatever is assumed or left out is said."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from treecrown.errors import TreecrownError
from treecrown.ground import centres, lon_lat, move_points
from treecrown.inventory.crowns import Crowns, images_of
from treecrown.inventory.stats.sheet_columns import (
    METRES,
    column_named,
    split_unit,
    stem_column,
    unit_spelt,
    words_of,
)
from treecrown.layers.labelled.table import LINE
from treecrown.layers.labels import tell_assumed_crs
from treecrown.layers.layer import numbers
from treecrown.layers.vectors import open_layer
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)
_USUAL_MEDIAN = (2.0, 150.0)  # centimetres; a sheet whose middle stem lies beyond these is in another unit
_TOO_THICK = 3.5  # times the upper decile of the diameters: a slip of the pen, not a tree
_NOT_MEASURED = re.compile(r"|n/?a|#n/a|nan|null|none|[-?.]+|9{3,}([.,][09]+)?")
_SAME_PLACE = 0.02  # metres within which two rows are stems of one tree
_MOST_NAMED = 5  # rows, in one message
_STATUS = (
    r"(tree )?(status( ?cd| code)?|state|condition|vitality|health|zustand|etat|estado|live dead|mortality)"
)
_DEAD = re.compile(
    r"\b(dead|snags?|stumps?|fallen|felled|cut|tot|mort[eo]?|muerto|abgestorben)\b|^(d|ds|sd)$"
)
_ALIVE = re.compile(r"\b(a?live|living|healthy|good|fair|poor|ok|lebend|vivant|vivo)\b|^[la]?$")
_YES = ("1", "1 0", "y", "yes", "true", "x")
_NO = ("0", "0 0", "n", "no", "false")


@dataclass(frozen=True)
class Sheet:
    """The living stems of a field sheet."""

    path: str
    places: np.ndarray
    """Rows of (x, y) in the crowns' CRS."""
    diameters: np.ndarray
    """In centimetres; NaN for a stem that has no credible one."""
    trees: np.ndarray
    """A number for each stem's tree."""
    rows: np.ndarray
    """What each stem is called in a message, such as "line 7"."""
    unit_note: str
    """A sentence on the unit that was taken."""


@dataclass(frozen=True)
class _Table:
    path: str
    columns: dict[str, list[Any]]
    rows: np.ndarray

    def named(self, pattern: str) -> str | None:
        return column_named(list(self.columns), pattern)

    def words(self, name: str) -> np.ndarray:
        texts = ("" if value is None else str(value) for value in self.columns[name])
        return np.array([words_of(text) for text in texts], object)


def listed(rows: Sequence[str] | np.ndarray) -> str:
    """Name the first few rows."""
    more = f" and {len(rows) - _MOST_NAMED} more" if len(rows) > _MOST_NAMED else ""
    return ", ".join(rows[:_MOST_NAMED]) + more


def with_diameters(rows: np.ndarray, diameters: np.ndarray) -> str:
    """Name the first few rows, each with its diameter in centimetres."""
    return listed([f"{row} ({value:.4g} cm)" for row, value in zip(rows, diameters, strict=True)])


def read_sheet(path: PathLike, crowns: Crowns, unit: str | None) -> Sheet:
    """Read the measured trees. ``unit`` is the value of --dbh-unit."""
    crs = crowns.trees.crs
    with open_layer(
        path, option="a file of its own", images=images_of(crowns.record), label_class="all"
    ) as source:
        tell_assumed_crs(source, crs)
        names = [*source.fields, *[LINE] * source.has_lines]
        batches = [(centres(source.placed(shapes, crs)), values) for shapes, values in source.batches(*names)]
    if lines := [f"line {n}" for n in source.skipped_lines]:
        alert(log, "%s: no coordinates in %s. Those stems are left out.", path, listed(lines))
    places = np.concatenate([np.empty((0, 2)), *(some for some, _ in batches)])
    columns = {name: [v for _, values in batches for v in values[n]] for n, name in enumerate(names)}
    rows = [f"line {n}" for n in columns.pop(LINE, ())] or [f"feature {n + 1}" for n in range(len(places))]
    table = _Table(str(path), columns, np.array(rows, object))
    diameters, note = _diameters(table, unit)
    places = _at_the_trees(table, places, crowns)
    trees = _tree_numbers(places, crowns)
    kept = _is_latest(table, trees) & ~_is_dead(table)
    tally = table.named(r"(n|no|num|number)( of)? ?stems|stem count|stems")
    if tally and len(set(trees)) == len(trees) and len(several := table.rows[numbers(columns[tally]) > 1]):
        message = "%s: '%s' is over 1 in %s, but a row is read as one stem. Give each stem a row."
        alert(log, message, path, tally, listed(several))
    diameters = _credible(table, np.where(kept, diameters, np.nan), kept)
    return Sheet(str(path), places[kept], diameters[kept], trees[kept], table.rows[kept], note)


def _diameters(table: _Table, given: str | None) -> tuple[np.ndarray, str]:
    """Return each row's diameter in centimetres, and a sentence on the unit."""
    path, column = table.path, stem_column(table.path, list(table.columns))
    unit, values, unstated = given or column.unit, np.full(len(table.rows), np.nan), False
    for n, cell in enumerate(table.columns[column.name]):
        text = "" if cell is None else str(cell).strip().lower().replace("−", "-")
        found = re.fullmatch(r"([-+]?\d*[.,]?\d+(?:e[-+]?\d+)?)[.,]?\s*([a-z]*)", text.replace('"', "in"))
        if _NOT_MEASURED.fullmatch(text):
            continue
        if not found or (found[2] and not unit_spelt(found[2])):
            raise TreecrownError(
                f"{path}: {table.rows[n]} has '{text[:30]}' in the column '{column.name}', which is not one "
                "number. Give each stem a row and a number, or leave the cell blank."
            )
        own, unstated = unit_spelt(found[2]) or unit, unstated or not (found[2] or unit)
        values[n] = float(found[1].replace(",", ".")) * 100 * METRES[own or "cm"]
    values = np.where(values > 0, values, np.nan) / (np.pi if column.is_girth else 1)
    imperial = next((name for name in table.columns if split_unit(name)[1] in ("ft", "in")), None)
    if unstated and imperial:
        raise TreecrownError(
            f"{path}: the column '{column.name}' has no unit, and '{imperial}' suggests inches, not "
            "centimetres. Say which with --dbh-unit in or --dbh-unit cm."
        )
    middle = np.nanmedian(values) if np.isfinite(values).any() else None
    if middle is not None and not _USUAL_MEDIAN[0] <= middle <= _USUAL_MEDIAN[1]:
        raise TreecrownError(
            f"{path}: its stems are about {middle:g} cm thick, going by '{column.name}'. "
            "If that is in another unit, give --dbh-unit, or say so in the column's name, such as dbh_m."
        )
    source = "assumed; --dbh-unit sets another unit" if unstated else "as the sheet says"
    source = "by --dbh-unit" if given else source
    words = {"cm": "centimetres", "mm": "millimetres", "in": "inches", "m": "metres"}.get(unit or "cm", unit)
    note = f"'{column.name}' is read as {'girths' if column.is_girth else 'diameters'} in {words} ({source})."
    if unstated:
        alert(log, "%s: %s", path, note)
    return values, note


def _credible(table: _Table, diameters: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Blank the diameters that are far too thick, and name every kept row that has none."""
    if (missing := kept & np.isnan(diameters)).any():
        message = "%s: no diameter, or a code such as 999, in %s. They count as not measured."
        alert(log, message, table.path, listed(table.rows[missing]))
    if np.isnan(diameters).all():
        return diameters
    slips = diameters > _TOO_THICK * np.nanquantile(diameters, 0.9, method="lower")
    if slips.any():
        message = "%s: implausibly thick beside the others: %s. They count as not measured."
        alert(log, message, table.path, with_diameters(table.rows[slips], diameters[slips]))
    return np.where(slips, np.nan, diameters)


def _tree_numbers(places: np.ndarray, crowns: Crowns) -> np.ndarray:
    """Number the rows by their places."""
    cells = np.rint(crowns.ground.positions(places) / _SAME_PLACE)
    return np.unique(cells, axis=0, return_inverse=True)[1].ravel()


def _at_the_trees(table: _Table, places: np.ndarray, crowns: Crowns) -> np.ndarray:
    """Where rows give a plot's centre with an azimuth and a distance, move each to its tree."""
    azimuth = table.named(r"(azimuth?|azi?m?|bearing|direction|winkel)( \w+)?")
    distance = table.named(r"(horiz\w* |h ?)?(dist|distance|distanz|distancia|entfernung)|hd")
    if not (azimuth and distance) or len(set(_tree_numbers(places, crowns))) > len(places) / 2:
        return places
    angles, lengths = numbers(table.columns[azimuth]), numbers(table.columns[distance])
    circle = 400 if re.search(r"\b(gon|grads?)\b", words_of(azimuth)) else 360
    if (wrong := ~((angles >= 0) & (angles <= circle) & (lengths >= 0))).any():
        raise TreecrownError(
            f"{table.path}: {table.rows[wrong][0]} needs an azimuth of 0 to {circle} in '{azimuth}', and a "
            f"distance in '{distance}'. Correct it; if the angles are in gon, call the column azimuth_gon."
        )
    unit = split_unit(distance)[1]
    how = f"by '{azimuth}' (of {circle}, from true north) and '{distance}' (in {unit or 'm, assumed'})"
    say = log.info if unit else partial(alert, log)
    say("%s: trees are placed from their plot's centre %s.", table.path, how)
    if (crs := crowns.trees.crs) is None:
        raise TreecrownError(f"{table.path}: an azimuth needs crowns on a map. Georeference the imagery.")
    import pyproj

    lon, lat = move_points(places, crs, lon_lat()).T
    ends = pyproj.Geod(ellps="WGS84").fwd(lon, lat, angles * 360 / circle, lengths * METRES[unit or "m"])
    return move_points(np.column_stack(ends[:2]), lon_lat(), crs)


def _is_latest(table: _Table, trees: np.ndarray) -> np.ndarray:
    """Return which rows are of their tree's last year of measurement."""
    name = table.named(r"(meas\w* |inv\w* |survey )?(year|yr|date|jahr|datum|annee)")
    if name is None or not len(trees):
        return np.ones(len(trees), bool)
    found = (re.search(r"(19|20)\d\d", str(value)) for value in table.columns[name])
    years, latest = np.array([int(year[0]) if year else 0 for year in found]), np.zeros(trees.max() + 1, int)
    np.maximum.at(latest, trees, years)
    if (older := (years > 0) & (years < latest[trees])).any():
        message = "%s: %d rows are of an earlier '%s' of the same tree, and are left out."
        alert(log, message, table.path, older.sum(), name)
    return ~older


def _is_dead(table: _Table) -> np.ndarray:
    dead = np.zeros(len(table.rows), bool)
    for pattern, answers in ((r"(is )?(dead|snag)", _YES), (r"(is )?(a?live|living)", _NO), (_STATUS, ())):
        if (name := table.named(pattern)) is None:
            continue
        words = table.words(name)
        dead |= [word in answers or bool(_DEAD.search(word)) for word in words]
        unknown = sorted({word for word in words if not (_DEAD.search(word) or _ALIVE.search(word))})
        if unknown and not answers and len(set(words)) > 1:
            message = "%s: the status %s in '%s' is not known, and is taken as alive. If not, write dead."
            alert(log, message, table.path, listed(unknown), name)
    if dead.any():
        alert(log, "%s: %d dead stems are left out: %s.", table.path, dead.sum(), listed(table.rows[dead]))
    return dead
