"""The trees of a layer of any size.

A few numbers for each are kept in memory, and the outlines in a temporary file.
"""

import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import shapely

from treecrown.ground import Ground, bounds_of, centres, discs
from treecrown.layers.layer import Layer, is_repeat, numbers

_IN_MEMORY = 16 * 2**20  # bytes of outlines, beyond which they go to the disk
_CHUNK = 10_000  # trees that are handled at once


@dataclass(frozen=True)
class Store:
    """All is in map units of ``crs``."""

    path: str
    crs: str | None
    kind: str
    """"polygons", "boxes" or "points"."""
    multipart: bool
    centres: np.ndarray
    bounds: np.ndarray
    areas: np.ndarray
    ids: np.ndarray
    """The field ``id``, or else each feature's number."""
    heights: np.ndarray
    """The field ``height_m``; NaN without."""
    dead: np.ndarray
    """True where the field ``dead`` is 1."""
    features: np.ndarray
    """The position of each tree's feature in its layer."""
    columns: dict[str, np.ndarray]
    """The further fields that were asked for, if the layer has them."""
    _spans: np.ndarray
    _file: IO[bytes]
    _turn: threading.Lock

    def __len__(self) -> int:
        return len(self.areas)

    @property
    def extent(self) -> np.ndarray:
        return bounds_of(self.bounds)

    def shapes(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return _read(self._file, self._spans[rows], self._turn)

    def each(self, rows: np.ndarray) -> Iterator[shapely.Geometry]:
        for start in range(0, len(rows), _CHUNK):
            yield from self.shapes(rows[start : start + _CHUNK])

    def near(self, bounds: np.ndarray) -> np.ndarray:
        """Return the trees whose own bounds meet these."""
        rows = np.flatnonzero((self.bounds[:, 0] <= bounds[2]) & (self.bounds[:, 2] >= bounds[0]))
        return rows[(self.bounds[rows, 1] <= bounds[3]) & (self.bounds[rows, 3] >= bounds[1])]


_PLACE = [("centre", float, 2), ("bounds", float, 4), ("area", float), ("is_box", bool)]
_FIELDS = [("id", np.int64), ("height", float), ("dead", bool), ("feature", np.int32)]
_ROW = np.dtype([*_PLACE, *_FIELDS, ("span", np.int64, 2)])


def store_trees(
    source: Layer, crs: str | None, *, as_discs: bool = False, keep: Sequence[str] = ()
) -> Store:
    """Read each tree's geometry once, into ``crs``.

    ``as_discs`` makes discs of points with an area.

    ``keep`` names further fields to hold, in lower case.
    """
    file, turn = tempfile.SpooledTemporaryFile(_IN_MEMORY), threading.Lock()  # noqa: SIM115 (it goes with the store)
    tables = [np.empty(0, _ROW)]
    count = 0
    multipart = False
    names: list[str] = [name for name in ("id", "height_m", "dead") if name in source.fields]
    if as_discs and "area_m2" in source.fields:
        names.append("area_m2")
    further: dict[str, list[Any]] = {name: [] for name in source.fields if name.lower() in keep}
    for shapes, columns in source.batches(*names, *further):
        for cells, column in zip(further.values(), columns[len(names) :], strict=True):
            cells += (sys.intern(cell) if isinstance(cell, str) else cell for cell in column)
        blank = np.full(len(shapes), np.nan)
        table = np.zeros(len(shapes), _ROW)
        values = dict(zip(names, map(numbers, columns), strict=False))
        ids = values.get("id", blank)
        areas = values.get("area_m2", blank)
        table["id"] = np.where(np.abs(ids) < 2**53, ids, count + 1 + np.arange(len(shapes)))
        table["height"] = values.get("height_m", blank)
        table["dead"] = values.get("dead", blank) == 1
        table["feature"] = count + np.arange(len(shapes))
        count += len(shapes)
        if (sized := areas > 0).any() and (shapely.get_dimensions(shapes) == 0).all():
            source.note("without a number in area_m2, skipped", np.sum(~sized))
            middles = centres(shapes[sized])
            table = table[sized]
            shapes = discs(
                middles, areas[sized] / Ground(source.crs, source.bounds).area_scale(middles)
            )
        shapes, rows = _one_each(source.placed(shapes, crs), source)
        multipart |= bool((shapely.get_type_id(shapes) == shapely.GeometryType.MULTIPOLYGON).any())
        table = table[rows]
        blobs = shapely.to_wkb(shapes).tolist()
        ends = file.tell() + np.cumsum([0, *map(len, blobs)])
        file.write(b"".join(blobs))
        table["centre"] = centres(shapes)
        table["bounds"] = shapely.bounds(shapes)
        table["area"] = shapely.area(shapes)
        table["is_box"] = _is_box(shapes)
        table["span"] = np.column_stack([ends[:-1], ends[1:]])
        tables.append(table)
    table = np.concatenate(tables)
    del tables
    is_point = (table["bounds"][:, :2] == table["bounds"][:, 2:]).all(axis=1)
    points = is_point.sum() > len(table) / 2
    kept = is_point == points
    source.note("of another geometry type than the rest, skipped", np.sum(~kept))
    repeats = _repeats(table["bounds"], table["span"], file, turn)
    source.note("duplicate, skipped", kept[repeats].sum())
    kept[repeats] = False
    if points:
        kind = "points"
    elif table["is_box"][kept].sum() > 0.9 * kept.sum():
        kind = "boxes"
    else:
        kind = "polygons"
    places = table["centre"][kept], table["bounds"][kept], table["area"][kept]
    features = table["feature"][kept]
    held = {name.lower(): np.array(cells, object)[features] for name, cells in further.items()}
    fields = table["id"][kept], table["height"][kept], table["dead"][kept]
    spans = table["span"][kept]
    return Store(
        source.path, crs, kind, multipart, *places, *fields, features, held, spans, file, turn
    )


def _read(file: IO[bytes], spans: np.ndarray, turn: threading.Lock) -> np.ndarray:
    blobs = []
    with turn:
        for start, end in spans.tolist():
            file.seek(start)
            blobs.append(file.read(end - start))
    return shapely.from_wkb(np.array(blobs, object))


def _repeats(
    bounds: np.ndarray, spans: np.ndarray, file: IO[bytes], turn: threading.Lock
) -> np.ndarray:
    """Return the rows whose geometry an earlier row has."""
    order = np.lexsort(bounds.T)
    same = (np.diff(bounds[order], axis=0) == 0).all(axis=1)
    rows = np.unique([order[:-1][same], order[1:][same]])
    return rows[is_repeat(_read(file, spans[rows], turn))]


def _one_each(shapes: np.ndarray, source: Layer) -> tuple[np.ndarray, np.ndarray]:
    """Split each feature whose parts lie far apart into several trees.

    Near parts are one tree that was cut.

    Returns the trees, and the feature that each is from.
    """
    multi = np.flatnonzero(shapely.get_num_geometries(shapes) > 1)
    areas = shapely.area(shapes[multi])
    apart = multi[(areas == 0) | (shapely.area(shapely.convex_hull(shapes[multi])) > 2 * areas)]
    parts, owner = shapely.get_parts(shapes[apart], return_index=True)
    largest = np.zeros(len(apart))
    np.maximum.at(largest, owner, shapely.area(parts))
    source.note("multipart, split into separate trees", np.count_nonzero(largest))
    source.note("multipart, kept as one tree", len(multi) - len(apart))
    real = shapely.area(parts) >= 0.1 * largest[owner]
    rows = np.concatenate([np.delete(np.arange(len(shapes)), apart), apart[owner[real]]])
    return np.concatenate([np.delete(shapes, apart), parts[real]]), rows


def _is_box(shapes: np.ndarray) -> np.ndarray:
    is_box = shapely.get_num_coordinates(shapes) == 5
    four_sided = shapes[is_box]
    is_box[is_box] = shapely.area(four_sided) > 0.97 * shapely.area(
        shapely.oriented_envelope(four_sided)
    )
    return is_box


def chunks(points: np.ndarray, most: int = _CHUNK) -> Iterator[np.ndarray]:
    """Yield the rows of ``points`` in compact groups of at most ``most``, each in rising order."""
    if len(points):
        waiting = [np.arange(len(points))]
    else:
        waiting = []
    while waiting:
        rows = waiting.pop()
        if len(rows) <= most:
            yield np.sort(rows)
        else:
            along = points[rows, np.argmax(np.ptp(points[rows], axis=0))]
            waiting += np.array_split(rows[np.argpartition(along, (len(rows) + 1) // 2)], 2)
