"""Opening vector files as they really arrive."""

import codecs
import json
import logging
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import extent
from treecrown.layers.gdal_source import GdalSource, choose_layer, shapefile_part
from treecrown.layers.labelled import annotations, gps, spreadsheet, yolo
from treecrown.layers.labelled.classes import keep_trees
from treecrown.layers.labelled.table import LINE, Images, Table, read_limited
from treecrown.layers.layer import Layer, Raw
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike, decode

log = logging.getLogger(__name__)

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_MAX_UNZIPPED = 8 * 2**30  # bytes
_MAX_PARSED = 2**26  # bytes of GeoJSON, beyond which GDAL alone reads it


@contextmanager
def open_layer(
    path: PathLike,
    *,
    layer: str | None = None,
    encoding: str | None = None,
    option: str = "--layer",
    images: Images | None = None,
    usual: str | None = None,
    label_class: str | None = None,
) -> Iterator[Layer]:
    """Open any format of docs/formats.md.

    ``option`` is what names the layer; ``usual`` is taken unasked.

    ``images`` is given where trees are wanted, and not areas. ``label_class`` is the value of
    --class.
    """
    from fiona._err import CPLE_BaseError
    from fiona.errors import FionaError

    given = Path(path)
    if not given.exists():
        raise TreecrownError(f"{path}: no such file. Check the path.")
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError as error:
        raise TreecrownError(
            f"--encoding: '{encoding}' is unknown. Give one such as cp1250."
        ) from error
    of_archives = zipfile.BadZipFile, zlib.error, NotImplementedError, EOFError
    faults = FionaError, CPLE_BaseError, PermissionError, UnicodeError, *of_archives
    with ExitStack() as stack:
        try:
            content = _json_in(given)
            if table := _table(given, content, layer, option, encoding, images):
                opened = _in_memory(str(path), table)
            else:
                file = _usable_copy(given, layer, option, encoding, stack)
                listed = None
                if isinstance(content, dict):
                    listed = content.get("features")
                if isinstance(listed, list):
                    count = len(listed)
                else:
                    count = 0
                opened = GdalSource(
                    str(path), file, (layer, option, usual), encoding, stack, count
                ).layer
            if images:
                keep_trees(opened, label_class, must_choose=bool(table and table.drawings))
            yield opened
        except faults as error:
            raise TreecrownError(
                f"{path}: cannot be read as a vector layer ({error}). "
                "Give a whole shapefile, GeoPackage, GeoJSON, KML or CSV file."
            ) from error
    opened.tell_notes()


def _json_in(path: Path) -> Any:
    """Parse a JSON file.

    Return None for other files, and for a GeoJSON so large that it is left to GDAL.
    """
    if not (path.suffix.lower().endswith("json") and path.is_file()):
        return None
    if path.stat().st_size >= _MAX_PARSED:
        with path.open("rb") as file:
            if b'"Feature' in file.read(4096):
                return None
    with suppress(ValueError, RecursionError):
        return json.loads(decode(read_limited(path)))
    return None


def _table(
    path: Path,
    content: Any,
    layer: str | None,
    option: str,
    encoding: str | None,
    images: Images | None,
) -> Table | None:
    """Return the features of a format that is read whole; None for one that GDAL streams."""
    suffix = path.suffix.lower()
    near = images or Images()
    if path.is_dir() and suffix != ".gdb":
        return _folder(path, near)
    if suffix in (".kml", ".kmz"):
        return gps.read_kml(path, layer, option)
    if suffix == ".gpx":
        return gps.read_gpx(path, outlines=images is None)
    if suffix == ".xml":
        return annotations.read_xml([path], near)
    if suffix == ".txt" and yolo.is_yolo(path):
        return yolo.read_yolo([path], near)
    if suffix in (".csv", ".tsv", ".txt"):
        return spreadsheet.read_csv(path, encoding, near)
    if not annotations.is_json_labels(content):
        return None
    return annotations.read_json([(path, content)], near)


