"""Making a new GeoPackage whole: its imaged area, its places in doubt, its record, and styles."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from string import Template

import shapely

from treecrown.formats import canopy, record
from treecrown.formats.record import Record
from treecrown.ground import Ground
from treecrown.layers.enclosures import enclose
from treecrown.layers.geopackage import layer_name
from treecrown.layers.shapefile import Field
from treecrown.layers.writers import write_shapes

_DOUBT_FIELDS = ("kind", "place", "text")
_AREA = Template(
    '<symbol type="fill" name="0"><layer class="SimpleFill"><Option type="Map">'
    '<Option name="color" value="$fill"/><Option name="style" value="$pattern"/>'
    '<Option name="outline_color" value="$line"/><Option name="outline_width" value="$width"/>'
    "</Option></layer></symbol>"
)
_SYMBOLS = {
    "crowns": _AREA.substitute(
        fill="255,233,59,40", pattern="solid", line="230,190,0,255", width=0.3
    ),
    "imaged_area": _AREA.substitute(fill="0,0,0,0", pattern="no", line="0,114,178,255", width=0.6),
    "doubts": _AREA.substitute(
        fill="213,94,0,110", pattern="b_diagonal", line="213,94,0,255", width=0.5
    ),
    "points": (
        '<symbol type="marker" name="0"><layer class="SimpleMarker"><Option type="Map">'
        '<Option name="color" value="255,233,59,255"/><Option name="size" value="1.6"/>'
        "</Option></layer></symbol>"
    ),
}
"""As QGIS spells them. Colours are red, green, blue and opacity, and widths are millimetres."""


def complete(
    staged: Path, run: Record, doubted: Sequence[shapely.Geometry] | None, are_points: bool
) -> None:
    """Add to a GeoPackage of crowns all that would otherwise be lost when it is sent alone.

    ``doubted`` is the place of each of the record's warnings, if those are known.
    """
    crowns = layer_name(staged)
    symbols = {crowns: _SYMBOLS["points" if are_points else "crowns"]}

    def add_layer(name: str, fields: list[Field], shapes: Sequence, rows: Sequence) -> None:
        write_shapes(staged, run.crs, fields, shapes, rows, "MultiPolygon", f"{crowns}_{name}")
        symbols[f"{crowns}_{name}"] = _SYMBOLS[name]

    parts = [part for part in shapely.get_parts(run.footprint) if part.area > 0]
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
    enclose(staged, files, {name: _qml(symbol) for name, symbol in symbols.items()})


def _qml(symbol: str) -> str:
    renderer = f'<renderer-v2 type="singleSymbol"><symbols>{symbol}</symbols></renderer-v2>'
    return f'<qgis version="3.22.0" styleCategories="Symbology">{renderer}</qgis>'
