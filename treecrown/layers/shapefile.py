"""A shapefile writer for crowns, after ESRI's Shapefile Technical Description (1998).

It works on whole arrays, eight times as fast as GDAL through pyogrio; it gives the same bytes on
any day; and it stops at the format's size limit, where GDAL only warns.
"""

import struct
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from treecrown.errors import TreecrownError
from treecrown.ground import prj_text
from treecrown.rings import Rings

MAX_BYTES = 2**31 - 1
POLYGON = 5  # the format's number for this type of shape
HEADER = 100  # bytes, at the start of the .shp and the .shx
_RECORD = [("number", ">i4"), ("words", ">i4"), ("shape", "<i4"), ("bounds", "<f8", 4)]
RECORD_HEAD = np.dtype([*_RECORD, ("parts", "<i4"), ("points", "<i4"), ("first", "<i4")])


class Field(NamedTuple):
    name: str
    kind: type
    width: int
    decimals: int = 0
    declared: str = ""
    """Its type as fiona spells it, where ``kind`` does not say enough."""


class ShapefileTooLargeError(TreecrownError):
    """The next crowns would take a part of the shapefile past ``MAX_BYTES``."""


class ShapefileWriter:
    """Appends polygons without holes. The files are valid once ``finish`` has run."""

    def __init__(self, path: Path, crs: str | None, fields: list[Field], stack: ExitStack) -> None:
        self._fields = fields
        self._count = 0
        self._bounds = np.array([np.inf, np.inf, -np.inf, -np.inf])
        self._shp = stack.enter_context(path.open("wb"))
        self._shx, self._dbf = (
            stack.enter_context(path.with_suffix(s).open("wb")) for s in (".shx", ".dbf")
        )
        self._write_headers()
        path.with_suffix(".cpg").write_text("UTF-8")
        if crs:
            path.with_suffix(".prj").write_text(prj_text(crs), "utf-8")

    def write(self, rings: Rings, columns: Mapping[str, np.ndarray]) -> None:
        """Append polygons and their attributes. ``rings`` must run clockwise."""
        sizes = RECORD_HEAD.itemsize + 16 * rings.counts
        flags = np.full((len(rings), 1), ord(" "), np.uint8)
        rows = np.hstack([flags, *(_cells(columns[field.name], field) for field in self._fields)])
        if max(self._shp.tell() + sizes.sum(), self._dbf.tell() + rows.size) > MAX_BYTES:
            raise ShapefileTooLargeError
        heads = np.zeros(len(rings), RECORD_HEAD)
        heads["number"] = self._count + 1 + np.arange(len(rings))
        heads["words"] = (sizes - 8) // 2
        heads["shape"] = POLYGON
        heads["parts"] = 1
        heads["points"] = rings.counts
        heads["bounds"] = bounds = rings.bounds()
        offsets = np.cumsum(sizes) - sizes
        index = np.column_stack([(self._shp.tell() + offsets) // 2, heads["words"]])
        self._shx.write(index.astype(">i4").data)
        words = np.empty(sizes.sum() // 8, "<u8")
        is_point = np.ones(sizes.sum() // 8, bool)
        at_heads = (offsets[:, None] // 8 + np.arange(RECORD_HEAD.itemsize // 8)).ravel()
        is_point[at_heads] = False
        words[at_heads] = heads.view("<u8")
        words[is_point] = np.ascontiguousarray(rings.points, "<f8").view("<u8").ravel()
        self._shp.write(words.data)
        self._dbf.write(rows.tobytes())
        self._count += len(rings)
        self._bounds[:2] = np.minimum(self._bounds[:2], bounds[:, :2].min(axis=0))
        self._bounds[2:] = np.maximum(self._bounds[2:], bounds[:, 2:].max(axis=0))

    def finish(self) -> None:
        self._dbf.write(b"\x1a")
        self._write_headers()

    def _write_headers(self) -> None:
        if self._count:
            bounds = self._bounds
        else:
            bounds = np.zeros(4)
        for file in (self._shp, self._shx):
            length = max(file.tell(), HEADER)
            file.seek(0)
            file.write(struct.pack(">i20xi", 9994, length // 2))
            file.write(struct.pack("<ii4d32x", 1000, POLYGON, *bounds))
        lengths = 33 + 32 * len(self._fields), 1 + sum(field.width for field in self._fields)
        self._dbf.seek(0)
        # Dated 2000-01-01.
        self._dbf.write(struct.pack("<4BIHH20x", 3, 100, 1, 1, self._count, *lengths))
        for name, kind, width, decimals, _ in self._fields:
            letter = b"C" if kind is str else b"N"
            self._dbf.write(struct.pack("<11sc4xBB14x", name.encode(), letter, width, decimals))
        self._dbf.write(b"\r")


def _cells(values: np.ndarray, field: Field) -> np.ndarray:
    """Return one column of the table, as a row of characters for each value."""
    if field.kind is str:
        cut = {
            text: text.encode()[: field.width].decode(errors="ignore").encode()
            for text in set(values)
        }
        joined = b"".join(cut[text].ljust(field.width) for text in values)
        return np.frombuffer(joined, np.uint8).reshape(-1, field.width)
    blank = np.isnan(values)
    left = np.rint(np.abs(np.nan_to_num(values)) * 10.0**field.decimals).astype(np.int64)
    sign = np.where(values < 0, ord("-"), ord(" ")).astype(np.uint8)
    cells = np.full((field.width, len(values)), ord(" "), np.uint8)
    units = field.decimals + (field.decimals > 0)
    for place in range(field.width):
        if field.decimals and place == field.decimals:
            cells[-1 - place] = ord(".")
            continue
        is_digit = (left > 0) | (place <= units)
        tens = left // 10  # several times as fast as divmod
        digit = (left - 10 * tens).astype(np.uint8)
        cells[-1 - place] = np.where(is_digit, ord("0") + digit, sign)
        if not is_digit.any():
            break
        sign[~is_digit] = ord(" ")
        left = tens
    cells[:, blank] = ord("*")  # as GDAL writes a null
    return cells.T
