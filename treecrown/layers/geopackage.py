"""A GeoPackage is a database that others use too: only one layer of it is ours.

So the file is never swapped. Our layer is changed through SQLite's own locks, in one transaction.
"""

import hashlib
import os
import re
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import quote

from treecrown.errors import TreecrownError

_PATIENCE = 10
"""Seconds that another program gets to finish its writing."""
_SYSTEM = "srs_name, srs_id, organization, organization_coordsys_id, definition, description"
_NEWER_SPELLING = "definition_12_063"
_NOTES = ("gpkg_metadata_reference", "gpkg_data_columns")
"""The user's licence, field aliases and the like."""
SIDE_FILES = ("-journal", "-wal", "-shm")


def layer_name(path: Path) -> str:
    """Return our layer's name: the file's own, where the format allows that."""
    refused = re.match(
        r"gpkg|sqlite_|rtree_|[`~!@#$%^&*()+\-={}|\[\]\\:\";'<>?,./]", path.stem, re.I
    )
    if refused:
        return f"layer_{path.stem}"
    return path.stem


def is_database(path: Path) -> bool:
    """Return True if the file is a GeoPackage by name, and a database with something in it."""
    if path.suffix.lower() != ".gpkg" or not path.is_file():
        return False
    with closing(connect(path)) as base:
        try:
            return bool(base.execute("SELECT count(*) FROM sqlite_master").fetchone()[0])
        except sqlite3.DatabaseError as error:
            return error.sqlite_errorcode != sqlite3.SQLITE_NOTADB


def connect(path: Path) -> sqlite3.Connection:
    """Open the database, for writing if we may.

    Only then can SQLite undo a crashed program's half-done work.
    """
    real = Path(os.path.realpath(path))
    in_use = any(Path(f"{real}{ending}").exists() for ending in SIDE_FILES)
    writable = os.access(real, os.W_OK) and os.access(real.parent, os.W_OK)
    if writable:
        mode = "mode=rw"
    elif in_use:
        mode = "mode=ro"
    else:
        mode = "immutable=1"
    name = quote(os.fsencode(real.as_posix()), safe="/:")
    address = f"file://{name if name.startswith('/') else '/' + name}?{mode}"
    return sqlite3.connect(address, _PATIENCE, isolation_level=None, uri=True)


