"""A GeoPackage is a database that others use too: only one layer of it is ours.

So the file is never swapped. Our layer is changed through SQLite's own locks, in one transaction.
"""

import hashlib
import os
import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from treecrown.errors import TreecrownError

_PATIENCE = 10
"""Seconds that another program gets to finish its writing."""
_SYSTEM = "srs_name, srs_id, organization, organization_coordsys_id, definition, description"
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
def refusing(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        cause = f"cannot be changed ({error})"
        remedy = "Check the file, its permissions and the free space"
        if "full" in str(error) or "I/O" in str(error):
            cause = "the disk is full, or fails"
            remedy = "Free some space"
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
    with suppress(sqlite3.Error), closing(connect(path)) as base:
        return digest_in(base, layer_name(path))
    return None


def digest_in(base: sqlite3.Connection, layer: str) -> str | None:
    """Return a digest of a layer's features; None if there is no such layer."""
    digest = hashlib.sha256()
    try:
        cursor = base.execute(f"SELECT * FROM main.{quoted(layer)} ORDER BY 1")
        digest.update(repr([column[0] for column in cursor.description]).encode())
        for number, shape, *values in cursor:
            digest.update(repr((number, values)).encode())
            if isinstance(shape, bytes):
                digest.update(shape)
    except (sqlite3.Error, ValueError):
        return None
    return digest.hexdigest()


def copy_whole(source: Path, target: Path) -> None:
    """Copy a database with all that is committed, also what is still in its side files."""
    with refusing(source), closing(connect(source)) as old, closing(sqlite3.connect(target)) as new:
        old.backup(new)


def refuse_clash(path: Path) -> None:
    """Stop if something that we did not make has our layer's name, or if nobody can read the file
    now.
    """
    if is_database(path):
        with refusing(path), closing(connect(path)) as base:
            refuse_clash_in(base, path)


def refuse_clash_in(base: sqlite3.Connection, path: Path) -> None:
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
    with refusing(source), closing(connect(source)) as old, closing(connect(target)) as new:
        rows = old.execute(f"SELECT {_SYSTEM} FROM gpkg_spatial_ref_sys").fetchall()
        insert = (
            f"INSERT OR REPLACE INTO gpkg_spatial_ref_sys ({_SYSTEM}) VALUES (?, ?, ?, ?, ?, ?)"
        )
        new.executemany(insert, rows)


def columns_of(base: sqlite3.Connection, schema: str, table: str) -> list[str]:
    """Return a table's columns; none if there is no such table."""
    return [row[1] for row in base.execute(f"PRAGMA {schema}.table_info({quoted(table)})")]
