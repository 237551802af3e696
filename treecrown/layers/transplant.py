"""Moving our layers from a new GeoPackage into the user's, in one transaction."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from treecrown.layers import geopackage
from treecrown.layers.enclosures import FILES, STYLES
from treecrown.layers.geopackage import (
    columns_of,
    digest_in,
    layer_name,
    quoted,
    refuse_clash_in,
    refusing,
)

_NEWER_SPELLING = "definition_12_063"
_NOTES = ("gpkg_metadata_reference", "gpkg_data_columns")
"""The user's licence, field aliases and the like."""
_LISTS_OF_LAYERS = ("gpkg_contents", "gpkg_geometry_columns")
"""A GIS shows the layers in the order of these tables."""


@contextmanager
def transplanting(staged: Path, path: Path, check: Callable[[], None]) -> Iterator[None]:
    """Put our layer of ``staged``, and what is enclosed with it, in the place of that of ``path``.

    It is committed if the block succeeds. ``check`` is called first, when no other program can
    write any more.
    """
    with refusing(path), closing(geopackage.connect(path)) as base:
        base.execute("ATTACH ? AS staged", [str(staged)])
        base.execute("BEGIN IMMEDIATE")
        refuse_clash_in(base, path)
        check()
        _replace(base, layer_name(path))
        _replace_enclosures(base)
        yield
        base.execute("COMMIT")


def _replace(base: sqlite3.Connection, layer: str) -> None:
    """Replace one layer. It keeps its place among the others, and what the user said about it."""
    titles = (
        "SELECT identifier, description, table_name FROM main.gpkg_contents WHERE table_name = ?"
    )
    titled = base.execute(titles, [layer]).fetchall()
    places = {
        table: base.execute(
            f"SELECT rowid, table_name FROM main.{table} WHERE table_name = ?", [layer]
        ).fetchall()
        for table in _LISTS_OF_LAYERS
    }
    _drop(base, layer)
    _insert(base, layer)
    retitle = "UPDATE main.gpkg_contents SET identifier = ?, description = ? WHERE table_name = ?"
    base.executemany(retitle, titled)
    for table, rows in places.items():
        base.executemany(f"UPDATE main.{table} SET rowid = ? WHERE table_name = ?", rows)
    _drop_stale_notes(base, layer)


def _replace_enclosures(base: sqlite3.Connection) -> None:
    """Bring over the further layers, files and styles. Nothing of the user's is replaced."""
    if not columns_of(base, "staged", FILES):
        return
    _create(base, FILES)
    of_layers = "SELECT name, content FROM {}.{} WHERE kind = 'layer'"
    written = dict(base.execute(of_layers.format("main", FILES)).fetchall())
    base.execute(f"DELETE FROM main.{FILES}")
    base.execute(f"INSERT INTO main.{FILES} SELECT * FROM staged.{FILES}")
    for name, _ in base.execute(of_layers.format("staged", FILES)).fetchall():
        named = "SELECT count(*) FROM main.sqlite_master WHERE name = ? COLLATE NOCASE"
        is_free = not base.execute(named, [name]).fetchone()[0]
        if is_free or (name in written and written[name] == digest_in(base, name)):
            _drop(base, name)  # it comes last again, so that the crowns stay ahead of it
            _insert(base, name)
        else:
            base.execute(f"DELETE FROM main.{FILES} WHERE kind = 'layer' AND name = ?", [name])
    _add_styles(base)


def _add_styles(base: sqlite3.Connection) -> None:
    """Give our style to each of our layers that has none."""
    if not columns_of(base, "main", STYLES):
        _insert(base, STYLES)
        base.execute(f"DELETE FROM main.{STYLES}")
    shared = {*columns_of(base, "main", STYLES)} & {*columns_of(base, "staged", STYLES)}
    if "f_table_name" in shared:
        columns = ", ".join(sorted(shared - {"id"}))
        base.execute(
            f"INSERT INTO main.{STYLES} ({columns}) SELECT {columns} FROM staged.{STYLES} AS ours "
            f"WHERE f_table_name IN (SELECT name FROM main.{FILES}) AND NOT EXISTS "
            f"(SELECT 1 FROM main.{STYLES} WHERE f_table_name = ours.f_table_name)"
        )


