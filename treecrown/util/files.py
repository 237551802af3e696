"""Reading text as people save it, and writing files that are whole or absent."""

import codecs
import hashlib
import os
import re
import stat
import threading
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from treecrown.errors import TreecrownError
from treecrown.util.system import is_same_file, move_file

PathLike = str | os.PathLike[str]


def as_paths(paths: PathLike | Iterable[PathLike]) -> list[PathLike]:
    """Return one path or several, as a list."""
    if isinstance(paths, str | os.PathLike):
        return [paths]
    return list(paths)


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, marked or not; or else the Western Windows code page."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def as_text(name: str) -> str:
    """Make a name safe for a CSV cell.

    A spreadsheet would run one that looks like a formula, so that gets an apostrophe.
    """
    if name.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{name}"
    return name


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(*parts: object) -> str:
    """Return a short checksum of plain data."""
    return hashlib.sha256(repr(parts).encode("utf-8", "backslashreplace")).hexdigest()[:32]


def is_url(path: PathLike) -> bool:
    return bool(re.match(r"(/vsicurl/)?https?://", str(path), re.I))


def is_there(path: str) -> bool:
    """Return True if a path of GDAL's exists.

    Only a request could tell of a URL, so that is taken to exist.
    """
    return is_url(path) or os.path.exists(on_disk(path))


def on_disk(path: str) -> str:
    """Return the archive that a name of GDAL's points into; any other name as it is."""
    archive = r"/vsi(?:zip|tar)/\{?(.*?\.(?:zip|tar|tgz|tar\.gz))\}?(?:[/\\]|$)"
    inside = re.match(archive + r"|/vsigzip/(.*)", path, re.I)
    if inside:
        return inside[1] or inside[2]
    return path


def is_from_numba(error: BaseException) -> bool:
    """Return True if the error arose while numba stored a kernel, and not on one of our files."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals.get("__name__", "").startswith("numba.") for frame, _ in frames)


def cannot_write(path: PathLike, error: Exception) -> TreecrownError:
    cause = getattr(error, "strerror", None) or error
    if is_from_numba(error):
        return TreecrownError(
            f"numba's cache of compiled code cannot be written ({cause}). "
            "Set NUMBA_CACHE_DIR to a folder with room, then run the same command again."
        )
    if isinstance(error, PermissionError):
        return TreecrownError(
            f"{path}: cannot be written ({cause}). Close it in Excel or your GIS, or check the "
            "folder's permissions; then run the same command again."
        )
    return TreecrownError(
        f"{path}: cannot be written ({cause}). Free some space or check the folder's permissions, "
        "then run the same command again."
    )


def inherit_access(new: Path, old: Path) -> None:
    """Give ``new`` the mode, group and owner of the file that it will replace, as far as we may."""
    with suppress(OSError):
        status = old.stat()
        for owner in (-1, status.st_uid) if hasattr(os, "chown") else ():
            with suppress(OSError):
                os.chown(new, owner, status.st_gid)
        new.chmod(stat.S_IMODE(status.st_mode))


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name beside ``path``; if the block succeeds, that file becomes ``path``.

    A link stays a link: it is the file behind it that is replaced.
    """
    target = Path(os.path.realpath(path))
    partial = target.with_name(
        f".{target.stem}.{os.getpid()}-{threading.get_ident()}.part{target.suffix}"
    )
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            inherit_access(partial, target)
            move_file(partial, target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8, all of it or nothing.

    A device such as /dev/stdout is written to, not replaced.
    """
    data = text.encode("utf-8", "backslashreplace")
    if Path(path).is_char_device() or Path(path).is_fifo():
        Path(path).write_bytes(data)
        return
    with replacing(path) as partial:
        partial.write_bytes(data)


def refuse_to_clobber(output: PathLike | None, inputs: Iterable[PathLike | None]) -> None:
    """Stop before ``output`` replaces one of the command's inputs, or a part of one."""
    if output is None:
        return
    for source in (Path(path) for path in inputs if path is not None):
        if any(is_same_file(Path(output), part) for part in layer_parts(source.resolve())):
            raise TreecrownError(
                f"{output}: is an input of this command. Choose another name for the output."
            )


def layer_parts(layer: Path) -> list[Path]:
    """List the files that a layer consists of. Only a shapefile has several."""
    if layer.suffix.lower() != ".shp":
        return [layer]
    return [layer, *map(layer.with_suffix, (".shx", ".dbf", ".prj", ".cpg"))]
