"""Reading the polygons of a shapefile or GeoPackage by the thousand, some ten times as fast as one by one."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from treecrown.geo import geopackage
from treecrown.geo.shapefile import HEADER, POLYGON, RECORD_HEAD
from treecrown.rings import Rings

BATCH = 10_000
Raw = tuple[np.ndarray, list[Sequence[Any]]]
"""Geometries, and a column for each field that was asked for."""
_ENVELOPE_BYTES = (0, 32, 48, 48, 64, 0, 0, 0)


def shapefile_batches(path: Path, numbers: Sequence[str]) -> Iterator[Raw | int]:
    """With the numeric fields ``numbers``.

    Where records are not plain rings, the first one's position ends it.
    """
    shx, dbf = path.with_suffix(".shx"), path.with_suffix(".dbf")
    if not (shx.is_file() and dbf.is_file()) or shx.stat().st_size % 8 != HEADER % 8:
        yield 0
        return
    index = np.fromfile(shx, ">i4", offset=HEADER).reshape(-1, 2).astype(np.int64) * 2 + (0, 8)
    with path.open("rb") as shapes, dbf.open("rb") as table:
        head = table.read(32).ljust(32, b"\0")
        start, width = (int.from_bytes(head[n : n + 2], "little") for n in (8, 10))
        about = table.read(max(start - 32, 0))
        fields = [about[n : n + 32] for n in range(0, len(about) - 31, 32)]
        ends = np.cumsum([1, *(field[16] for field in fields)])
        places = {
            f[:11].split(b"\0")[0].decode("latin-1"): slice(*ends[n : n + 2])
            for n, f in enumerate(fields)
            if f[11:12] in b"NF"
        }
        for first in range(0, len(index), BATCH):
            offsets, sizes = index[first : first + BATCH].T
            shapes.seek(max(offsets[0], 0))
            rings = _rings(shapes.read(max(min(sizes.sum(), 2**28), 0)), offsets - offsets[0], sizes)
            rows = np.frombuffer(table.read(width * len(sizes)), np.uint8)
            try:
                rows = rows.reshape(len(sizes), width)
                columns: list[Sequence[Any]] = [_numbers(rows[:, places[name]]) for name in numbers]
                if rings is None or (rows[:, 0] != ord(" ")).any():
                    raise ValueError
                polygons = rings.polygons()
            except (ValueError, KeyError, IndexError, shapely.errors.ShapelyError):
                yield first
                return
            yield polygons, columns


def _rings(data: bytes, offsets: np.ndarray, sizes: np.ndarray) -> Rings | None:
    size = RECORD_HEAD.itemsize
    if (
        len(data) != sizes.sum()
        or (sizes % 8).any()
        or sizes.min() < size + 64
        or (offsets != np.cumsum(sizes) - sizes).any()
    ):
        return None
    words, is_point = np.frombuffer(data, "<f8"), np.ones(len(data) // 8, bool)
    at_heads = (offsets[:, None] // 8 + np.arange(size // 8)).ravel()
    heads, is_point[at_heads] = words[at_heads].view(RECORD_HEAD), False
    plain = (heads["shape"] == POLYGON) & (heads["parts"] == 1) & (size + 16 * heads["points"] == sizes)
    return Rings.from_counts(words[is_point].reshape(-1, 2), heads["points"]) if plain.all() else None


def _numbers(cells: np.ndarray) -> list[float | None]:
    texts = np.ascontiguousarray(cells).view(f"S{cells.shape[1]}").ravel().tolist()
    return [float(text) if text.strip(b" *") else None for text in texts]


def geopackage_batches(path: Path, layer: str, names: Sequence[str]) -> Iterator[Raw]:
    with closing(geopackage.connect(path)) as base:
        [column] = base.execute(
            "SELECT column_name FROM gpkg_geometry_columns WHERE table_name = ?", [layer]
        ).fetchone()
        cursor: sqlite3.Cursor = base.execute(
            f"SELECT {', '.join(map(geopackage.quoted, [column, *names]))} FROM {geopackage.quoted(layer)}"
        )
        while rows := cursor.fetchmany(BATCH):
            blobs, *columns = zip(*rows, strict=True)
            bodies = [b[8 + _ENVELOPE_BYTES[b[3] >> 1 & 7] :] if b and len(b) > 8 else None for b in blobs]
            shapes = shapely.from_wkb(np.array(bodies, object), on_invalid="fix")
            raised = shapely.has_z(shapes) | shapely.has_m(shapes)
            shapes[raised] = shapely.force_2d(shapes[raised])
            yield shapes, list(columns)