@contextmanager
def _refusing(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        cause = f"cannot be changed ({error})"
        remedy = "Check the file, its permissions and the free space"
        if "locked" in str(error):
            cause = "another program is writing it"
            remedy = "Save or discard the edits in your GIS"
        raise TreecrownError(
            f"{path}: {cause}, so nothing was changed. {remedy}, "
            "then run the same command again; or choose another -o."
        ) from error


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def layer_digest(path: Path) -> str | None:
    """Return a digest of our layer's features.

    Viewing the file, or adding styles and layers, does not change it.
    """
    digest = hashlib.sha256()
    try:
        with closing(connect(path)) as base:
            cursor = base.execute(f"SELECT * FROM {quoted(layer_name(path))} ORDER BY 1")
            digest.update(repr([column[0] for column in cursor.description]).encode())
            for number, shape, *values in cursor:
                digest.update(
                    repr((number, values)).encode() + (shape if isinstance(shape, bytes) else b"")
                )
    except (sqlite3.Error, ValueError):
        return None
    return digest.hexdigest()


def refuse_clash(path: Path) -> None:
    """Stop if something that we did not make has our layer's name, or if nobody can read the file
    now.
    """
    if is_database(path):
        with _refusing(path), closing(connect(path)) as base:
            _refuse_clash(base, path)


def _refuse_clash(base: sqlite3.Connection, path: Path) -> None:
    ours = layer_name(path)
    named = "SELECT name, type FROM main.sqlite_master WHERE name = ? COLLATE NOCASE"
    kinds = "SELECT data_type FROM main.gpkg_contents WHERE table_name = ? COLLATE NOCASE"
    found, kind = (base.execute(query, [ours]).fetchone() for query in (named, kinds))
    if found and found[0] != ours:
        cause = f"has '{found[0]}', and the format cannot tell that from our layer's name, '{ours}'"
    elif found and (found[1], kind) != ("table", ("features",)):
        if kind and "tiles" in kind[0]:
            what = "a raster"
        else:
            what = "no layer of crowns"
        cause = f"its '{ours}' is {what}, so it is not replaced"
    else:
        return
    raise TreecrownError(f"{path}: {cause}. Choose another name with -o.")


def copy_systems(source: Path, target: Path) -> None:
    """Begin a GeoPackage that numbers its coordinate systems as ``source`` does."""
    import fiona

    with fiona.open(
        target, "w", "GPKG", {"geometry": "Point", "properties": {}}, layer=layer_name(target)
    ):
        pass
    with _refusing(source), closing(connect(source)) as old, closing(connect(target)) as new:
        rows = old.execute(f"SELECT {_SYSTEM} FROM gpkg_spatial_ref_sys").fetchall()
        insert = (
            f"INSERT OR REPLACE INTO gpkg_spatial_ref_sys ({_SYSTEM}) VALUES (?, ?, ?, ?, ?, ?)"
        )
        new.executemany(insert, rows)


@contextmanager
def transplanting(staged: Path, path: Path, check: Callable[[], None]) -> Iterator[None]:
    """Put our layer of ``staged`` in the place of that of ``path``.

    It is committed if the block succeeds.

    ``check`` is called first, when no other program can write any more. What the user has said
    about the layer and its fields stays.
    """
    layer = layer_name(path)
    with _refusing(path), closing(connect(path)) as base:
        base.execute("ATTACH ? AS staged", [str(staged)])
        base.execute("BEGIN IMMEDIATE")
        _refuse_clash(base, path)
        check()
        titles = (
            "SELECT identifier, description, table_name FROM main.gpkg_contents WHERE table_name "
            "= ?"
        )
        titled = base.execute(titles, [layer]).fetchall()
        _drop(base, layer)
        _insert(base, layer)
        retitle = (
            "UPDATE main.gpkg_contents SET identifier = ?, description = ? WHERE table_name = ?"
        )
        base.executemany(retitle, titled)
        _drop_stale_notes(base, layer)
        yield
        base.execute("COMMIT")


def _registers(base: sqlite3.Connection, schema: str) -> list[str]:
    """Return the format's own tables that have rows about a layer."""
    query = f"SELECT name FROM {schema}.sqlite_master WHERE type = 'table' AND name GLOB 'gpkg_*'"
    names = [name for (name,) in base.execute(query).fetchall() if name not in _NOTES]
    return [name for name in names if "table_name" in _columns(base, schema, name)]


def _drop_stale_notes(base: sqlite3.Connection, layer: str) -> None:
    """Delete the notes about fields that are gone, and about single features, whose numbers have
    changed.
    """
    fields = _columns(base, "main", layer)
    for table in _NOTES:
        if own := _columns(base, "main", table):
            stale = f"column_name NOT IN ({', '.join('?' * len(fields))})"
            stale += " OR row_id_value IS NOT NULL" if "row_id_value" in own else ""
            base.execute(
                f"DELETE FROM main.{table} WHERE table_name = ? AND ({stale})", [layer, *fields]
            )


def _columns(base: sqlite3.Connection, schema: str, table: str) -> list[str]:
    return [row[1] for row in base.execute(f"PRAGMA {schema}.table_info({quoted(table)})")]


def _index_of(base: sqlite3.Connection, schema: str, layer: str) -> list[str]:
    query = f"SELECT column_name FROM {schema}.gpkg_geometry_columns WHERE table_name = ?"
    return [f"rtree_{layer}_{column}" for (column,) in base.execute(query, [layer])]


def _drop(base: sqlite3.Connection, layer: str) -> None:
    for table in (layer, *_index_of(base, "main", layer)):
        base.execute(f"DROP TABLE IF EXISTS main.{quoted(table)}")
    for register in _registers(base, "main"):
        base.execute(f"DELETE FROM main.{quoted(register)} WHERE table_name = ?", [layer])


def _insert(base: sqlite3.Connection, layer: str) -> None:
    def create(table: str) -> None:
        if not _columns(base, "main", table):
            [definition] = base.execute(
                "SELECT sql FROM staged.sqlite_master WHERE name = ?", [table]
            ).fetchone()
            base.execute(definition)

    for table in (layer, *_index_of(base, "staged", layer)):
        if _columns(base, "staged", table):
            create(table)
            base.execute(f"INSERT INTO main.{quoted(table)} SELECT * FROM staged.{quoted(table)}")
    _insert_system(base, layer)
    for register in sorted(_registers(base, "staged"), key=lambda name: name != "gpkg_contents"):
        create(register)
        in_both = {*_columns(base, "main", register)} & {*_columns(base, "staged", register)}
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
    theirs, own = (_columns(base, schema, "gpkg_spatial_ref_sys") for schema in ("main", "staged"))
    if _NEWER_SPELLING in own and _NEWER_SPELLING not in theirs:
        column = f"{_NEWER_SPELLING} TEXT NOT NULL DEFAULT 'undefined'"
        base.execute(f"ALTER TABLE main.gpkg_spatial_ref_sys ADD {column}")
        theirs.append(_NEWER_SPELLING)
    blanks = {_NEWER_SPELLING: "'undefined'"}
    values = ", ".join(name if name in own else blanks.get(name, "NULL") for name in theirs)
    used = "SELECT srs_id FROM staged.gpkg_geometry_columns WHERE table_name = ?"
    rows = f"SELECT {values} FROM staged.gpkg_spatial_ref_sys WHERE srs_id IN ({used})"
    base.execute(f"INSERT OR IGNORE INTO main.gpkg_spatial_ref_sys {rows}", [layer])
