"""Reading a sheet of measured trees as crews write it. Whatever is assumed or left out is said."""

import logging
import re
from dataclasses import dataclass, replace

import numpy as np

from treecrown.errors import TreecrownError
from treecrown.inventory.crowns import Crowns
from treecrown.inventory.cruise.columns import (
    HEIGHT,
    METRES,
    PLOT,
    SPECIES,
    split_unit,
    stem_column,
    unit_spelt,
)
from treecrown.inventory.cruise.table import Table, at_the_trees, listed, read_table, tree_numbers
from treecrown.layers.layer import numbers
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)
_USUAL_MEDIAN = (2.0, 150.0)
"""Centimetres; a sheet whose middle stem lies beyond these is in another unit."""
_TOO_THICK = 3.5  # times the upper decile of the diameters: perhaps a slip of the pen
_STANDARDS = 4  # but so many stems of about that size are an upper storey
_THICKEST_STANDARD = 200.0  # centimetres
_USUAL_HEIGHTS = (1.5, 90.0)  # metres, for the middle stem
_COUNT = (
    r"(n|no|nr|num|number|count)( of)? ?(stems?|trees?)|(stem |tree )?(count|tally|freq\w*)"
    r"|stems|trees"
    r"|anzahl|stammzahl|nombre|quantity|qty"
)
_NOT_MEASURED = re.compile(r"|n/?a|#n/a|nan|null|none|[-?.]+|9{3,}([.,][09]+)?")
_STATUS = (
    r"(tree )?"
    r"(status( ?cd| code)?|state|condition|vitality|health|zustand|etat|estado|live dead|mortality)"
)
_DEAD = re.compile(
    r"\b(dead|snags?|stumps?|fallen|felled|cut|harvested|removed|thinned|tot|mort[eo]?|muerto|abgestorben)\b|^(d|ds|sd)$"
)
_ALIVE = re.compile(r"\b(a?live|living|healthy|good|fair|poor|ok|lebend|vivant|vivo)\b|^[la]?$")
_YES = ("1", "1 0", "y", "yes", "true", "x")
_NO = ("0", "0 0", "n", "no", "false")


