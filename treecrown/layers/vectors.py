"""Opening vector files as they really arrive."""

import codecs
import json
import logging
import shutil
import struct
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import extent, is_geographic, parse_crs
from treecrown.layers import enclosures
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
_BATCH = 10_000  # features
_COUNTS = ("id", "weak", "dead")
_DROPPED = "malformed, dropped by GDAL"
# Code pages that are often declared, or assumed, for text that is in another.
_LOOSE_PAGES = ("", "UTF8", "ISO88591", "88591", "LATIN1")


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
                opened = _GdalSource(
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


class _GdalSource:
    """A layer that fiona has opened."""

    def __init__(
        self,
        path: str,
        file: Path,
        choice: tuple[str | None, str, str | None],
        encoding: str | None,
        stack: ExitStack,
        listed: int,
    ) -> None:
        """Open the layer.

        ``listed`` is the number of features in a GeoJSON file, some of which GDAL may drop.
        """
        import fiona

        self._listed = listed
        (wanted, option, usual) = choice
        suffix = file.suffix.lower()
        stack.enter_context(
            fiona.Env(SHAPE_RESTORE_SHX=suffix == ".shp" and not _part(file, ".shx"))
        )
        self._file = file
        self._raw_text = suffix == ".shp" and not encoding and _page_is_loose(file)
        options: dict[str, Any] = {}
        if suffix == ".shp":
            if self._raw_text:
                options["encoding"] = "iso-8859-1"
            else:
                options["encoding"] = encoding
            if _table_is_whole(file):  # on any other, GDAL crashes with this option
                # Or whole numbers in a very wide field would be rounded.
                options["ADJUST_TYPE"] = "YES"
        elif suffix in (".gpkg", ".gdb"):
            ours = enclosures.contents_of(file)
            hidden = {*enclosures.TABLES, *ours.companions} - {wanted}
            names = [name for name in fiona.listlayers(file) if name not in hidden]
            if usual and usual not in names:  # the file was renamed
                usual = ours.crowns
            name = wanted or (usual if usual in names else None)
            options["layer"] = _choose(names, name, Path(path), option)
        elif suffix.endswith("json"):
            options["DATE_AS_STRING"] = "YES"
        self._source = source = stack.enter_context(fiona.open(file, **options))
        if source.schema["geometry"] == "None":
            raise TreecrownError(f"{path}: is a table without geometry. Give a layer of polygons.")
        if next(iter(source), None):
            bounds = source.bounds
        else:
            bounds = (np.nan,) * 4
        crs = None
        if source.crs_wkt:
            crs = parse_crs(source.crs_wkt)
        # GeoJSON without a "crs" member claims degrees, whatever it holds.
        if crs and (np.abs(bounds) > (360, 90, 360, 90)).any() and is_geographic(crs):
            crs = None
        types = dict(source.schema["properties"])
        self.layer = Layer(path, crs, list(types), bounds, self._read, types=types)

    def _read(self, names: Sequence[str]) -> Iterator[Raw]:
        total = 0
        driver = self._source.driver
        kinds = self._source.schema["properties"]
        # Only fiona gives text as it is stored, and whole numbers beside blanks exactly.
        plain = all(kinds[name].startswith("float") or name in _COUNTS for name in names)
        in_bulk = plain and driver in ("ESRI Shapefile", "GPKG") and self._declared_count() > _BATCH
        for batch in self._in_bulk(names) if in_bulk else self._one_by_one(names):
            total += len(batch[0])
            yield batch
        if total < self._declared_count() or (driver == "ESRI Shapefile" and self._is_cut_short()):
            raise TreecrownError(
                f"{self.layer.path}: is cut short, so features are missing. Copy the file again."
            )
        self.layer.notes[_DROPPED] = max(self._listed - total, 0)

    def _in_bulk(self, names: Sequence[str]) -> Iterator[Raw]:
        """Read through pyogrio, which is some ten times as fast as fiona, but takes a while to
        start.
        """
        import pyogrio

        options = {
            "layer": self._source.name,
            "columns": names,
            "force_2d": True,
            "max_features": _BATCH,
        }
        try:
            for first in range(0, self._declared_count(), _BATCH):
                about, _, blobs, values = pyogrio.raw.read(
                    self._file, skip_features=first, **options
                )
                columns = dict(zip(about["fields"], values, strict=True))
                yield (
                    shapely.from_wkb(blobs, on_invalid="fix"),
                    [columns[name].tolist() for name in names],
                )
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError) as error:
            raise TreecrownError(
                f"{self.layer.path}: cannot be read whole ({error}). Copy the file again."
            ) from error

    def _one_by_one(self, names: Sequence[str]) -> Iterator[Raw]:
        features = iter(self._source)
        while some := [
            (_geometry(f.geometry), *(self._text(f.properties[name]) for name in names))
            for f in islice(features, _BATCH)
        ]:
            shapes, *columns = zip(*some, strict=True)
            yield np.array(shapes, object), list(columns)

    def _declared_count(self) -> int:
        try:
            return len(self._source)
        except TypeError:  # an empty FlatGeobuf declares none
            return 0

    def _is_cut_short(self) -> bool:
        with self._file.open("rb") as file:
            return 2 * int.from_bytes(file.read(28)[24:], "big") > file.seek(0, 2)

    def _text(self, value: Any) -> Any:
        if not (self._raw_text and isinstance(value, str)):
            return value
        raw = value.encode("latin-1", "replace")
        try:
            return raw.decode("utf-8")
        except UnicodeDecodeError:
            note = (
                "named in an undeclared code page, read as Windows-1252 (--encoding sets another)"
            )
            self.layer.note(note, 1)
            return raw.decode("cp1252", "replace")


