"""The raster files that files, folders, zip archives and VRTs stand for."""

import logging
import os
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePosixPath

from treecrown.errors import TreecrownError, UnreadableRasterError
from treecrown.imagery.raster import open_dataset, reading
from treecrown.imagery.sidecars import beside, world_endings
from treecrown.imagery.vrt import tiles_of
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike, is_url
from treecrown.util.system import member_name

log = logging.getLogger(__name__)

RASTERS = (".tif", ".tiff", ".jp2", ".j2k", ".vrt", ".img", ".bil", ".bip", ".bsq")
PICTURES = (".jpg", ".jpeg", ".png", ".bmp", ".gif", ".webp")
"""These count only with georeferencing beside them."""
_UNREAD = (".ecw", ".sid", ".ntf", ".kea", ".heic", ".dng", ".hdf", ".nc", ".jxl", ".mrf")
"""These are imagery, whether or not this GDAL has a driver for them."""
_SIDE_FILES = (".ovr", ".aux", ".rrd", ".msk", ".hdr", ".xml", ".prj")
_COMPANIONS = (
    *_SIDE_FILES,
    ".shp",
    ".shx",
    ".dbf",
    ".cpg",
    ".canopy",
    ".register",
    ".json",
    ".toml",
    ".csv",
)
"""These belong to another file, or are ours. GDAL would take some of them for rasters."""
_ARCHIVES = (".7z", ".rar", ".tar", ".gz", ".tgz")
# Drivers that take a table or a document for a raster.
_NO_IMAGERY = ("XYZ", "PDF", "KMLSUPEROVERLAY")
Passed = Callable[[object, str], None]
"""Is told of each file that looks like imagery but is not read, and why."""


def find_rasters(inputs: Iterable[PathLike], *, recursive: bool = False) -> list[str]:
    """List each raster once, in a fixed order.

    Whatever else looks like imagery is named in a warning.
    """
    found: set[str] = set()
    passed: dict[str, list[object]] = {}

    def pass_over(path: object, why: str) -> None:
        passed.setdefault(why, []).append(path)

    for given in inputs:
        if is_url(given):
            found.add(str(given).removeprefix("/vsicurl/"))
            continue
        path = Path(given)
        if not path.exists():
            raise TreecrownError(f"{path}: no such file or folder. Check the path.")
        if path.is_dir():
            files = list(rasters_in(path, recursive, pass_over))
        else:
            if path.suffix.lower() == ".zip":
                files = _zipped(path, pass_over)
            else:
                files = [os.path.abspath(path)]
        if not files:
            hints = [f"{paths[0]} {why}" for why, paths in passed.items()]
            raise TreecrownError(
                f"{path}: holds no raster ({', '.join(RASTERS[:6])}). "
                + (hints[0] if hints else "Name the folder with the tiles, or the files.")
            )
        found.update(tile for file in files for tile in tiles_of(file))
    for why, paths in passed.items():
        named = ", ".join(map(str, paths[:5])) + (
            f" and {len(paths) - 5} more" if len(paths) > 5 else ""
        )
        alert(log, "Not read: %s%s %s", named, ". Each" if len(paths) > 1 else "", why)
    if not found:
        raise TreecrownError("No raster was given. Name a file or a folder.")
    return sorted(found)


def rasters_in(
    folder: Path,
    recursive: bool = False,
    pass_over: Passed = lambda *_: None,
    above: tuple[Path, ...] = (),
) -> Iterator[str]:
    try:
        entries = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except PermissionError:
        pass_over(folder, "cannot be opened. Check its permissions.")
        return
    above = (*above, folder.resolve())
    for path in entries:
        suffix = path.suffix.lower()
        name = os.path.abspath(path)
        if path.is_dir():
            if path.resolve() in above or path.name == "__MACOSX":
                continue
            if recursive:
                yield from rasters_in(path, True, pass_over, above)
            elif next(rasters_in(path, True, above=above), None):
                pass_over(path, "is a subfolder with rasters. Pass --recursive to read it.")
        elif suffix == ".zip":
            yield from _zipped(path, pass_over)
        elif _is_raster(path, name, bool(suffix in PICTURES and _is_placed(name)), pass_over):
            yield name


def _is_placed(path: str) -> bool:
    notes = beside(path, f"{Path(path).suffix}.aux.xml")
    has_world_file = bool(beside(path, *world_endings(path)))
    return has_world_file or any(b"<GeoTransform" in Path(note).read_bytes() for note in notes)


def _is_raster(path: Path, name: str, placed: bool, pass_over: Passed) -> bool:
    """Return True if the file is to be read as imagery.

    ``name`` is GDAL's. A usual ending counts even if GDAL fails, so that the run names the cause.
    """
    suffix = path.suffix.lower()
    if suffix in RASTERS or suffix in _COMPANIONS or path.name.endswith("_preview.png"):
        return suffix in RASTERS
    if suffix in _ARCHIVES:
        pass_over(path, "is an archive that treecrown cannot open. Unpack it, if it holds imagery.")
        return False
    if placed:
        placed_by_gdal: bool | None = True
    else:
        placed_by_gdal = _is_placed_raster(name)
    if placed_by_gdal is False or (placed_by_gdal is None and suffix in PICTURES):
        pass_over(
            path, "has no world file. Add one, or name the picture itself to measure it in pixels."
        )
    elif placed_by_gdal is None and suffix in _UNREAD:
        pass_over(path, "is in a format that this GDAL cannot read. Convert it to GeoTIFF.")
    elif placed_by_gdal is None:
        log.debug("%s: is no raster.", path)
    return bool(placed_by_gdal)


def _is_placed_raster(name: str) -> bool | None:
    """Return True if GDAL finds the file georeferenced, False if it does not, and None if it is no
    raster.
    """
    try:
        if not name.startswith("/vsi") and not os.path.isfile(name):
            return None
        with reading(name), open_dataset(name) as source:
            if source.driver in _NO_IMAGERY:
                return None
            return bool(source.subdatasets or source.gcps[0] or not source.transform.is_identity)
    except UnreadableRasterError:
        return None


def _zipped(path: Path, pass_over: Passed) -> list[str]:
    try:
        with zipfile.ZipFile(path) as archive:
            names = [member_name(member) for member in archive.infolist()]
            names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
            names = [name for name in names if not name.endswith("/")]
    except (OSError, zipfile.BadZipFile):
        pass_over(path, "is a damaged zip archive. Copy it again.")
        return []
    lower = {name.lower() for name in names}
    found = []
    for name in sorted(names):
        if name.lower().endswith(".zip"):
            pass_over(path / name, "is an archive within an archive. Unpack the outer one.")
        inside = f"/vsizip/{os.path.abspath(path)}/{name}"
        placed = any(
            os.path.splitext(name)[0].lower() + ending in lower for ending in world_endings(name)
        )
        if _is_raster(path / name, inside, placed or f"{name.lower()}.aux.xml" in lower, pass_over):
            found.append(inside)
    return found
