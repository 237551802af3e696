"""What a GeoPackage of ours carries beside its crowns, so that it can be sent alone.

One table holds the files that otherwise lie beside a layer, and lists the further layers that we
wrote. QGIS takes each layer's style from another.
"""

import sqlite3
from collections.abc import Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from treecrown.layers import geopackage

FILES = "treecrown_contents"
"""Each row has a ``kind``, a ``name`` and a ``content``.

A "file" has its bytes. A "layer" has its digest, by which we know whether it is still ours. The row
"crowns" names the layer of crowns.
"""
STYLES = "layer_styles"
TABLES = (FILES, STYLES)
_STYLE_COLUMNS = (
    "id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, f_table_catalog TEXT(256), "
    "f_table_schema TEXT(256), f_table_name TEXT(256), f_geometry_column TEXT(256), "
    "styleName TEXT(30), styleQML TEXT, styleSLD TEXT, useAsDefault BOOLEAN, description TEXT, "
    "owner TEXT(30), ui TEXT(30), update_time DATETIME"
)


class Contents(NamedTuple):
    crowns: str | None = None
    """The name of their layer, which a renamed file no longer tells."""
    companions: tuple[str, ...] = ()
    """The further layers that we wrote."""


def contents_of(path: Path) -> Contents:
    rows = _rows(path, f"SELECT kind, name FROM {FILES} WHERE kind != 'file'")
    crowns = next((name for kind, name in rows if kind == "crowns"), None)
    return Contents(crowns, tuple(name for kind, name in rows if kind == "layer"))


def enclosed(path: Path, name: str) -> bytes | None:
    """Return a file that a GeoPackage carries; None for any other file."""
    rows = _rows(path, f"SELECT content FROM {FILES} WHERE kind = 'file' AND name = ?", name)
    return next((content for (content,) in rows), None)


def _rows(path: Path, query: str, *values: str) -> list[tuple]:
    if path.suffix.lower() == ".gpkg" and path.is_file():
        with suppress(sqlite3.Error), closing(geopackage.connect(path)) as base:
            return base.execute(query, values).fetchall()
    return []


def enclose(path: Path, files: Mapping[str, bytes], styles: Mapping[str, str]) -> None:
    """Add files to a new GeoPackage, and the style of each of its layers, as QML."""
    crowns = geopackage.layer_name(path)
    try:
        with closing(geopackage.connect(path)) as base:
            base.execute("BEGIN")
            base.execute(f"CREATE TABLE {FILES} (kind TEXT, name TEXT, content BLOB)")
            rows: list[tuple[str, str, object]] = [("crowns", crowns, None)]
            rows += [("file", name, content) for name, content in files.items()]
            for name in (name for name in styles if name != crowns):
                rows.append(("layer", name, geopackage.digest_in(base, name)))
            base.executemany(f"INSERT INTO {FILES} VALUES (?, ?, ?)", rows)
            _add_styles(base, styles)
            base.execute("COMMIT")
    except sqlite3.Error as error:
        raise OSError(str(error)) from error


def _add_styles(base: sqlite3.Connection, styles: Mapping[str, str]) -> None:
    base.execute(f"CREATE TABLE {STYLES} ({_STYLE_COLUMNS})")
    listing = "INSERT INTO gpkg_contents (table_name, data_type, identifier) VALUES (?, ?, ?)"
    base.execute(listing, [STYLES, "attributes", STYLES])
    base.executemany(
        f"INSERT INTO {STYLES} (f_table_catalog, f_table_schema, f_table_name, f_geometry_column, "
        "styleName, styleQML, useAsDefault) VALUES ('', '', ?, 'geom', 'treecrown', ?, 1)",
        styles.items(),
    )
