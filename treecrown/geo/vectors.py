"""Opening vector files as they really arrive, and repairing what is in them."""

import codecs
import logging
import shutil
import tempfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.geo.ground import is_geographic, move_shapes, parse_crs
from treecrown.util.files import PathLike, decode

log = logging.getLogger(__name__)

_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_MAX_UNZIPPED = 8 * 2**30
_BATCH = 10_000
# Code pages that are often declared, or assumed, for text that is in another.
_LOOSE_PAGES = ("", "UTF8", "ISO88591", "88591", "LATIN1")


@dataclass
class Layer:
    """An open vector layer."""

    path: str
    crs: str | None
    fields: list[str]
    bounds: tuple[float, ...]
    _source: Any
    _raw_text: bool
    _repairs: Counter[str] = field(default_factory=Counter)

    def batches(self, attribute: str | None = None) -> Iterator[tuple[np.ndarray, list[Any]]]:
        """Valid two-dimensional geometries, some thousands at a time, with one attribute of each."""
        features, total = iter(self._source), 0
        while True:
            geometries, values = [], []
            for feature in islice(features, _BATCH):
                geometries.append(self._geometry(feature.geometry))
                values.append(feature.properties[attribute] if attribute else None)
            if not geometries:
                break
            total += len(geometries)
            shapes = self._repair(np.array(geometries, object))
            usable = np.flatnonzero(~shapely.is_missing(shapes))
            yield shapes[usable], [self._text(values[n]) for n in usable]
        if total < self._declared_count() or (
            self._source.driver == "ESRI Shapefile" and self._is_cut_short()
        ):
            raise TreecrownError(f"{self.path}: is cut short, so features are missing. Copy the file again.")

    def note(self, what: str, count: int) -> None:
        """Count something that was repaired or skipped; one warning lists it all."""
        self._repairs[what] += int(count)

    def _declared_count(self) -> int:
        try:
            return len(self._source)
        except TypeError:  # an empty FlatGeobuf declares none
            return 0

    def _is_cut_short(self) -> bool:
        with open(self._source.path, "rb") as file:
            return 2 * int.from_bytes(file.read(28)[24:], "big") > file.seek(0, 2)

    def _geometry(self, geometry: Any) -> shapely.Geometry | None:
        try:
            if geometry.type == "Polygon" and len(geometry.coordinates) == 1:
                return shapely.polygons(np.array(geometry.coordinates[0])[:, :2])
            return shapely.force_2d(shapely.geometry.shape(geometry))
        except (AttributeError, ValueError, TypeError, IndexError, shapely.errors.ShapelyError):
            return None

    def _repair(self, shapes: np.ndarray) -> np.ndarray:
        shapes[~np.isfinite(shapely.length(shapes))] = None
        broken = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
        shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
        for n in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
            shapes[n] = shapely.union_all([p for p in shapely.get_parts(shapes[n]) if p.area > 0])
        useless = (
            shapely.is_missing(shapes) | shapely.is_empty(shapes) | (shapely.get_dimensions(shapes) == 1)
        )
        shapes[useless] = None
        self.note("invalid, repaired", (broken & ~useless).sum())
        self.note("null, empty or a line, skipped", useless.sum())
        return shapes

    def _text(self, value: Any) -> Any:
        if not (self._raw_text and isinstance(value, str)):
            return value
        raw = value.encode("latin-1", "replace")
        try:
            return raw.decode("utf-8")
        except UnicodeDecodeError:
            self.note("named in an undeclared code page, read as Windows-1252 (--encoding sets another)", 1)
            return raw.decode("cp1252", "replace")

    def placed(self, shapes: np.ndarray, crs: str | None) -> np.ndarray:
        """``shapes`` of this layer, in ``crs``. Without a CRS of its own it is taken to be in that one."""
        try:
            moved = move_shapes(shapes, self.crs, crs)
        except TreecrownError as error:
            raise TreecrownError(f"{self.path}: {error}") from error
        return moved if moved is shapes else shapely.make_valid(moved, method="structure")


