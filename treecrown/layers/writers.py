"""Writing a layer in the format that its extension names."""

import csv
import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import (
    crs_name,
    esri_loses,
    lon_lat,
    move_points,
    parse_crs,
    prj_text,
    same_crs,
)
from treecrown.layers.geopackage import layer_name
from treecrown.layers.shapefile import Field, ShapefileWriter
from treecrown.rings import Rings
from treecrown.util.alerts import alert
from treecrown.util.files import PathLike, as_text

log = logging.getLogger(__name__)

DRIVERS = {".shp": "ESRI Shapefile", ".gpkg": "GPKG", ".fgb": "FlatGeobuf", ".geojson": "GeoJSON"}
_NO_ROOM = re.compile(
    r"full|no space|quota|too large|i/o error|(cannot|failed to) write|write err", re.I
)
Batch = tuple[Rings, Mapping[str, np.ndarray]]


def check_format(path: PathLike, crs: str | None = None, *, table: bool = False) -> None:
    """Refuse an unknown extension, or a format that cannot say which CRS this is.

    ``table`` allows CSV.
    """
    suffix = Path(path).suffix.lower()
    known = list(DRIVERS)
    if table:
        known.append(".csv")
    if suffix not in known:
        raise TreecrownError(
            f"{path}: has no known extension. End the name with {', '.join(known)}."
        )
    code = None
    if suffix == ".geojson" and crs:
        code = crs_name(crs)
    if code and not (code.startswith(("EPSG:", "OGC:")) and same_crs(crs, parse_crs(code))):
        raise TreecrownError(
            f"{path}: GeoJSON cannot name the CRS '{crs_name(crs)}'. Write a .gpkg."
        )


def tell_caveats(path: PathLike, crs: str | None) -> None:
    """Say what other programs may make wrongly of this format in this CRS."""
    suffix = Path(path).suffix.lower()
    if crs and suffix == ".shp" and (gap := esri_loses(crs)):
        alert(
            log,
            "%s: its CRS has a datum shift that an ESRI .prj cannot hold. QGIS and GDAL read "
            "ours; a program that ignores the shift puts the layer some %.0f m off. Write a "
            ".gpkg for such a program.",
            *(path, gap),
        )
    if crs and suffix == ".geojson" and not same_crs(crs, lon_lat()):
        message = "%s: is in %s. Web maps need degrees: run segment with --out-crs EPSG:4326."
        log.info(message, path, crs_name(crs))


def write_raster(
    path: Path, pixels: np.ndarray, crs: str, corner: tuple[float, float], size: float
) -> None:
    """Write (bands, rows, columns) as a north-up GeoTIFF with its top left at ``corner``."""
    count, height, width = pixels.shape
    place = rasterio.Affine(size, 0, corner[0], 0, -size, corner[1])
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, place, pixels.dtype
    ) as raster:
        raster.write(pixels)


def write_crowns(
    path: Path,
    crs: str | None,
    fields: list[Field],
    batches: Iterable[Batch],
    *,
    points: bool = False,
) -> None:
    """Stream clockwise rings and their attributes into a new layer. Failure is an ``OSError``.

    With ``points``, and in a CSV file, a crown is at its fields x and y.
    """
    if path.suffix.lower() == ".csv":
        return _write_table(path, crs, fields, batches)
    if points:
        names = ["x", "y", *(field.name for field in fields)]
        rows = (row for _, columns in batches for row in _rows(columns, names))
        spots = (({"type": "Point", "coordinates": row[:2]}, row[2:]) for row in rows)
        return _write(path, crs, "Point", fields, spots)
    if path.suffix.lower() == ".shp":
        with ExitStack() as stack:
            writer = ShapefileWriter(path, crs, fields, stack)
            for rings, columns in batches:
                writer.write(rings, columns)
            writer.finish()
        return

    def features() -> Iterator[tuple[dict[str, Any], list[Any]]]:
        for rings, columns in batches:
            for n, values in enumerate(_rows(columns, [field.name for field in fields])):
                ring = rings.points[rings.starts[n] : rings.starts[n + 1]][::-1]
                yield {"type": "Polygon", "coordinates": [ring.tolist()]}, list(values)

    _write(path, crs, "Polygon", fields, features())


def _rows(columns: Mapping[str, np.ndarray], names: list[str]) -> Iterator[tuple[Any, ...]]:
    return zip(*(columns[name].tolist() for name in names), strict=True)