@dataclass(frozen=True)
class Sheet:
    """The rows of a field sheet."""

    table: Table
    places: np.ndarray
    """Rows of (x, y) in the crowns' CRS; NaN without coordinates."""
    diameters: np.ndarray
    """In centimetres; NaN for a row that has none."""
    counts: np.ndarray
    """How many stems each row is: 1, unless it is a tally."""
    trees: np.ndarray
    """A number for each row's place."""
    unit_note: str
    """A sentence on the unit that was taken."""

    @property
    def path(self) -> str:
        return self.table.path

    @property
    def rows(self) -> np.ndarray:
        return self.table.rows

    @property
    def is_imperial(self) -> bool:
        return "inches" in self.unit_note

    def take(self, which: np.ndarray) -> "Sheet":
        return replace(
            self,
            table=self.table.take(which),
            places=self.places[which],
            diameters=self.diameters[which],
            counts=self.counts[which],
            trees=self.trees[which],
        )

    def alive(self) -> np.ndarray:
        """Return which rows are of living stems, and name the others."""
        return ~_is_dead(self.table)

    def with_credible_diameters(self) -> "Sheet":
        """Blank the diameters that are far too thick, and name every row that has none."""
        diameters = self.diameters
        if (missing := np.isnan(diameters)).any():
            message = "%s: no diameter, or a code such as 999, in %s. They count as not measured."
            alert(log, message, self.path, listed(self.rows[missing]))
        if missing.all():
            return self
        slips = diameters > _TOO_THICK * np.nanquantile(diameters, 0.9, method="lower")
        thick = diameters[slips]
        kin = (np.abs(np.log(thick[:, None] / thick)) < np.log(2)) @ self.counts[slips]
        slips[slips] = (kin < _STANDARDS) | (thick > _THICKEST_STANDARD)
        if slips.any():
            message = "%s: implausibly thick beside the others: %s. They count as not measured."
            alert(log, message, self.path, with_diameters(self.rows[slips], diameters[slips]))
        return replace(self, diameters=np.where(slips, np.nan, diameters))

    def with_all_diameters(self) -> "Sheet":
        """Give each stem that was not measured the median diameter, since it is still there."""
        measured = np.isfinite(self.diameters)
        if not measured.any():
            return self.take(measured)
        return replace(
            self, diameters=np.where(measured, self.diameters, np.median(self.diameters[measured]))
        )

    def species(self) -> np.ndarray:
        """Return each row's species, or "unknown". Spellings that differ only by case are one."""
        name = self.table.named(SPECIES)
        if name is None:
            return np.full(len(self.table), "unknown", object)
        spelling = {"": "unknown"}
        return np.array(
            [spelling.setdefault(text.casefold(), text) for text in self.table.texts(name)], object
        )

    def heights(self) -> np.ndarray:
        """Return each row's height in metres; NaN where it was not measured."""
        name = self.table.named(HEIGHT)
        if name is None:
            return np.full(len(self.table), np.nan)
        unit = split_unit(name)[1] or ("ft" if self.is_imperial else "m")
        texts = self.table.texts(name)
        heights = (
            numbers([re.sub(r"\s*(m|ft)$", "", text) or "nan" for text in texts]) * METRES[unit]
        )
        is_blank = np.array([bool(_NOT_MEASURED.fullmatch(text)) for text in texts], bool)
        if (unread := np.isnan(heights) & ~is_blank).any():
            message = "%s: '%s' is no number in %s. Those heights count as not measured."
            alert(log, message, self.path, name, listed(self.rows[unread]))
        heights[is_blank | ~(heights > 1.3)] = np.nan
        if (
            np.isfinite(heights).any()
            and not _USUAL_HEIGHTS[0] <= np.nanmedian(heights) <= _USUAL_HEIGHTS[1]
        ):
            raise TreecrownError(
                f"{self.path}: its trees are about {np.nanmedian(heights):g} m tall, going by "
                f"'{name}'. If that is in another unit, say so in the column's name, such as "
                "height_dm or height_ft."
            )
        return heights


def basal_areas(diameters: np.ndarray) -> np.ndarray:
    """Return the cross-sections in m² of stems whose diameters are in centimetres."""
    return np.pi / 4e4 * diameters**2


def with_diameters(rows: np.ndarray, diameters: np.ndarray) -> str:
    """Name the first few rows, each with its diameter in centimetres."""
    return listed([f"{row} ({value:.4g} cm)" for row, value in zip(rows, diameters, strict=True)])


def read_sheet(path: PathLike, crowns: Crowns, unit: str | None) -> Sheet:
    """Read the measured trees. ``unit`` is the value of --dbh-unit."""
    table = read_table(path, crowns)
    diameters, note = _diameters(table, unit)
    table = at_the_trees(table, crowns)
    places = table.places
    trees = tree_numbers(places, crowns)
    return Sheet(table, places, diameters, _counts(table, trees), trees, note)


def _counts(table: Table, trees: np.ndarray) -> np.ndarray:
    """Return how many stems each row is."""
    name = table.named(_COUNT) or _bare_count(table, trees)
    if name is None:
        return np.ones(len(table))
    counts = np.nan_to_num(table.numbers(name), nan=1)
    if (counts < 0).any():
        raise TreecrownError(
            f"{table.path}: {table.rows[counts < 0][0]} has a negative '{name}'. Correct it."
        )
    # Some crews give each stem of a forked tree a row, and repeat on it how many the tree has.
    rows_here = np.bincount(trees + 1)[trees + 1]
    if (trees >= 0).all() and (counts == rows_here).all():
        return np.ones(len(table))
    return counts


