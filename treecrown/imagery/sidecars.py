"""The files that GDAL reads with a raster, and a stamp that changes when any of them does."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from urllib.parse import urlsplit

from rasterio import Affine

from treecrown.imagery import remote
from treecrown.imagery.vrt import source_files
from treecrown.util.files import checksum, decode, digest, is_url, on_disk

# A GIS rewrites .aux.xml whenever it computes statistics. Only lines with these change how a raster
# reads.
_TELLING = re.compile("<(SRS|GeoTransform|NoData|Descr|ColorInterp|Scale|Offset|Unit)|avelength")


def beside(path: str, *endings: str) -> list[str]:
    """Return the files called like ``path`` but for these endings, in any letter case."""
    if is_url(path):
        return [address for ending in endings if (address := remote.beside(path, ending))]
    folder, name = os.path.split(path)
    try:
        names = _listing(folder, os.stat(folder).st_mtime_ns)
    except OSError:
        return []
    stem = os.path.splitext(name)[0]
    found = []
    for ending in endings:  # the listing can be behind where a folder's time stamp is coarse
        spelt = {*names.get((stem + ending).lower(), ()), stem + ending}
        found += sorted(
            os.path.join(folder, n) for n in spelt if os.path.isfile(os.path.join(folder, n))
        )[:1]
    return found


@lru_cache(maxsize=16)
def _listing(folder: str, _changed: int) -> dict[str, list[str]]:
    names = defaultdict(list)
    for name in os.listdir(folder):
        names[name.lower()].append(name)
    return names


def suffix_of(path: str) -> str:
    return os.path.splitext(urlsplit(path).path if is_url(path) else path)[1]


def text_in(path: str) -> str:
    """Read a small text file, from the disk or a server."""
    return decode(remote.read_bytes(path) if is_url(path) else Path(path).read_bytes())


def world_endings(path: str) -> tuple[str, ...]:
    suffix = suffix_of(path).lower()
    return f"{suffix[:2]}{suffix[-1:]}w", f"{suffix}w", ".wld"


def world_transform(path: str) -> Affine | None:
    """Read a world file that GDAL passed over: in mixed case, in UTF-16 or with decimal commas."""
    for file in beside(path, *world_endings(path)):
        with suppress(ValueError, OSError):
            a, d, b, e, c, f = map(float, text_in(file).replace(",", ".").split()[:6])
            return Affine(a, b, c, d, e, f) @ Affine.translation(-0.5, -0.5)
    return None


def files_of(path: str, depth: int = 0) -> tuple[str, ...]:
    """List every file that decides what ``path`` shows, through any depth of VRTs."""
    suffix = suffix_of(path)
    if is_url(path):  # each costs a request, so only the usual ones are sought
        if suffix.lower() == ".vrt":
            own = []
        else:
            own = beside(path, *world_endings(path)[::2], f"{suffix}.msk")
    else:
        own = beside(
            path, *world_endings(path), ".prj", ".hdr", ".tab", f"{suffix}.msk", f"{suffix}.aux.xml"
        )
    nested = [
        file for source in source_files(path) if depth < 16 for file in files_of(source, depth + 1)
    ]
    return tuple(dict.fromkeys([on_disk(path), *own, *nested]))


def stamp_of(files: Iterable[str], *, by_content: bool = False) -> str:
    """Return a digest of the files' sizes and modification times, or of their contents.

    It does not depend on where they are.
    """
    marks: list[object] = []
    for file in files:
        try:
            if is_url(file):
                marks.append(remote.stamp_of(file))
            elif file.lower().endswith(".aux.xml"):
                lines = Path(file).read_text(errors="replace").splitlines()
                marks += [line.strip() for line in lines if _TELLING.search(line)]
            else:
                status = os.stat(file)
                marks.append(
                    checksum(Path(file)) if by_content else f"{status.st_size}:{status.st_mtime_ns}"
                )
        except OSError:
            marks.append("")
    if len(marks) == 1:
        return str(marks[0])
    return digest(*marks)
