"""Making a new GeoPackage whole: its imaged area, its places in doubt, its record, and styles."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import shapely

from treecrown.formats import canopy, record
from treecrown.formats.record import Record
from treecrown.ground import Ground, polygonal
from treecrown.layers.enclosures import enclose
from treecrown.layers.geopackage import layer_name
from treecrown.layers.shapefile import Field
from treecrown.layers.writers import write_shapes

_DOUBT_FIELDS = ("kind", "place", "text")
_STYLES = {
    "crowns": {"color": "255,233,59,40", "outline_color": "230,190,0,255", "outline_width": "0.3"},
    "imaged_area": {"style": "no", "outline_color": "0,114,178,255", "outline_width": "0.6"},
    "doubts": {"color": "213,94,0,110", "style": "b_diagonal", "outline_color": "213,94,0,255"},
    "points": {"color": "255,233,59,255", "size": "1.6"},
}
"""As QGIS spells them. Colours are red, green, blue and opacity, and widths are millimetres."""


def complete(
    staged: Path, run: Record, doubted: Sequence[shapely.Geometry] | None, are_points: bool
) -> None:
    """Add to a GeoPackage of crowns all that would otherwise be lost when it is sent alone.

    ``doubted`` is the place of each of the record's warnings, if those are known.
    """
    crowns = layer_name(staged)
    styles = {crowns: "points" if are_points else "crowns"}

    def add_layer(name: str, fields: list[Field], shapes: Sequence, rows: Sequence) -> None:
        write_shapes(staged, run.crs, fields, shapes, rows, "MultiPolygon", f"{crowns}_{name}")
        styles[f"{crowns}_{name}"] = name

    parts = list(polygonal(run.footprint).geoms)
    ground = Ground(run.crs, run.footprint.bounds)
    areas = [[round(ground.area(part), 1)] for part in parts]
    add_layer("imaged_area", [Field("area_m2", float, 14, 1)], parts, areas)
    if doubted is not None:
        rows = [[warning[name] for name in _DOUBT_FIELDS] for warning in run.warnings]
        add_layer("doubts", [Field(name, str, 254) for name in _DOUBT_FIELDS], doubted, rows)

    # A file cannot hold its own checksum, so within it the layer's digest stands for that.
    if run.layer_digest:
        run = replace(run, files=run.files | {staged.name: f"layer {run.layer_digest}"})
    files = {record.SUFFIX: run.to_json().encode()}
    if canopy.canopy_path(staged).is_file():
        files[canopy.SUFFIX] = canopy.canopy_path(staged).read_bytes()
    enclose(staged, files, {name: _qml(style) for name, style in styles.items()})


def _qml(style: str) -> str:
    symbol = '<symbol type="fill" name="0"><layer class="SimpleFill">'
    if style == "points":
        symbol = '<symbol type="marker" name="0"><layer class="SimpleMarker">'
    # Without its type, QGIS takes an option for empty, and draws in black.
    options = "".join(
        f'<Option type="QString" name="{name}" value="{value}"/>'
        for name, value in _STYLES[style].items()
    )
    return (
        '<qgis version="3.22.0" styleCategories="Symbology"><renderer-v2 type="singleSymbol">'
        f'<symbols>{symbol}<Option type="Map">{options}</Option></layer></symbol></symbols>'
        "</renderer-v2></qgis>"
    )
