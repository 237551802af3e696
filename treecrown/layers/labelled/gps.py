"""KML and KMZ, as GDAL reads them; and GPX, which GDAL would split into layers by type."""

import logging
import tempfile
import warnings
import zipfile
from collections import Counter
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

import shapely

from treecrown.errors import TreecrownError
from treecrown.ground import lon_lat
from treecrown.layers.labelled.markup import MOST_XML_BYTES, parse_xml, read_xml_file, xml_text
from treecrown.layers.labelled.table import Table, read_limited, too_large
from treecrown.util.alerts import alert

log = logging.getLogger(__name__)
# GDAL gives every placemark these fields, whether it has them or not.
_STYLING = (
    *("id", "description", "timestamp", "begin", "end", "altitudeMode"),
    *("tessellate", "extrude", "visibility", "drawOrder", "icon", "snippet"),
)
_RENAMED = {"Name": "name", "id2": "id"}
_CONTAINERS = ("Folder", "Document")


def read_kml(path: Path, layer: str | None, option: str) -> Table:
    """Read every placemark, or those in the folder called ``layer``.

    A second folder of one name is "name (#2)".
    """
    table = Table(lon_lat())
    seen = Counter[str]()
    names = list[str]()
    for text in _documents(path):
        root = parse_xml(text, path, str)
        folders = {_numbered(part, seen): part for part in root.iter() if part.tag in _CONTAINERS}
        names += folders
        if layer is None:
            wanted = root
        else:
            wanted = folders.get(layer, Element("Folder"))
        if marks := list(wanted.iter("Placemark")):
            _add_placemarks(table, list(root.iter("Schema")), marks, path)
    if layer is not None and layer not in names:
        choices = ", ".join(filter(None, names))
        raise TreecrownError(
            f"{path}: has no folder '{layer}'. Choose one with {option}: {choices}."
        )
    if layer and seen[layer] > 1:
        message = (
            "%s: %d folders are called '%s', and only the first is read. The next is '%s (#2)'."
        )
        alert(log, message, path, seen[layer], layer, layer)
    return table


def _numbered(folder: Element, seen: Counter[str]) -> str:
    name = (folder.findtext("name") or "").strip()
    seen[name] += 1
    if name and seen[name] > 1:
        return f"{name} (#{seen[name]})"
    return name


def _documents(path: Path) -> list[str]:
    """Return the text of the file, or of each KML file in it.

    The first often only links to the others.
    """
    if not zipfile.is_zipfile(path):
        return [xml_text(read_limited(path, MOST_XML_BYTES))]
    with zipfile.ZipFile(path) as archive:
        members = [
            member for member in archive.infolist() if member.filename.lower().endswith(".kml")
        ]
        members = [member for member in members if "__MACOSX" not in member.filename]
        if not members or any(member.flag_bits & 1 for member in members):
            raise TreecrownError(f"{path}: holds no plain KML file. Export it again.")
        if sum(member.file_size for member in members) > MOST_XML_BYTES:
            raise too_large(path, MOST_XML_BYTES)
        return [xml_text(archive.read(member)) for member in members]


def _add_placemarks(table: Table, schemas: list[Element], marks: list[Element], path: Path) -> None:
    """Add the placemarks to ``table``.

    GDAL reads the whole file again for each folder, so it is given them all in one.
    """
    import pyogrio

    flat = Element("Document")
    flat.extend([*schemas, *marks])
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        (copy := Path(scratch, "flat.kml")).write_text(
            f"<kml>{tostring(flat, 'unicode')}</kml>", "utf-8"
        )
        try:
            about, _, blobs, values = pyogrio.raw.read(copy, layer=0, force_2d=True)
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, ValueError) as error:
            raise TreecrownError(f"{path}: GDAL cannot read it as KML. Export it again.") from error
    fields = zip(about["fields"], values, strict=True)
    columns = {
        _RENAMED.get(name, name): column.tolist() for name, column in fields if name not in _STYLING
    }
    for n, shape in enumerate(shapely.from_wkb(blobs, on_invalid="fix")):
        table.add(
            shape, {name: column[n] for name, column in columns.items() if column[n] is not None}
        )
    table.notes["malformed, dropped by GDAL"] += len(marks) - len(blobs)


def read_gpx(path: Path, outlines: bool) -> Table:
    """Read the waypoints; or, for ``outlines``, each track or route as the area that it goes
    around.
    """
    root = read_xml_file(path)
    table = Table(lon_lat())
    walks = [*root.iter("trk"), *root.iter("rte")]
    for element in walks if outlines else root.iter("wpt"):
        try:
            fixes = (part.attrib for part in element.iter() if part.tag.endswith("pt"))
            points = [(float(fix["lon"]), float(fix["lat"])) for fix in fixes]
            if outlines:
                shape = shapely.Polygon(points)
            else:
                shape = shapely.Point(points[0])
        except (KeyError, ValueError):
            shape = None
        table.add(shape, {"name": (element.findtext("name") or "").strip()})
    table.notes["tracks or routes, skipped"] += len(walks) * (not outlines)
    return table
