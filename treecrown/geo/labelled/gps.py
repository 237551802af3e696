"""KML, KMZ and GPX. GDAL would split them into layers by folder or type, and drop KML's own fields."""

import re
import zipfile
from pathlib import Path
from xml.etree.ElementTree import Element

import shapely

from treecrown.errors import TreecrownError
from treecrown.geo.ground import lon_lat
from treecrown.geo.labelled.table import Table, parse_xml

_MOST_UNZIPPED = 2**30


def read_kml(path: Path, layer: str | None, option: str) -> Table:
    """Every placemark, or those of the folder called ``layer``."""
    data = path.read_bytes()
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if member.filename.lower().endswith(".kml")]
            if not members or members[0].file_size > _MOST_UNZIPPED or members[0].flag_bits & 1:
                raise TreecrownError(f"{path}: holds no plain KML file of up to 1 GB. Export it again.")
            data = archive.read(members[0])
    root, table = parse_xml(data, path), Table(lon_lat())
    folders = {
        (part.findtext("name") or "").strip(): part
        for part in root.iter()
        if part.tag in ("folder", "document")
    }
    if layer and layer not in folders:
        raise TreecrownError(
            f"{path}: has no folder '{layer}'. Choose one with {option}: {', '.join(filter(None, folders))}."
        )
    for mark in (folders[layer] if layer else root).iter("placemark"):
        row = {"name": name.strip()} if (name := mark.findtext("name")) else {}
        row |= {data.get("name", ""): data.findtext("value", "") for data in mark.iter("data")}
        row |= {data.get("name", ""): data.text or "" for data in mark.iter("simpledata")}
        table.add(_kml_shape(mark), row)
    return table


def _kml_shape(mark: Element) -> shapely.Geometry | None:
    def rings(element: Element) -> list[list[tuple[float, ...]]]:
        texts = [re.sub(r"\s*,\s*", ",", part.text or "") for part in element.iter("coordinates")]
        return [[tuple(map(float, point.split(",")[:2])) for point in text.split()] for text in texts]

    try:
        if parts := [shapely.Polygon(outer, holes) for outer, *holes in map(rings, mark.iter("polygon"))]:
            return parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)
        points = [rings(point)[0][0] for point in mark.iter("point")]
        return shapely.Point(points[0]) if len(points) == 1 else shapely.MultiPoint(points)
    except (ValueError, IndexError, shapely.errors.ShapelyError):
        return None


def read_gpx(path: Path, outlines: bool) -> Table:
    """The waypoints; or, for ``outlines``, each track or route as the area that it goes around."""
    root, table = parse_xml(path.read_bytes(), path), Table(lon_lat())
    walks = [*root.iter("trk"), *root.iter("rte")]
    for element in walks if outlines else root.iter("wpt"):
        try:
            points = [
                (float(p.attrib["lon"]), float(p.attrib["lat"]))
                for p in element.iter()
                if p.tag.endswith("pt")
            ]
            shape = shapely.Polygon(points) if outlines else shapely.Point(points[0])
        except (KeyError, ValueError):
            shape = None
        table.add(shape, {"name": (element.findtext("name") or "").strip()})
    table.notes["tracks or routes, skipped"] += len(walks) * (not outlines)
    return table