def _write_table(
    path: Path, crs: str | None, fields: list[Field], batches: Iterable[Batch]
) -> None:
    """Write CSV, with longitude and latitude if there is a map.

    Excel needs the byte-order mark for accents.
    """
    names = [*(field.name for field in fields), *(("lon", "lat") if crs else ())]
    with path.open("w", encoding="utf-8-sig" if "stand" in names else "utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(names)
        for _, columns in batches:
            lon, lat = (
                move_points(np.column_stack([columns["x"], columns["y"]]), crs, lon_lat())
                .round(9)
                .T
            )
            for row in _rows({**columns, "lon": lon, "lat": lat}, names):
                table.writerow(
                    as_text(v) if isinstance(v, str) else v if v == v else "" for v in row
                )


def write_shapes(
    path: Path,
    crs: str | None,
    fields: list[Field],
    shapes: Iterable[shapely.Geometry],
    rows: Iterable[Any],
    kind: str = "Polygon",
    layer: str | None = None,
) -> None:
    """Write points or polygons, with a row of attributes each. Failure is an ``OSError``.

    ``kind`` is Point, Polygon or MultiPolygon. The shapes are not all held at once. ``layer`` names
    a further layer of a GeoPackage.
    """
    features = zip((_mapping(shape, kind) for shape in shapes), rows, strict=True)
    _write(path, crs, kind, fields, features, layer)


def _mapping(shape: shapely.Geometry, kind: str) -> dict[str, Any]:
    if kind == "Point":
        return {"type": kind, "coordinates": shapely.get_coordinates(shape)[0].tolist()}
    if kind == "Polygon" and not shapely.get_num_interior_rings(shape):
        return {"type": kind, "coordinates": [shapely.get_coordinates(shape).tolist()]}
    if kind == "MultiPolygon":
        shape = shapely.multipolygons(shapely.get_parts(shape))
    return shapely.geometry.mapping(shape)


def _write(
    path: Path,
    crs: str | None,
    kind: str,
    fields: list[Field],
    features: Iterable[tuple[dict[str, Any], Any]],
    layer_in_file: str | None = None,
) -> None:
    import fiona
    from fiona._err import CPLE_BaseError
    from fiona.errors import FionaError

    driver = DRIVERS[path.suffix.lower()]
    names = [field.name for field in fields]
    count = 0
    types = {field.name: field.declared or field.kind.__name__ for field in fields}
    schema = {"geometry": kind, "properties": types}
    features = iter(features)
    first = list(islice(features, 1))
    if driver == "ESRI Shapefile":
        options = {"encoding": "utf-8"}
    else:
        options = {}
    # The index would reorder the crowns and hold them all in memory; but an empty file is
    # unreadable without.
    if driver == "FlatGeobuf" and first:
        options["SPATIAL_INDEX"] = "NO"

    def records() -> Iterator[Any]:
        nonlocal count
        for geometry, values in chain(first, features):
            count += 1
            properties = {
                name: v if v == v else None for name, v in zip(names, values, strict=True)
            }
            shape = fiona.Geometry(geometry["coordinates"], geometry["type"])
            yield fiona.Feature(shape, properties=fiona.Properties.from_dict(properties))

    if driver == "GPKG":
        named = {"layer": layer_in_file or layer_name(path)}
    else:
        named = {}
    written = crs
    if driver == "GeoJSON" and crs:
        written = crs_name(crs)
        if written in ("EPSG:4326", "OGC:CRS84"):
            options |= {"RFC7946": "YES", "COORDINATE_PRECISION": "11"}
    try:
        with fiona.open(path, "w", driver, schema, crs=written, **named, **options) as layer:
            layer.writerecords(records())
        with fiona.open(path, **named) as layer:  # some drivers say nothing of a full disk
            if (sum(1 for _ in layer) if driver == "FlatGeobuf" else len(layer)) != count:
                raise OSError("it came out incomplete")
    except (FionaError, CPLE_BaseError, RuntimeError) as error:
        log.debug("%s: GDAL says: %s", path, error)
        raise OSError(_cause_of(error, path)) from error
    if driver == "ESRI Shapefile" and crs:
        path.with_suffix(".prj").write_text(prj_text(crs), "utf-8")


def _cause_of(error: Exception, path: Path) -> str:
    """Return a cause in plain words. GDAL's own text may be a page of SQL."""
    if _NO_ROOM.search(str(error)):
        return "the disk is full, or fails"
    return f"GDAL could not finish the {DRIVERS[path.suffix.lower()]} file; -v shows why"