def _geometry(geometry: Any) -> shapely.Geometry | None:
    try:
        if geometry.type == "Polygon" and len(geometry.coordinates) == 1:
            return shapely.polygons(np.array(geometry.coordinates[0])[:, :2])
        return shapely.force_2d(shapely.geometry.shape(geometry))
    except (AttributeError, ValueError, TypeError, IndexError, shapely.errors.ShapelyError):
        return None


def _part(shp: Path, suffix: str) -> Path | None:
    return next(
        (p for p in (shp.with_suffix(suffix), shp.with_suffix(suffix.upper())) if p.exists()), None
    )


def _table_is_whole(shp: Path) -> bool:
    if not (dbf := _part(shp, ".dbf")):
        return False
    with dbf.open("rb") as file:
        count, start, width = struct.unpack("<4xIHH", file.read(12).ljust(12, b"\xff"))
        return bool(start + count * width <= file.seek(0, 2))


def _page_is_loose(shp: Path) -> bool:
    cpg = _part(shp, ".cpg")
    dbf = _part(shp, ".dbf")
    if cpg:
        return "".join(filter(str.isalnum, decode(cpg.read_bytes()))).upper() in _LOOSE_PAGES
    if not dbf:
        return False
    with dbf.open("rb") as file:
        return file.read(30)[29:] in (b"\x00", b"\x57")  # the language byte: none, or "ANSI"


def _choose(names: list[str], wanted: str | None, path: Path, option: str) -> str:
    if wanted in names or (len(names) == 1 and wanted is None):
        return wanted or names[0]
    if not names:
        raise TreecrownError(
            f"{path}: holds no vector layer. Give a shapefile, GeoPackage or GeoJSON."
        )
    if wanted:
        problem = f"has no layer '{wanted}'"
    else:
        problem = "has several layers"
    raise TreecrownError(f"{path}: {problem}. Choose one with {option}: {', '.join(names)}.")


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
                stem = found[_choose(sorted(found), layer, path, option)].filename[:-4]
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
    if suffix == ".shp" and not _part(path, ".shx"):
        copy = scratch() / "layer.shp"
        for ending in _SHAPEFILE_PARTS:
            if part := _part(path, ending):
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