def _bare_count(table: Table, trees: np.ndarray) -> str | None:
    """Return a column called n or number, if it holds a tally: not a northing, nor each tree's own
    number.
    """
    name = table.named(r"n|number|num")
    if name is None:
        return None
    values = numbers([text or "nan" for text in table.texts(name)])
    plot = table.named(PLOT)
    groups = table.texts(plot) if plot else trees
    distinct = len(set(zip(groups.tolist(), values.tolist(), strict=True)))
    has_own_places = len(set(trees)) > len(trees) / 2
    if has_own_places or not np.nanmax(values, initial=0) < 10_000:
        return None
    rises = (np.diff(values) > 0) | (groups[1:] != groups[:-1])
    if distinct == len(values) or rises.mean() > 0.9:
        return None
    return name


def _diameters(table: Table, given: str | None) -> tuple[np.ndarray, str]:
    """Return each row's diameter in centimetres, and a sentence on the unit."""
    path = table.path
    column = stem_column(table.path, list(table.columns))
    unit = given or column.unit
    values = np.full(len(table.rows), np.nan)
    unstated = False
    for n, cell in enumerate(table.columns[column.name]):
        if cell is None:
            text = ""
        else:
            text = str(cell).strip().lower().replace("−", "-")
        found = re.fullmatch(
            r"([-+]?\d*[.,]?\d+(?:e[-+]?\d+)?)[.,]?\s*([a-z]*)", text.replace('"', "in")
        )
        if _NOT_MEASURED.fullmatch(text):
            continue
        if not found or (found[2] and not unit_spelt(found[2])):
            raise TreecrownError(
                f"{path}: {table.rows[n]} has '{text[:30]}' in the column '{column.name}', which "
                "is not one number. Give each stem a row and a number, or leave the cell blank."
            )
        own = unit_spelt(found[2]) or unit
        unstated = unstated or not (found[2] or unit)
        values[n] = float(found[1].replace(",", ".")) * 100 * METRES[own or "cm"]
    values = np.where(values > 0, values, np.nan) / (np.pi if column.is_girth else 1)
    imperial = next((name for name in table.columns if split_unit(name)[1] in ("ft", "in")), None)
    if unstated and imperial:
        raise TreecrownError(
            f"{path}: the column '{column.name}' has no unit, and '{imperial}' suggests inches, "
            "not centimetres. Say which with --dbh-unit in or --dbh-unit cm."
        )
    middle = None
    if np.isfinite(values).any():
        middle = np.nanmedian(values)
    if middle is not None and not _USUAL_MEDIAN[0] <= middle <= _USUAL_MEDIAN[1]:
        raise TreecrownError(
            f"{path}: its stems are about {middle:g} cm thick, going by '{column.name}'. If that "
            "is in another unit, give --dbh-unit, or say so in the column's name, such as dbh_m."
        )
    if unstated:
        source = "assumed; --dbh-unit sets another unit"
    else:
        source = "as the sheet says"
    if given:
        source = "by --dbh-unit"
    words = {"cm": "centimetres", "mm": "millimetres", "in": "inches", "m": "metres"}.get(
        unit or "cm", unit
    )
    note = (
        f"'{column.name}' is read as {'girths' if column.is_girth else 'diameters'} in {words} "
        f"({source})."
    )
    if unstated:
        alert(log, "%s: %s", path, note)
    return values, note


def _is_dead(table: Table) -> np.ndarray:
    dead = np.zeros(len(table.rows), bool)
    for pattern, answers in (
        (r"(is )?(dead|snag)", _YES),
        (r"(is )?(a?live|living)", _NO),
        (_STATUS, ()),
    ):
        if (name := table.named(pattern)) is None:
            continue
        words = table.words(name)
        dead |= [word in answers or bool(_DEAD.search(word)) for word in words]
        unknown = sorted(
            {word for word in words if not (_DEAD.search(word) or _ALIVE.search(word))}
        )
        if unknown and not answers and len(set(words)) > 1:
            message = (
                "%s: the status %s in '%s' is not known, and is taken as alive. If not, write dead."
            )
            alert(log, message, table.path, listed(unknown), name)
    if dead.any():
        alert(
            log,
            "%s: %d dead stems are left out: %s.",
            table.path,
            dead.sum(),
            listed(table.rows[dead]),
        )
    return dead
