"""A GeoPackage is a database that others use too: only one layer of it is ours."""

import hashlib
import os
import re
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from urllib.parse import quote

# In SQLite's header: how often the file was changed; and that again, with the version that last wrote it.
_COUNTER, _VALID_FOR, _VERSION = slice(24, 28), slice(92, 96), slice(96, 100)
_MOST_CHANGES = 200


def layer_name(path: Path) -> str:
    """The file's own name, where the format allows that for a layer."""
    refused = re.match(r"gpkg|sqlite_|rtree_|[`~!@#$%^&*()+\-={}|\[\]\\:\";'<>?,./]", path.stem, re.I)
    return f"layer_{path.stem}" if refused else path.stem


def connect(path: Path) -> sqlite3.Connection:
    """For reading. Unless someone has it open with a write-ahead log, no file is made beside it."""
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "immutable=1"
    name = quote(os.fsencode(path.absolute().as_posix()), safe="/:")
    return sqlite3.connect(f"file://{name if name.startswith('/') else '/' + name}?{mode}", uri=True)


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def layer_digest(path: Path) -> str | None:
    """Of our layer's features. Viewing the file, or adding styles and layers, does not change it."""
    digest = hashlib.sha256()
    try:
        with closing(connect(path)) as base:
            cursor = base.execute(f"SELECT * FROM {quoted(layer_name(path))} ORDER BY 1")
            digest.update(repr([column[0] for column in cursor.description]).encode())
            for number, shape, *values in cursor:
                digest.update(repr((number, values)).encode() + (shape if isinstance(shape, bytes) else b""))
    except (sqlite3.Error, ValueError):
        return None
    return digest.hexdigest()


def holds_more(path: Path) -> bool:
    """Has it any layer, table or style beside ours?"""
    if path.suffix.lower() != ".gpkg" or not path.is_file():
        return False
    with suppress(sqlite3.DatabaseError), closing(connect(path)) as base:
        names = [
            name for (name,) in base.execute("SELECT name FROM sqlite_master WHERE type IN ('table', 'view')")
        ]
        return any(
            name != layer_name(path) and not name.startswith(("gpkg_", "rtree_", "sqlite_")) for name in names
        )
    return False


def copy(source: Path, target: Path) -> None:
    """With whatever its write-ahead log holds."""
    try:
        with closing(connect(source)) as old, closing(sqlite3.connect(target)) as new:
            old.backup(new)
            new.execute("PRAGMA journal_mode = DELETE")
    except sqlite3.Error as error:
        raise OSError(str(error)) from error


def only_viewed(path: Path, checksum: str) -> bool:
    """Had it this ``checksum`` before a viewer touched its header?

    Records of format 1 know no more than that.
    """
    import fiona

    with tempfile.TemporaryDirectory() as folder:
        with fiona.open(
            sample := Path(folder, "a.gpkg"), "w", "GPKG", {"geometry": "Point", "properties": {}}
        ):
            pass
        version = sample.read_bytes()[_VERSION]
    with path.open("rb") as file:
        head = bytearray(file.read(100).ljust(100, b"\0"))
        now, head[18:20], head[_VERSION] = int.from_bytes(head[_COUNTER]), b"\1\1", version
        for count in range(now, max(now - _MOST_CHANGES, 0), -1):
            head[_COUNTER] = head[_VALID_FOR] = count.to_bytes(4)
            file.seek(100)
            if hashlib.file_digest(file, lambda: hashlib.sha256(head)).hexdigest() == checksum:
                return True
    return False