def _create(base: sqlite3.Connection, table: str) -> None:
    if not columns_of(base, "main", table):
        query = "SELECT sql FROM staged.sqlite_master WHERE name = ?"
        base.execute(base.execute(query, [table]).fetchone()[0])


def _registers(base: sqlite3.Connection, schema: str) -> list[str]:
    """Return the format's own tables that have rows about a layer."""
    query = f"SELECT name FROM {schema}.sqlite_master WHERE type = 'table' AND name GLOB 'gpkg_*'"
    names = [name for (name,) in base.execute(query).fetchall() if name not in _NOTES]
    return [name for name in names if "table_name" in columns_of(base, schema, name)]


def _drop_stale_notes(base: sqlite3.Connection, layer: str) -> None:
    """Delete the notes about fields that are gone, and about single features, whose numbers have
    changed.
    """
    fields = columns_of(base, "main", layer)
    for table in _NOTES:
        if own := columns_of(base, "main", table):
            stale = f"column_name NOT IN ({', '.join('?' * len(fields))})"
            stale += " OR row_id_value IS NOT NULL" if "row_id_value" in own else ""
            base.execute(
                f"DELETE FROM main.{table} WHERE table_name = ? AND ({stale})", [layer, *fields]
            )


def _index_of(base: sqlite3.Connection, schema: str, layer: str) -> list[str]:
    query = f"SELECT column_name FROM {schema}.gpkg_geometry_columns WHERE table_name = ?"
    return [f"rtree_{layer}_{column}" for (column,) in base.execute(query, [layer])]


def _drop(base: sqlite3.Connection, layer: str) -> None:
    for table in (layer, *_index_of(base, "main", layer)):
        base.execute(f"DROP TABLE IF EXISTS main.{quoted(table)}")
    for register in _registers(base, "main"):
        base.execute(f"DELETE FROM main.{quoted(register)} WHERE table_name = ?", [layer])


def _insert(base: sqlite3.Connection, layer: str) -> None:
    for table in (layer, *_index_of(base, "staged", layer)):
        if columns_of(base, "staged", table):
            _create(base, table)
            base.execute(f"INSERT INTO main.{quoted(table)} SELECT * FROM staged.{quoted(table)}")
    _insert_system(base, layer)
    for register in sorted(_registers(base, "staged"), key=lambda name: name != "gpkg_contents"):
        _create(base, register)
        in_both = {*columns_of(base, "main", register)} & {*columns_of(base, "staged", register)}
        shared = ", ".join(map(quoted, in_both))
        rows = f"SELECT {shared} FROM staged.{quoted(register)} WHERE table_name = ?"
        base.execute(f"INSERT INTO main.{quoted(register)} ({shared}) {rows}", [layer])
    # They call functions that only GDAL has, so they come after the rows.
    triggers = "SELECT sql FROM staged.sqlite_master WHERE type = 'trigger' AND tbl_name = ?"
    for (trigger,) in base.execute(triggers, [layer]).fetchall():
        base.execute(trigger)


def _insert_system(base: sqlite3.Connection, layer: str) -> None:
    """Copy our layer's coordinate system into the user's file.

    The table gains a column where a system needs the newer spelling.
    """
    theirs, own = (
        columns_of(base, schema, "gpkg_spatial_ref_sys") for schema in ("main", "staged")
    )
    if _NEWER_SPELLING in own and _NEWER_SPELLING not in theirs:
        column = f"{_NEWER_SPELLING} TEXT NOT NULL DEFAULT 'undefined'"
        base.execute(f"ALTER TABLE main.gpkg_spatial_ref_sys ADD {column}")
        theirs.append(_NEWER_SPELLING)
    blanks = {_NEWER_SPELLING: "'undefined'"}
    values = ", ".join(name if name in own else blanks.get(name, "NULL") for name in theirs)
    used = "SELECT srs_id FROM staged.gpkg_geometry_columns WHERE table_name = ?"
    rows = f"SELECT {values} FROM staged.gpkg_spatial_ref_sys WHERE srs_id IN ({used})"
    base.execute(f"INSERT OR IGNORE INTO main.gpkg_spatial_ref_sys {rows}", [layer])
