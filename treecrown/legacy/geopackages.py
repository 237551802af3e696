"""Run records of format 1 know a GeoPackage only by the checksum of the whole file."""

import hashlib
import tempfile
from pathlib import Path

from treecrown.layers.writers import write_shapes

_COUNTER = slice(24, 28)  # the bytes of SQLite's header that count the file's changes
_VALID_FOR = slice(92, 96)  # those that repeat that count
_VERSION = slice(96, 100)  # those with the version of SQLite that last wrote it
_MOST_CHANGES = 200  # by a viewer, that ``only_viewed`` looks back over


def only_viewed(path: Path, checksum: str) -> bool:
    """Return True if the file had this ``checksum`` before a viewer touched its header."""
    with tempfile.TemporaryDirectory() as folder:
        sample = Path(folder, "a.gpkg")
        write_shapes(sample, None, [], [], [], "Point")
        version = sample.read_bytes()[_VERSION]
    with path.open("rb") as file:
        head = bytearray(file.read(100).ljust(100, b"\0"))
        now = int.from_bytes(head[_COUNTER])
        head[18:20] = b"\1\1"
        head[_VERSION] = version
        for count in range(now, max(now - _MOST_CHANGES, 0), -1):
            head[_COUNTER] = head[_VALID_FOR] = count.to_bytes(4)
            file.seek(100)
            if hashlib.file_digest(file, lambda: hashlib.sha256(head)).hexdigest() == checksum:
                return True
    return False
