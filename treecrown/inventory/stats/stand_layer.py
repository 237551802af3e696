"""The stands with their figures, as a layer for a GIS."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import shapely

from treecrown.errors import TreecrownError
from treecrown.inventory.census import StandStats
from treecrown.inventory.stats.counting import Statistics
from treecrown.layers.replacing import check_output, fields_of_own_layer, replacing_layer
from treecrown.layers.shapefile import Field
from treecrown.layers.writers import write_shapes
from treecrown.report.tables import values_of
from treecrown.util.files import PathLike

_OUR_FIELD = "area_source"  # a layer that has it is an earlier table of ours


def check_stand_layer(output: PathLike, inputs: Iterable[PathLike | None]) -> None:
    """Refuse, before any work, a layer that could not be written or is the user's own."""
    if Path(output).suffix.lower() == ".shp":
        raise TreecrownError(
            f"{output}: a shapefile would cut the columns' names to ten letters. Write a .gpkg."
        )
    path = check_output(output, inputs, overwrite=True)
    if path.exists() and not _may_be_replaced(path):
        raise TreecrownError(
            f"{path}: already exists, and is no table of treecrown's. Choose another name with -o."
        )


def _may_be_replaced(path: Path) -> bool:
    fields = fields_of_own_layer(path)
    return fields is None or _OUR_FIELD in fields


def write_stand_layer(output: Path, rows: Sequence[StandStats], made: Statistics) -> None:
    """Write a feature for each row. The row "all" has the imaged ground as its outline."""
    outlines: dict[str, shapely.Geometry] = {}
    for group in reversed(made.groups):
        if group:
            outlines |= dict(zip(group.names, group.shapes, strict=True))
    shapes = [outlines.get(row.stand, made.outline) for row in rows]
    table = [values_of(row) for row in rows]
    fields = [_field(name, [row[name] for row in table]) for name in table[0]]
    cells = [list(row.values()) for row in table]
    crs = made.census.ground.crs
    with replacing_layer(output, crs) as staged:
        write_shapes(staged, crs, fields, shapes, cells, "MultiPolygon")


def _field(name: str, cells: list[object]) -> Field:
    kinds = {type(cell) for cell in cells if cell is not None}
    if str in kinds:
        return Field(name, str, 254)
    if kinds == {int}:
        return Field(name, int, 9)
    return Field(name, float, 14, 4)