@contextmanager
def open_layer(
    path: PathLike, *, layer: str | None = None, encoding: str | None = None, option: str = "--layer"
) -> Iterator[Layer]:
    """Open a shapefile (also zipped), GeoPackage, FlatGeobuf or GeoJSON. ``option`` names the layer."""
    import fiona
    from fiona._err import CPLE_BaseError
    from fiona.errors import FionaError

    given = Path(path)
    if not given.is_file():
        raise TreecrownError(f"{path}: no such file. Check the path.")
    with ExitStack() as stack:
        try:
            codecs.lookup(encoding or "utf-8")
        except LookupError as error:
            raise TreecrownError(f"--encoding: '{encoding}' is unknown. Give one such as cp1250.") from error
        try:
            file = _usable_copy(given, layer, option, encoding, stack)
            is_shapefile = file.suffix.lower() == ".shp"
            stack.enter_context(fiona.Env(SHAPE_RESTORE_SHX=is_shapefile and not _part(file, ".shx")))
            options: dict[str, Any] = {}
            raw_text = is_shapefile and not encoding and _page_is_loose(file)
            if is_shapefile:
                options["encoding"] = "iso-8859-1" if raw_text else encoding
            elif file.suffix.lower() == ".gpkg":
                names = [name for name in fiona.listlayers(file) if name != "layer_styles"]
                options["layer"] = _choose(names, layer, given, option)
            elif file.suffix.lower().endswith("json"):
                options["DATE_AS_STRING"] = "YES"
            source = stack.enter_context(fiona.open(file, **options))
            if source.schema["geometry"] == "None":
                raise TreecrownError(f"{path}: is a table without geometry. Give a layer of polygons.")
            bounds = source.bounds if next(iter(source), None) else (np.nan,) * 4
            crs = parse_crs(source.crs_wkt) if source.crs_wkt else None
            # GeoJSON without a "crs" member claims degrees, whatever it holds.
            if crs and (np.abs(bounds) > (360, 90, 360, 90)).any() and is_geographic(crs):
                crs = None
            opened = Layer(str(path), crs, list(source.schema["properties"]), bounds, source, raw_text)
            yield opened
        except (
            FionaError,
            CPLE_BaseError,
            zipfile.BadZipFile,
            zlib.error,
            PermissionError,
            UnicodeError,
        ) as error:
            raise TreecrownError(
                f"{path}: cannot be read as a vector layer ({error}). "
                "Give a whole shapefile, GeoPackage, FlatGeobuf or GeoJSON."
            ) from error
    if repairs := [f"{count} {what}" for what, count in opened._repairs.items() if count]:
        log.warning("%s: features: %s.", path, "; ".join(repairs))


def without_duplicates(shapes: np.ndarray, layer: Layer) -> np.ndarray:
    """Each geometry once, in its first place."""
    firsts: dict[bytes, int] = {}
    for n, key in enumerate(shapely.to_wkb(shapely.normalize(shapes))):
        firsts.setdefault(key, n)
    layer.note("duplicate, skipped", len(shapes) - len(firsts))
    return shapes[list(firsts.values())]


def _part(shp: Path, suffix: str) -> Path | None:
    return next((p for p in (shp.with_suffix(suffix), shp.with_suffix(suffix.upper())) if p.exists()), None)


def _page_is_loose(shp: Path) -> bool:
    cpg, dbf = _part(shp, ".cpg"), _part(shp, ".dbf")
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
        raise TreecrownError(f"{path}: holds no vector layer. Give a shapefile, GeoPackage or GeoJSON.")
    problem = f"has no layer '{wanted}'" if wanted else "has several layers"
    raise TreecrownError(f"{path}: {problem}. Choose one with {option}: {', '.join(names)}.")


def _usable_copy(path: Path, layer: str | None, option: str, encoding: str | None, stack: ExitStack) -> Path:
    """``path``, or a temporary copy where GDAL would refuse the original or write beside it."""

    def scratch() -> Path:
        return Path(stack.enter_context(tempfile.TemporaryDirectory()))

    suffix = path.suffix.lower()
    if suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            members = [m for m in archive.infolist() if not Path(m.filename).name.startswith(".")]
            found = {Path(m.filename).stem: m for m in members if m.filename.lower().endswith(".shp")}
            stem = found[_choose(sorted(found), layer, path, option)].filename[:-4]
            parts = [
                m for m in members if m.filename[:-4] == stem and m.filename[-4:].lower() in _SHAPEFILE_PARTS
            ]
            if sum(m.file_size for m in parts) > _MAX_UNZIPPED or any(m.flag_bits & 1 for m in parts):
                raise TreecrownError(f"{path}: is encrypted, or unpacks to more than 8 GB. Unzip it first.")
            copy = scratch() / "layer.shp"
            for member in parts:
                with (
                    archive.open(member) as source,
                    copy.with_suffix(member.filename[-4:].lower()).open("wb") as out,
                ):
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
                log.warning("%s: is not UTF-8; read as Windows-1252 (--encoding sets another).", path)
            copy = scratch() / "layer.geojson"
            copy.write_bytes(text)
            return copy
    return path
