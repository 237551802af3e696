"""Statistics as a table, CSV or JSON."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from treecrown.util.files import as_text

DIAMETER_EDGES = np.concatenate([np.arange(0, 40, 0.25), np.arange(40, 402, 2)])
"""The bins in which crown diameters are counted; the last one takes all that is larger."""
_ONE_DECIMAL = re.compile(
    "_pct|density_|crown_area|area_lost|area_gained|growth|_deg|height|dbh|basal|stems_|volume"
)


_NAMES = ("stand", "species")  # the columns that hold the user's own words
Row = Any
"""A dataclass, whose fields are the columns."""


def values_of(row: Row) -> dict[str, Any]:
    return {name: round(v, 6) if isinstance(v, float) else v for name, v in vars(row).items()}


def csv_text(rows: Sequence[Row], *, for_file: bool = False) -> str:
    """Format the rows as CSV.

    Excel needs a byte-order mark to read accents, so a file that has any starts with one.
    """
    out = io.StringIO()
    writer = csv.DictWriter(out, list(vars(rows[0])), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        values = values_of(row)
        writer.writerow(
            values | {name: as_text(values[name]) for name in _NAMES if values.get(name)}
        )
    text = out.getvalue()
    if for_file and not text.isascii():
        return f"\ufeff{text}"
    return text


def cells(rows: Sequence[Row]) -> list[list[str]]:
    """Return a header and the rows, rounded for reading.

    In pixels there are no columns of hectares.
    """
    pixels = any(getattr(row, "area_source", "").endswith("pixels") for row in rows)
    columns = list(vars(rows[0]))
    if pixels:
        columns = [
            name for name in columns if not (name.endswith("_ha") or name.startswith("density"))
        ]

    def cell(name: str, value: Any) -> str:
        if not isinstance(value, float):
            if value is None:
                return ""
            return str(value)
        if name == "area_ha":
            decimals = 3
        elif _ONE_DECIMAL.search(name):
            decimals = 1
        else:
            decimals = 2
        return f"{value:.{decimals}f}"

    header = [
        name.replace("_m", "_px") if pixels and "height" not in name else name for name in columns
    ]
    return [header, *([cell(name, getattr(row, name)) for name in columns] for row in rows)]


def text_of(rows: Sequence[Row], style: str | None, *, for_file: bool = False) -> str:
    """Format the rows in the style "csv" or "json", or else as a table."""
    if style == "csv":
        return csv_text(rows, for_file=for_file)
    if style == "json":
        return json.dumps([values_of(row) for row in rows], indent=2, ensure_ascii=False) + "\n"
    return aligned(cells(rows))


def aligned(table: Sequence[Sequence[str]]) -> str:
    """Align columns for a terminal: the first flush left, the others right."""

    def width(text: str) -> int:
        return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)

    table = [
        ["".join(c if c.isprintable() else " " for c in text) for text in row] for row in table
    ]
    widths = [max(map(width, column)) for column in zip(*table, strict=True)]
    lines = []
    for row in table:
        gaps = [" " * (w - width(text)) for text, w in zip(row, widths, strict=True)]
        lines.append("  ".join([row[0] + gaps[0], *map(str.__add__, gaps[1:], row[1:])]).rstrip())
    return "\n".join(lines) + "\n"