def _folder(path: Path, images: Images) -> Table:
    """Read a folder that has a file of labels for each image.

    A damaged file among them is named.
    """
    files = sorted(
        file for file in path.iterdir() if file.is_file() and not file.name.startswith(".")
    )
    xml, texts, jsons = (
        [f for f in files if f.suffix.lower() == end] for end in (".xml", ".txt", ".json")
    )
    if xml := [file for file in xml if "<annotation" in decode(read_limited(file)[:999])]:
        return annotations.read_xml(xml, images)
    if any(map(yolo.is_yolo, texts)):
        return yolo.read_yolo([file for file in texts if not yolo.is_note(file)], images)
    contents = {file: _json_in(file) for file in jsons}
    if found := [pair for pair in contents.items() if annotations.is_json_labels(pair[1])]:
        if damaged := next((file for file, content in contents.items() if content is None), None):
            raise TreecrownError(f"{damaged}: is not whole JSON. Export it again, or remove it.")
        return annotations.read_json(found, images)
    raise TreecrownError(
        f"{path}: is a folder without Pascal VOC, YOLO or LabelMe labels. Name the file in it."
    )


def _in_memory(path: str, table: Table) -> Layer:
    if table.redrawn:
        cause = "has the same trees twice, as from two people"
        alert(
            log,
            "%s: %s. The last drawing is read; %d labels are not.",
            path,
            cause,
            len(table.redrawn),
        )
    kept = [n for n in range(len(table.rows)) if n not in table.redrawn]
    shapes = np.array([*table.shapes, None], object)[kept]
    rows = [table.rows[n] for n in kept]
    fields = list(dict.fromkeys(name for row in rows for name in row if name and name != LINE))

    def read(names: Sequence[str]) -> Iterator[Raw]:
        yield shapes.copy(), [[row.get(name) for row in rows] for name in names]

    bounds = tuple(extent(shapes[~shapely.is_missing(shapes)]))
    has_lines = bool(rows) and LINE in rows[0]
    return Layer(
        path, table.crs, fields, bounds, read, table.notes, False, has_lines, table.unplaced
    )


def _usable_copy(
    path: Path, layer: str | None, option: str, encoding: str | None, stack: ExitStack
) -> Path:
    """Return ``path``, or a temporary copy where GDAL would refuse it or write beside it."""

    def scratch() -> Path:
        return Path(stack.enter_context(tempfile.TemporaryDirectory()))

    suffix = path.suffix.lower()
    if suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if not Path(m.filename).name.startswith(".")]
            base = [
                m
                for m in members
                if Path(m.filename).parent.suffix.lower() == ".gdb" and not m.is_dir()
            ]
            found = {
                Path(m.filename).stem: m for m in members if m.filename.lower().endswith(".shp")
            }
            if base and not found:
                copy = scratch() / "layers.gdb"
                copy.mkdir()
                parts = {m: copy / Path(m.filename).name for m in base}
            else:
                stem = found[choose_layer(sorted(found), layer, path, option)].filename[:-4]
                copy = scratch() / "layer.shp"
                named = (m for m in members if m.filename[:-4] == stem)
                own = [m for m in named if m.filename[-4:].lower() in _SHAPEFILE_PARTS]
                parts = {m: copy.with_suffix(m.filename[-4:].lower()) for m in own}
            if sum(m.file_size for m in parts) > _MAX_UNZIPPED or any(
                m.flag_bits & 1 for m in parts
            ):
                raise TreecrownError(
                    f"{path}: is encrypted, or unpacks to more than 8 GB. Unzip it first."
                )
            for member, target in parts.items():
                with archive.open(member) as source, target.open("wb") as out:
                    shutil.copyfileobj(source, out)
            return copy
    if suffix == ".shp" and not shapefile_part(path, ".shx"):
        copy = scratch() / "layer.shp"
        for ending in _SHAPEFILE_PARTS:
            if part := shapefile_part(path, ending):
                shutil.copyfile(part, copy.with_suffix(ending))
        return copy
    if suffix.endswith("json") and path.stat().st_size < 2**27:
        data = path.read_bytes()
        text = (data.decode(encoding) if encoding else decode(data)).encode()
        if text != data:
            if not encoding and b"\0" not in data[:4] and not data.startswith(codecs.BOM_UTF8):
                log.warning(
                    "%s: is not UTF-8; read as Windows-1252 (--encoding sets another).", path
                )
            copy = scratch() / "layer.geojson"
            copy.write_bytes(text)
            return copy
    return path
