"""Keeping each plot's last visit, and each row once.

Two measurements of the same stems never add up.
"""

import logging
import re
from collections import Counter
from contextlib import suppress
from datetime import date

import numpy as np

from treecrown.errors import TreecrownError
from treecrown.inventory.cruise.columns import split_unit
from treecrown.inventory.cruise.table import Table, listed
from treecrown.util.alerts import alert

log = logging.getLogger(__name__)
_WHEN = (
    r"(\w+ )?(year|yr|date|time ?stamp|datetime|jahr|\w*datum|annee|fecha|ano|anno)( \w+)?|"
    r"(meas|inv)(year|yr|date)"
)
_VISIT = (
    r"(visit|cycle|census|campaign|(re)?measurement|inventory|survey|aufnahme|occasion)"
    r"( (no|nr|num\w*|id))?"
)
_NOT_A_VISIT = re.compile(
    r"plant|sow|establ|birth|origin|germ|pflanz|age|fell|thinn|export|print|edit|modif"
)
_TREE_ID = r"(tree|baum|arbre|stem)( ?(id|no|nr|num\w*|tag))?|tag"
_FULL_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}\b.*")
_MONTHS = (
    "jan|ene",
    "f[eé][bv]",
    "m[aä]r|mrz",
    "a[pbv]r",
    "ma[yi]",
    "jun|juin",
    "jul|juil",
    "a[uo][guû]|ago",
    "sep",
    "o[ck]t",
    "nov",
    "d[eéi][cz]",
)
"""Fmt: skip."""
_ONE_VISIT = 30  # days; a longer pause on a plot begins another visit
_EXCEL_DAYS = (20_000, 60_000)  # a spreadsheet's numbers for the days of 1954 to 2064
_EXCEL_ZERO = date(1899, 12, 30).toordinal()
_LAST_CENTURY = 70  # a year of two digits from this on is of the 1900s
_PASTED_RUN = 6  # so many different rows in a row do not recur by chance


def of_last_visit(table: Table, groups: np.ndarray, trees: np.ndarray, what: str) -> np.ndarray:
    """Return which rows are of the last visit to their group.

    ``what`` a group is, is said in the message.

    ``trees`` numbers the rows that stand at one place, with −1 where that tells nothing.
    """
    kept = np.ones(len(table), bool)
    if name := table.named(_TREE_ID):
        ids = table.texts(name)
        keys = [f"{group} {own}" for group, own in zip(groups, ids, strict=True)]
        trees = np.where(
            ids != "", trees.max(initial=0) + 1 + np.unique(keys, return_inverse=True)[1], trees
        )
    for name in _columns_of_time(table):
        days = _days(table, name, groups)
        latest = _of_last_spell(days, groups) & (
            (trees < 0) | ~(days < _greatest(days, trees.clip(0)))
        )
        if (kept & ~latest).any():
            message = "%s: %d rows are of an earlier '%s' of the same %s, and are left out."
            alert(log, message, table.path, np.sum(kept & ~latest), name, what)
        kept &= latest
    return kept


def not_pasted_twice(table: Table, sorted_too: bool = True) -> np.ndarray:
    """Return which rows are no copies of earlier ones.

    Two stems may well have the same row. But a long run of rows does not recur, nor a tree with its
    own number. ``sorted_too`` also halves a sheet in which every row is there twice.
    """
    cells = [table.texts(name) for name in table.columns]
    keys = list(zip(map(str, table.places.tolist()), *cells, strict=True))
    copies = np.zeros(len(keys), bool)
    first_at: dict[tuple, int] = {}
    for start in range(len(keys) - _PASTED_RUN + 1):
        run = tuple(keys[start : start + _PASTED_RUN])
        if len(set(run)) == _PASTED_RUN and first_at.setdefault(run, start) != start:
            copies[start : start + _PASTED_RUN] = True
    is_numbered = np.zeros(len(keys), bool)
    if name := table.named(_TREE_ID):
        is_numbered = table.texts(name) != ""
    counts = Counter(keys)
    all_doubled = (
        sorted_too
        and len(counts) > _PASTED_RUN
        and all(count % 2 == 0 for count in counts.values())
    )
    seen: Counter[tuple] = Counter()
    for n, key in enumerate(keys):
        seen[key] += 1
        if all_doubled:  # as when a sheet was pasted twice, and then sorted
            copies[n] = seen[key] > counts[key] // 2
        copies[n] |= is_numbered[n] and seen[key] > 1
    if copies.any():
        message = "%s: %d rows repeat earlier ones, as if pasted twice, and count once: %s."
        alert(log, message, table.path, copies.sum(), listed(table.rows[copies]))
    return ~copies


