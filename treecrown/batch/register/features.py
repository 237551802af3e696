"""Writing a layer that holds the user's trees and fields beside ours."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import tee
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.batch.register.merge import Merge
from treecrown.layers.layer import numbers
from treecrown.layers.shapefile import Field
from treecrown.layers.writers import write_shapes

Columns = Mapping[str, np.ndarray]


def with_their_values(columns: Columns, merge: Merge) -> dict[str, np.ndarray]:
    """Return our columns, with the user's value wherever there is one."""
    changed = dict(columns)
    for name in merge.fields.keys() & columns.keys():
        cells = columns[name].tolist()
        for n, number in enumerate(columns["id"].tolist()):
            if number in merge.kept:
                cells[n] = merge.kept[number].values.get(name, cells[n])
        if columns[name].dtype == object:
            changed[name] = np.array(cells, object)
        else:
            changed[name] = numbers(cells)
    return changed


def write_merged(
    path: Path,
    crs: str | None,
    ours: list[Field],
    batches: Iterable[tuple[np.ndarray, Columns]],
    merge: Merge,
) -> None:
    """Write batches of outlines with our columns, and the user's own fields after those."""
    taken = {field.name for field in ours}
    theirs = [name for name in merge.fields if name not in taken]
    fields = [_declared(field) for field in ours]
    fields += [Field(name, str, 0, declared=merge.fields[name]) for name in theirs]

    def features() -> Iterator[tuple[shapely.Geometry, list[Any]]]:
        for shapes, columns in batches:
            rows = zip(*(columns[field.name].tolist() for field in ours), strict=True)
            for shape, number, row in zip(shapes, columns["id"].tolist(), rows, strict=True):
                values = [_as(field.kind, cell) for field, cell in zip(ours, row, strict=True)]
                tree = merge.kept.get(number)
                yield shape, values + [tree and tree.values.get(name) for name in theirs]

    kind = "Polygon"
    if any(shapely.get_num_geometries(tree.shape) > 1 for tree in merge.kept.values()):
        kind = "MultiPolygon"
    first, second = tee(features())
    write_shapes(path, crs, fields, (shape for shape, _ in first), (row for _, row in second), kind)


def _declared(field: Field) -> Field:
    """Give a field the size that it has in a shapefile without edits."""
    if field.kind is float:
        return field._replace(declared=f"float:{field.width}.{field.decimals}")
    return field


def _as(kind: type, cell: Any) -> Any:
    if cell is None or cell != cell:
        return None
    return kind(cell)
