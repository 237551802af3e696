"""Stand polygons and their names."""

import logging
import unicodedata
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from treecrown.errors import TreecrownError
from treecrown.layers.labels import tell_assumed_crs
from treecrown.layers.layer import Layer
from treecrown.layers.vectors import open_layer
from treecrown.util.files import PathLike

log = logging.getLogger(__name__)

_CHUNK = 50_000
_USUAL_FIELDS = ("stand", "stand_id", "standid", "stand_name", "stand_no", "name", "id")


@dataclass(frozen=True)
class Stands:
    """One geometry for each name."""

    names: list[str]
    shapes: np.ndarray
    crs: str | None

    @cached_property
    def index(self) -> shapely.STRtree:
        shapely.prepare(self.shapes)
        return shapely.STRtree(self.shapes)

    def members(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the pairs of a point and its stand.

        A point on the line between two stands goes to the first.
        """
        starts = range(0, len(points) + 1, _CHUNK)
        pairs = [
            self.index.query(shapely.points(points[n : n + _CHUNK])) + np.array([[n], [0]])
            for n in starts
        ]
        point, stand = np.hstack(pairs)
        order = np.lexsort((stand, point))
        point = point[order]
        stand = stand[order]
        member = shapely.contains_xy(self.shapes[stand], *points[point].T)
        rest = np.flatnonzero(~np.isin(point, point[member]))
        on_line = rest[shapely.intersects_xy(self.shapes[stand[rest]], *points[point[rest]].T)]
        member[on_line[np.unique(point[on_line], return_index=True)[1]]] = True
        return point[member], stand[member]

    def together(self) -> "Stands":
        if "all" in self.names:
            name = "all stands"
        else:
            name = "all"
        return Stands([name], np.array([shapely.union_all(self.shapes)]), self.crs)


def rows_by_stand(stands: Stands | None, points: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Return each stand's name, and which of ``points`` are in it.

    Without stands, all are in one.
    """
    if stands is None:
        return [("all", np.arange(len(points)))]
    point, stand = stands.members(points)
    ends = np.cumsum(np.bincount(stand, None, len(stands.names)))[:-1]
    return list(
        zip(stands.names, np.split(point[np.argsort(stand, kind="stable")], ends), strict=True)
    )


def stand_names(stands: Stands, points: np.ndarray) -> np.ndarray:
    """Return the name of the first stand that each point is in, or ""."""
    names = np.full(len(points), "", object)
    (point, stand) = stands.members(points)
    names[point[::-1]] = np.array(stands.names, object)[stand[::-1]]
    return names


def read_stands(
    path: PathLike,
    crs: str | None,
    *,
    field: str | None = None,
    layer: str | None = None,
    encoding: str | None = None,
    option: str = "--layer",
) -> Stands:
    """Read stands into ``crs``. Polygons that share a name are one stand."""
    parts: dict[str, list[shapely.Geometry]] = {}
    with open_layer(path, layer=layer, encoding=encoding, option=option) as source:
        field = _name_field(source, field)
        number = 0
        fields = [field] if field else []
        for shapes, columns in source.batches(*fields):
            for row, shape in enumerate(source.placed(shapes, crs)):
                number += 1
                value = columns[0][row] if field else number
                if isinstance(value, float) and abs(value) >= 2**53:
                    raise TreecrownError(
                        f"{path}: its field '{field}' holds numbers such as {value:.0f} with a "
                        "floating point, which loses their last digits. Save them as text, or "
                        "name another field with --stand-id."
                    )
                name = _name(value)
                source.note("a point, skipped", shape.area == 0)
                source.note("without a name, called by their number", not name)
                if shape.area > 0:
                    parts.setdefault(name or f"unnamed {number}", []).append(shape)
    if not parts:
        raise TreecrownError(f"{path}: holds no polygon. Give --stands a layer of stand polygons.")
    tell_assumed_crs(source, crs)
    whole = np.array([shapely.union_all(pieces) for pieces in parts.values()], object)
    stands = Stands(list(parts), whole, crs or source.crs)
    _warn_of_overlaps(path, stands)
    return stands


def _name_field(source: Layer, wanted: str | None) -> str | None:
    by_lower = {name.lower(): name for name in source.fields}
    if wanted:
        # A shapefile cuts names.
        alike = by_lower.get(wanted.lower(), by_lower.get(wanted.lower()[:10]))
        if wanted in source.fields:
            found: str | None = wanted
        else:
            found = alike
        if found is None:
            fields = ", ".join(source.fields) or f"none{_why_no_fields(source.path)}"
            raise TreecrownError(
                f"{source.path}: has no field '{wanted}'. Give --stand-id one of: {fields}."
            )
        return found
    found = next((by_lower[name] for name in _USUAL_FIELDS if name in by_lower), None)
    if found is None and len(source.fields) > 1:
        raise TreecrownError(
            f"{source.path}: it is not clear which field names the stands. "
            f"Give --stand-id one of: {', '.join(source.fields)}."
        )
    if source.fields:
        found = found or source.fields[0]
        log.info("Stands are named by the field '%s' (--stand-id sets another).", found)
    else:
        message = "%s: has no fields%s, so its stands are numbered from 1."
        log.warning(message, source.path, _why_no_fields(source.path))
    return found


def _why_no_fields(path: str) -> str:
    if path.lower().endswith((".shp", ".zip")):
        return " (is the .dbf missing?)"
    return ""


def _name(value: Any) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if value is None:
        return ""
    return unicodedata.normalize("NFC", str(value)).strip()


def _warn_of_overlaps(path: PathLike, stands: Stands) -> None:
    a, b = shapely.STRtree(stands.shapes).query(stands.shapes, "intersects")
    a, b = a[a < b], b[a < b]
    shared = shapely.area(shapely.intersection(stands.shapes[a], stands.shapes[b]))
    areas = shapely.area(stands.shapes)
    real = np.flatnonzero(shared > 1e-4 * np.minimum(areas[a], areas[b]))
    if len(real):
        message = (
            "%s: %d pair(s) of stands overlap, such as '%s' and '%s'. A tree in both counts in "
            "both."
        )
        log.warning(message, path, len(real), stands.names[a[real[0]]], stands.names[b[real[0]]])