def _columns_of_time(table: Table) -> list[str]:
    """List the columns that tell when a row was measured, by their names or by their dates."""
    found = []
    for name in table.columns:
        words = split_unit(name)[0]
        texts = set(table.texts(name)) - {""}
        if len(texts) < 2 or _NOT_A_VISIT.search(words):
            continue
        if re.fullmatch(f"{_WHEN}|{_VISIT}", words) or all(map(_FULL_DATE.fullmatch, texts)):
            found.append(name)
    return found


def _days(table: Table, name: str, groups: np.ndarray) -> np.ndarray:
    """Return each row's day; NaN for a blank.

    Of the orders that fit, the one with the fewest visits wins.
    """
    texts, which = np.unique(table.texts(name).astype(str), return_inverse=True)
    readings = {
        order: np.array([_day(text, order) for text in texts]) for order in ("dmy", "mdy", "ymd")
    }
    known = {order: np.isfinite(days) | (texts == "") for order, days in readings.items()}
    fitting = [order for order in readings if known[order].all()]
    if not all(re.match(r"\d\d-\d\d-\d\d\b|$", text) for text in texts) and fitting != ["ymd"]:
        fitting = [order for order in fitting if order != "ymd"]
    if not fitting:  # each date is spelt its own way
        days = np.where(known["dmy"], readings["dmy"], readings["mdy"])
        unknown = ~(known["dmy"] | known["mdy"])[which]
        if unknown.any() and _several_in_a_group(which, groups):
            raise TreecrownError(
                f"{table.path}: {table.rows[unknown][0]} has '{texts[which][unknown][0][:30]}' in "
                f"the column '{name}', so it is not clear which visit is the last. Write it as "
                "2024-05-13, or as a year."
            )
        return days[which]
    spells = {order: _of_last_spell(readings[order][which], groups) for order in fitting}
    if "ymd" in spells and any((spell != spells["ymd"]).any() for spell in spells.values()):
        raise TreecrownError(
            f"{table.path}: the dates in '{name}', such as {texts[-1]}, may begin with the year "
            "or end with it, so it is not clear which visit is the last. Write the year with "
            "four digits."
        )
    return readings[max(fitting, key=lambda order: spells[order].sum())][which]


def _several_in_a_group(values: np.ndarray, groups: np.ndarray) -> bool:
    return len(set(zip(values.tolist(), groups.tolist(), strict=True))) > len(set(groups.tolist()))


def _day(text: str, order: str) -> float:
    """Return the day that a text names, if the numbers of a date come in this order; else NaN."""
    text = re.sub(r"[T ]\d{1,2}:\d\d.*", "", text).lower()
    parts = re.findall(r"\d+", text)
    values = [int(part) for part in parts]
    month = next(
        (n for n, name in enumerate(_MONTHS, 1) if re.search(rf"(?<![a-z])({name})", text)), None
    )
    with suppress(ValueError, OverflowError):
        if month and len(values) in (1, 2):
            if max(values) > 31:
                year = max(values)
            else:
                year = values[-1]
            values.remove(year)
            return _ordinal(year, month, next(iter(values), 15))
        if len(values) == 3:
            named = dict(zip("ymd" if len(parts[0]) == 4 else order, values, strict=True))
            return _ordinal(named["y"], named["m"], named["d"])
        if len(values) == 1 and len(parts[0]) == 8:
            return _ordinal(int(parts[0][:4]), int(parts[0][4:6]), int(parts[0][6:]))
        if values and _EXCEL_DAYS[0] < values[0] < _EXCEL_DAYS[1]:
            return _EXCEL_ZERO + values[0]
        if len(values) == 2 and 1 <= min(values) <= 12 and max(values) > 1900:
            return _ordinal(max(values), min(values), 15)
        if values:  # a year, a season such as 2023/24, or the number of a visit
            return _ordinal(max(values), 7, 1)
    return np.nan


def _ordinal(year: int, month: int, day: int) -> float:
    if year < 100:
        year += 1900 if year >= _LAST_CENTURY else 2000
    return date(year, month, day).toordinal()


def _greatest(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return for each row the greatest value in its group."""
    greatest = np.full(groups.max(initial=0) + 1, -np.inf)
    np.fmax.at(greatest, groups, values)
    return greatest[groups]


def _of_last_spell(days: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Return which rows follow the last long pause in their group.

    A blank takes the date of the row above.
    """
    order = np.argsort(groups, kind="stable")
    days = days.copy()
    for above, row in zip(order[:-1].tolist(), order[1:].tolist(), strict=True):
        if np.isnan(days[row]) and groups[row] == groups[above]:
            days[row] = days[above]
    order = np.lexsort((days, groups))
    after_a_pause = np.zeros(len(days), bool)
    after_a_pause[order[1:]] = (np.diff(days[order]) > _ONE_VISIT) & (np.diff(groups[order]) == 0)
    return ~(days < _greatest(np.where(after_a_pause, days, np.nan), groups))
