"""Statistics as a table, CSV or JSON."""

import csv
import io
import json
import unicodedata
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

from treecrown.inventory.census import StandStats

COLUMNS = [field.name for field in fields(StandStats)]
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_DECIMALS = {"area_ha": 3, "imaged_pct": 1, "crown_area_m2": 1, "cover_pct": 1, "density_per_ha": 1}


def _values(row: StandStats) -> dict[str, Any]:
    return {name: round(v, 6) if isinstance(v, float) else v for name, v in vars(row).items()}


def json_text(rows: Sequence[StandStats]) -> str:
    return json.dumps([_values(row) for row in rows], indent=2, ensure_ascii=False) + "\n"


def csv_text(rows: Sequence[StandStats], *, for_file: bool = False) -> str:
    """A spreadsheet would run a name that looks like a formula, so such a name gets a leading apostrophe.

    Excel needs a byte-order mark to read accents, so a file that has any starts with one.
    """
    out = io.StringIO()
    writer = csv.DictWriter(out, COLUMNS, lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow(_values(row) | {"stand": "'" * row.stand.startswith(_FORMULA_STARTS) + row.stand})
    return "\ufeff" * (for_file and not out.getvalue().isascii()) + out.getvalue()


def cells(rows: Sequence[StandStats]) -> list[list[str]]:
    """A header and the rows, rounded for reading. In pixels there are no columns of hectares."""
    pixels = any(row.area_source.endswith("pixels") for row in rows)
    columns = [name for name in COLUMNS if not (pixels and name.endswith("_ha"))]

    def cell(name: str, value: Any) -> str:
        return (
            f"{value:.{_DECIMALS.get(name, 2)}f}"
            if isinstance(value, float)
            else ""
            if value is None
            else str(value)
        )

    header = [name.replace("_m", "_px") if pixels else name for name in columns]
    return [header, *([cell(name, getattr(row, name)) for name in columns] for row in rows)]


def aligned(table: Sequence[Sequence[str]]) -> str:
    """Columns for a terminal: the first flush left, the others right."""

    def width(text: str) -> int:
        return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)

    table = [["".join(c if c.isprintable() else " " for c in text) for text in row] for row in table]
    widths = [max(map(width, column)) for column in zip(*table, strict=True)]
    lines = []
    for row in table:
        gaps = [" " * (w - width(text)) for text, w in zip(row, widths, strict=True)]
        lines.append("  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip())
    return "\n".join(lines) + "\n"
