"""Writing a polygon layer in the format that its extension names."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely

from treecrown.errors import TreecrownError
from treecrown.geo.ground import crs_name
from treecrown.geo.shapefile import Field, ShapefileWriter
from treecrown.rings import Rings
from treecrown.util.files import PathLike

DRIVERS = {".shp": "ESRI Shapefile", ".gpkg": "GPKG", ".fgb": "FlatGeobuf", ".geojson": "GeoJSON"}
Batch = tuple[Rings, Mapping[str, np.ndarray]]


def check_format(path: PathLike, crs: str | None = None) -> None:
    """Refuse an unknown extension, or a format that cannot say which CRS this is."""
    suffix = Path(path).suffix.lower()
    if suffix not in DRIVERS:
        raise TreecrownError(f"{path}: has no known extension. End the name with {', '.join(DRIVERS)}.")
    if suffix == ".geojson" and crs and not crs_name(crs).startswith(("EPSG:", "OGC:")):
        raise TreecrownError(
            f"{path}: GeoJSON cannot name the CRS '{crs_name(crs)}'. Use .gpkg, or --out-crs."
        )


def write_raster(path: Path, pixels: np.ndarray, crs: str, corner: tuple[float, float], size: float) -> None:
    """Write (bands, rows, columns) as a north-up GeoTIFF with its top left at ``corner``."""
    count, height, width = pixels.shape
    place = rasterio.Affine(size, 0, corner[0], 0, -size, corner[1])
    with rasterio.open(path, "w", "GTiff", width, height, count, crs, place, pixels.dtype) as raster:
        raster.write(pixels)


def write_rings(path: Path, crs: str | None, fields: list[Field], batches: Iterable[Batch]) -> None:
    """Stream clockwise rings and their attributes into a new layer. Failure is an ``OSError``."""
    if path.suffix.lower() == ".shp":
        with ExitStack() as stack:
            writer = ShapefileWriter(path, crs, fields, stack)
            for rings, columns in batches:
                writer.write(rings, columns)
            writer.finish()
        return

    def features() -> Iterator[tuple[dict[str, Any], list[Any]]]:
        for rings, columns in batches:
            for n, values in enumerate(zip(*(columns[field.name].tolist() for field in fields), strict=True)):
                ring = rings.points[rings.starts[n] : rings.starts[n + 1]][::-1]
                yield {"type": "Polygon", "coordinates": [ring.tolist()]}, list(values)

    _write(path, crs, "Polygon", fields, features())


def write_shapes(
    path: Path, crs: str | None, fields: list[Field], shapes: Iterable[shapely.Geometry], rows: Iterable[Any]
) -> None:
    """Write points, or polygons of any kind, with a row of attributes each. Failure is an ``OSError``."""
    shapes = list(shapes)
    kind = "Point" if shapes and shapes[0].geom_type == "Point" else "Polygon"
    if any(shape.geom_type == "MultiPolygon" for shape in shapes):
        kind, shapes = "MultiPolygon", [shapely.multipolygons(shapely.get_parts(shape)) for shape in shapes]
    _write(path, crs, kind, fields, zip(map(shapely.geometry.mapping, shapes), rows, strict=True))


def _write(
    path: Path,
    crs: str | None,
    kind: str,
    fields: list[Field],
    features: Iterable[tuple[dict[str, Any], Any]],
) -> None:
    import fiona
    from fiona._err import CPLE_BaseError
    from fiona.errors import FionaError

    driver, names, count = DRIVERS[path.suffix.lower()], [field.name for field in fields], 0
    schema = {"geometry": kind, "properties": {field.name: field.kind.__name__ for field in fields}}
    features = iter(features)
    first = list(islice(features, 1))
    options = {"encoding": "utf-8"} if driver == "ESRI Shapefile" else {}
    # The index would reorder the crowns and hold them all in memory; but an empty file is unreadable without.
    if driver == "FlatGeobuf" and first:
        options["SPATIAL_INDEX"] = "NO"

    def records() -> Iterator[Any]:
        nonlocal count
        for geometry, values in chain(first, features):
            count += 1
            properties = fiona.Properties(**dict(zip(names, values, strict=True)))
            yield fiona.Feature(
                fiona.Geometry(geometry["coordinates"], geometry["type"]), properties=properties
            )

    if driver == "GeoJSON" and crs:
        crs = crs_name(crs)
    try:
        with fiona.open(path, "w", driver, schema, crs=crs, **options) as layer:
            layer.writerecords(records())
        with fiona.open(path) as layer:  # some drivers say nothing of a full disk
            if (sum(1 for _ in layer) if driver == "FlatGeobuf" else len(layer)) != count:
                raise OSError("it came out incomplete")
    except (FionaError, CPLE_BaseError, RuntimeError) as error:
        raise OSError(str(error)) from error
