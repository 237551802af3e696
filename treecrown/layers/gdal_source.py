"""A layer that GDAL reads, in batches, with its faults counted."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import is_geographic, parse_crs
from treecrown.layers import enclosures
from treecrown.layers.layer import Layer, Raw
from treecrown.util.files import decode

_BATCH = 10_000  # features
_COUNTS = ("id", "weak", "dead")
_DROPPED = "malformed, dropped by GDAL"
# Code pages that are often declared, or assumed, for text that is in another.
_LOOSE_PAGES = ("", "UTF8", "ISO88591", "88591", "LATIN1")


class GdalSource:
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
            fiona.Env(SHAPE_RESTORE_SHX=suffix == ".shp" and not shapefile_part(file, ".shx"))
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
            options["layer"] = choose_layer(names, name, Path(path), option)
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


def shapefile_part(shp: Path, suffix: str) -> Path | None:
    return next(
        (p for p in (shp.with_suffix(suffix), shp.with_suffix(suffix.upper())) if p.exists()), None
    )


def _table_is_whole(shp: Path) -> bool:
    if not (dbf := shapefile_part(shp, ".dbf")):
        return False
    with dbf.open("rb") as file:
        count, start, width = struct.unpack("<4xIHH", file.read(12).ljust(12, b"\xff"))
        return bool(start + count * width <= file.seek(0, 2))


def _page_is_loose(shp: Path) -> bool:
    cpg = shapefile_part(shp, ".cpg")
    dbf = shapefile_part(shp, ".dbf")
    if cpg:
        return "".join(filter(str.isalnum, decode(cpg.read_bytes()))).upper() in _LOOSE_PAGES
    if not dbf:
        return False
    with dbf.open("rb") as file:
        return file.read(30)[29:] in (b"\x00", b"\x57")  # the language byte: none, or "ANSI"


def choose_layer(names: list[str], wanted: str | None, path: Path, option: str) -> str:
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
