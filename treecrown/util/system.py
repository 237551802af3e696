"""All that differs between Linux, macOS and Windows."""

import os
import re
import secrets
import shutil
import struct
import time
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

_PATIENCE = 1.5  # seconds for which a virus scanner or an indexer may hold a file
_PAUSE = 0.05  # seconds between two tries
_UNICODE_PATH = 0x7075  # the tag of a zip member's extra field that holds its name as UTF-8


def move_file(source: Path, target: Path) -> None:
    """Rename a file onto another. Windows refuses that while any program has either open."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            source.replace(target)
            return
        except PermissionError:
            if time.monotonic() > deadline:
                raise
            time.sleep(_PAUSE)


def is_same_file(first: Path, second: Path) -> bool:
    """Return True if two paths name one file, also on a disk that ignores case."""
    if first.resolve() == second.resolve():
        return True
    with suppress(OSError):
        return first.samefile(second)
    return False


def spelt_as_on_disk(path: Path, endings: Sequence[str]) -> list[Path]:
    """Return the files called like ``path`` but for one of these endings, in either case.

    On a disk that ignores case, both spellings are one file, and it is listed once.
    """
    found: list[Path] = []
    for ending in endings:
        for file in (path.with_suffix(ending), path.with_suffix(ending.upper())):
            if file.exists() and not any(is_same_file(file, other) for other in found):
                found.append(file)
    return found


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a hidden folder with the access rights of its parent.

    ``tempfile`` makes private folders, and on Windows a file stays private when it is moved out.
    """
    folder = parent / f".treecrown-{secrets.token_hex(6)}"
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def member_name(member: zipfile.ZipInfo) -> str:
    """Return the name by which GDAL knows a member of a zip.

    Archivers on Windows write it in a local code page, and again as UTF-8 in an extra field.
    """
    extra = member.extra
    while len(extra) >= 4:
        tag, size = struct.unpack("<HH", extra[:4])
        data = extra[4 : 4 + size]
        if tag == _UNICODE_PATH and size > 5:
            with suppress(UnicodeError):
                stored = member.orig_filename.encode("cp437")
                if int.from_bytes(data[1:5], "little") == zlib.crc32(stored):
                    return data[5:].decode().replace("\\", "/")
        extra = extra[4 + size :]
    return member.filename.replace("\\", "/")


def split_at_zip(path: str) -> tuple[str, str, str]:
    """Split a name of GDAL's into its prefix, the file on the disk, and the member within that.

    Only the middle part may go through ``os.path``, which on Windows turns slashes round.
    """
    if inside := re.match(r"(/vsizip/)(.*?\.zip)([/\\].*)", path, re.I):
        return inside[1], inside[2], inside[3].replace("\\", "/")
    return "", path, ""


def library_fault(name: str, error: ImportError) -> str:
    """Say why a compiled library does not load, and what helps."""
    if "DLL load failed" in str(error):
        return (
            f"{name} cannot be loaded ({error}). Install Microsoft's Visual C++ runtime "
            "(vc_redist.x64.exe), which it needs"
        )
    return f"{name} cannot be loaded ({error}). Install it again with pip"


def use_own_proj_data() -> None:
    """Forget a ``PROJ_LIB`` or ``PROJ_DATA`` that another program has set for the whole machine.

    The wheels of rasterio bring their own database, and fail on an older one, such as that of
    PostGIS. Call this before rasterio is imported.
    """
    spec = find_spec("rasterio")
    if spec and spec.origin and (own := Path(spec.origin).with_name("proj_data")).is_dir():
        for variable in ("PROJ_LIB", "PROJ_DATA"):
            if variable in os.environ and not _suits(os.environ[variable], own):
                del os.environ[variable]


def _suits(folders: str, own: Path) -> bool:
    """Return True if the database there is no older than ours. The user may keep grids with it."""
    theirs = max(_layout_of(Path(folder, "proj.db")) for folder in folders.split(os.pathsep))
    return theirs >= _layout_of(own / "proj.db")


def _layout_of(database: Path) -> list[int]:
    """Return the major and minor version of a PROJ database; nothing if it is none."""
    import sqlite3

    query = "SELECT value FROM metadata WHERE key LIKE 'DATABASE.LAYOUT.VERSION.%' ORDER BY key"
    address = f"{database.absolute().as_uri()}?immutable=1"
    with suppress(sqlite3.Error, ValueError), closing(sqlite3.connect(address, uri=True)) as base:
        return [int(value) for (value,) in base.execute(query)]
    return []
